//! Feeds `inspect` with the shipped wirings, damaged.

use proptest::prelude::*;
use serde_json::{Value, json};
use streamcut_eval::envoy::Bootstrap;

use super::dump::items;
use super::{Expectations, Severity, inspect};
use crate::config::Config;
use crate::revocation::arbitrary::{damaged, fuzz};

fn dump_of(Bootstrap(bootstrap): Bootstrap) -> Value {
    let all = |list: &str, name: &str| {
        Vec::from_iter(items(&bootstrap["static_resources"][list]).map(|one| json!({name: one})))
    };
    json!({"configs": [{"static_listeners": all("listeners", "listener"), "static_clusters": all("clusters", "cluster")}]})
}

#[test]
fn a_damaged_dump_never_passes_without_the_filter() {
    let config =
        Config::parse("issuers = [{ issuer = 'https://idp', audiences = ['a'] }]", std::iter::empty()).unwrap();
    let expected = Expectations {
        processor: &config.listen.processor.address,
        cluster: None,
        listeners: &[],
        is_public: &|_| false,
        trusted_filters: &[],
        trusted_headers: &[],
        places: &Vec::from_iter(config.identity.issuers.places().cloned()),
        headers_read: &config.identity.headers_read(),
        reads: &|place| config.identity.reads(place),
        reads_jwt_authn: false,
        allows_anonymous: false,
        refuses_resumed_sessions: false,
        keeps_credentials: false,
        says_goodbye: true,
        runtime: &Value::Null,
    };
    for wiring in ["messages", "headers", "by-route", "handover"] {
        fuzz(300, damaged(dump_of(Bootstrap::shipped(wiring))), |dump| {
            let (findings, routes) = inspect(&dump, "1.40.2", 0, &expected);
            let passes = findings.iter().all(|finding| finding.severity == Severity::Warning);
            prop_assert!(!passes || routes > 0 && dump.to_string().contains("ext_proc.v3.ExternalProcessor"));
            Ok(passes)
        });
    }
}
