//! An OpenFGA server on its fastest datastore, memory, with a model in which any session may call unless it is revoked.

use serde_json::{Value, json};

use crate::process::{Port, Process, tool};
use crate::replica::Answer;
use crate::{eventually, http};

pub struct OpenFga {
    pub process: Process,
    pub store_url: String,
    /// Naming it in each call spares the server a look-up.
    pub model: String,
    _ports: [Port; 2],
}

impl OpenFga {
    pub async fn start() -> Self {
        let (api, grpc) = (Port::reserve(), Port::reserve());
        let flags = ["run", "--http-addr", &api.address(), "--grpc-addr", &grpc.address(), "--log-level=error"];
        let flags = [&flags[..], &["--playground-enabled=false", "--metrics-enabled=false"]].concat();
        let process = Process::new(&tool("openfga"), &flags).listening_on(&[&api]).await;
        eventually("OpenFGA is ready", async || Answer::to(http().get(api.url("/healthz"))).await.status == 200).await;

        let store = post(api.url("/stores"), json!({"name": "demo"})).await;
        let store_url = api.url(&format!("/stores/{}", store["id"].as_str().expect("an id")));
        let model = post(format!("{store_url}/authorization-models"), model()).await;
        let model = model["authorization_model_id"].as_str().expect("an id").to_owned();
        post(format!("{store_url}/write"), json!({"writes": {"tuple_keys": [tuple("*", "member")]}})).await;
        Self { process, store_url, model, _ports: [api, grpc] }
    }
}

async fn post(url: String, body: Value) -> Value {
    let answer = Answer::to(http().post(url).json(&body)).await;
    assert!((200..300).contains(&answer.status), "OpenFGA answered {answer:?}");
    answer.body
}

pub(super) fn tuple(session: &str, relation: &str) -> Value {
    json!({"user": format!("session:{session}"), "relation": relation, "object": "service:demo"})
}

/// `define member: [session:*]`, `define revoked: [session]`, `define can_call: member but not revoked`.
fn model() -> Value {
    let of = |relation| json!({"computedUserset": {"relation": relation}});
    let service = json!({
        "type": "service",
        "relations": {
            "member": {"this": {}},
            "revoked": {"this": {}},
            "can_call": {"difference": {"base": of("member"), "subtract": of("revoked")}},
        },
        "metadata": {"relations": {
            "member": {"directly_related_user_types": [{"type": "session", "wildcard": {}}]},
            "revoked": {"directly_related_user_types": [{"type": "session"}]},
        }},
    });
    json!({"schema_version": "1.1", "type_definitions": [{"type": "session"}, service]})
}
