//! What streamcut is compared with. Each learns of a revocation from the same signed event, and keeps a deny list in
//! the place where its users would.

pub mod authoriser;
pub mod checking_service;
mod deny_list;
pub(crate) mod opa;
pub(crate) mod openfga;
mod verifier;

use serde_json::{Value, json};

use crate::envoy::Bootstrap;
use crate::process::Port;

/// The shipped file, with a plain ext_authz filter in place of streamcut's.
pub(crate) fn behind_ext_authz(authoriser: &Port) -> Bootstrap {
    behind(include_str!("rivals/ext_authz.yaml"), authoriser)
}

pub(crate) fn behind_istio_custom(authoriser: &Port) -> Bootstrap {
    behind(include_str!("rivals/istio_custom.yaml"), authoriser)
}

fn behind(filters: &str, authoriser: &Port) -> Bootstrap {
    let filters: Vec<Value> = serde_norway::from_str(filters).expect("a list of filters");
    let shipped = Bootstrap::shipped("headers").with_processors(&[authoriser.number]);
    // They hold no stream, so they need no health check to tell Envoy of a drain.
    shipped.with_filters_instead(filters).with_cluster(json!({"name": "authoriser", "health_checks": null}))
}
