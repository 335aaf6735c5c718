//! OPA with its Envoy plug-in, which answers ext_authz itself.

use serde_json::json;

use crate::process::{Port, Process, tool};
use crate::provider::Provider;

pub struct Opa {
    pub process: Process,
    pub api: Port,
    pub ext_authz: Port,
}

impl Opa {
    pub async fn start(provider: &Provider) -> Self {
        let (api, ext_authz) = (Port::reserve(), Port::reserve());
        let flags = ["run", "--server", "--addr", &api.address(), "--config-file=opa.yaml", "--log-level=error"];
        let flags = [&flags[..], &["--disable-telemetry", "policy.rego", "data.json"]].concat();
        let process = Process::new(&tool("opa-envoy-plugin"), &flags);
        let plug_in =
            json!({"addr": ext_authz.address(), "path": "envoy/authz/allow", "skip-request-body-parse": true});
        process.write("opa.yaml", json!({"plugins": {"envoy_ext_authz_grpc": plug_in}}).to_string());
        process.write("policy.rego", include_str!("policy.rego"));
        let jwks = json!({"keys": [provider.key.jwk()]}).to_string();
        process.write(
            "data.json",
            json!({"provider": {"issuer": provider.issuer, "jwks": jwks}, "revoked": {}}).to_string(),
        );
        Self { process: process.listening_on(&[&api, &ext_authz]).await, api, ext_authz }
    }
}
