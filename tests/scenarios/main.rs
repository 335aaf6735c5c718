//! Scenarios through real Envoy and real Redis. Each starts its own, on loopback.

mod admin_api;
mod authorities;
mod bounds;
mod chaos;
mod check_envoy;
mod check_envoy_corpus;
mod commands;
mod configuration;
mod console;
mod console_safety;
mod credentials;
mod directories;
mod embedded_store;
mod envoy_traps;
mod event_cases;
mod event_reach;
mod event_rules;
mod event_streams;
mod evidence;
mod finding;
mod fleet;
mod goodbye_traffic;
mod goodbyes;
mod handover;
mod handover_receipts;
mod handover_wiring;
mod healing;
mod lists;
mod manual;
mod memory;
mod modes;
mod named_by_envoy;
mod openapi;
mod ordinary_traffic;
mod promises;
mod provider_tokens;
mod redis_keys;
mod redis_setups;
mod released_stores;
mod revocation_first;
mod revocations;
mod rollout;
mod status;
mod tokens;
mod traffic;
mod way_back;
mod ways_round;
mod webhooks;
mod withdrawals;

/// What nearly every scenario uses.
mod prelude {
    pub use std::time::Duration;

    pub use futures_util::future::join_all;
    pub use http::{Request, Version};
    pub use serde_json::{Value, json};
    pub use streamcut_eval::certificates::Certificates;
    pub use streamcut_eval::client::{EVERY_KIND, Kind, SSE, Stream, WEBSOCKET};
    pub use streamcut_eval::credentials::{Credential, EVERY_SCHEME, Issuer, Scheme};
    pub use streamcut_eval::envoy::{Bootstrap, Envoy};
    pub use streamcut_eval::process::{Port, Signal, in_checkout};
    pub use streamcut_eval::provider::{CAEP, Provider, RISC, merged};
    pub use streamcut_eval::redis::Redis;
    pub use streamcut_eval::relay::{Link, Relay};
    pub use streamcut_eval::replica::{ADMIN_TOKEN, Answer, Replica, Run};
    pub use streamcut_eval::stand::{Plan, Stand};
    pub use streamcut_eval::{eventually, http, now_seconds};
    pub use tokio::time::sleep;

    pub const STREAMCUT: &str = env!("CARGO_BIN_EXE_streamcut");
    pub const MODES: [&str; 3] = ["messages", "headers", "handover"];

    pub async fn plan() -> Plan {
        Plan::new(STREAMCUT).await
    }

    pub async fn stand() -> Stand {
        plan().await.start().await
    }

    pub const READER: &str = "a-token-that-only-reads";

    pub fn with_a_reader() -> Value {
        let on_call = json!({"name": "on-call", "token": ADMIN_TOKEN, "role": "revoke"});
        json!({"admin": {"tokens": [on_call, {"name": "dashboard", "token": READER, "role": "read"}]}})
    }

    pub async fn fleet_of_two() -> (Stand, Redis) {
        let redis = Redis::start().await;
        (plan().await.with_fleet(2, &redis.url()).with(with_a_reader()).start().await, redis)
    }

    /// Runs a command, given as one line.
    pub async fn run(stand: &Stand, line: &str) -> Run {
        stand.replica().run(&line.split(' ').collect::<Vec<_>>(), "").await
    }

    pub const ALICE: &str = "6f1c0d2e-9b7a-4c3d-8e5f-60718293a4b5";

    /// With a token as Keycloak's, whose subject nobody knows by heart.
    pub fn alices_token(stand: &Stand) -> String {
        let claims = json!({"email": "a.liddell@example.com", "preferred_username": "alice", "name": "Alice Liddell"});
        stand.provider.sign_in_with(ALICE, claims).token
    }

    /// Signs the user in, and opens a feed.
    pub async fn feed_of(stand: &Stand, sub: &str) -> Stream {
        stand.client.open(SSE, &stand.provider.sign_in(sub).token).await
    }

    /// One feed on each replica: Envoy takes them in turn.
    pub async fn feeds_on_every_replica(stand: &Stand, token: &str) -> Vec<Stream> {
        stand.envoy.sees_healthy(stand.replicas.len()).await;
        let mut feeds = Vec::new();
        for _ in &stand.replicas {
            feeds.push(stand.client.open(SSE, token).await);
        }
        feeds
    }

    pub async fn one_of_each_kind(stand: &Stand, token: &str) -> Vec<Stream> {
        join_all(EVERY_KIND.map(|kind| stand.client.open(kind, token))).await
    }

    /// What 064fa62 printed for messages mode.
    pub fn first_releases_wiring() -> Bootstrap {
        Bootstrap::parse(include_str!("../released/messages.yaml"))
    }

    pub fn with_grpc_status() -> Bootstrap {
        Bootstrap::printed(STREAMCUT.as_ref(), &["--grpc-status"])
    }

    /// These releases cannot send us a request's body, or a response's headers and its body, without hanging.
    pub async fn is_limited(stand: &Stand) -> bool {
        stand.envoy.version().await.starts_with("1.39.")
    }

    /// Enters a member as 064fa62 does, in a fleet of one.
    pub async fn add_old_member(redis: &Redis, stand: &Stand) {
        let member = r#"9999999999999 {"id":"1","name":"old","address":"","enforcing":true,"lease_ms":330000}"#;
        redis.run(&["HSET", "streamcut:meta", "member:1", member]).await;
        stand.replica().reaches("streamcut_members", 2.0).await;
    }

    /// Its policy can name neither the mode nor Envoy's version.
    pub fn as_envoy_gateway_wires_messages() -> Bootstrap {
        let mode = json!({"response_header_mode": "SEND", "response_body_mode": "STREAMED"});
        Bootstrap::shipped("headers").with_filter(
            json!({"processing_mode": mode, "request_attributes": null, "grpc_service": {"initial_metadata": null}}),
        )
    }

    pub async fn all_end(streams: &[Stream]) {
        join_all(streams.iter().map(Stream::ends)).await;
    }

    pub async fn all_flow(streams: &[Stream]) {
        join_all(streams.iter().map(Stream::flows)).await;
    }

    pub fn bearer(path: &str, token: &str) -> http::request::Builder {
        Request::get(path).header("authorization", format!("Bearer {token}"))
    }

    #[track_caller]
    pub fn assert_has(text: impl ToString, wanted: &str) {
        let text = text.to_string();
        assert!(text.contains(wanted), "{wanted:?} is not in: {text}");
    }

    /// Checks the fields that `wanted` names.
    #[track_caller]
    pub fn assert_fields(found: &Value, wanted: Value) {
        for (name, value) in wanted.as_object().unwrap() {
            assert_eq!(found[name], *value, "{name} in {found}");
        }
    }
}
