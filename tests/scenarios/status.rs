//! `streamcut status`: it says guarded only when it knows.

use streamcut_eval::directory::{Directory, Says};

use crate::prelude::*;

async fn status(stand: &Stand) -> Value {
    stand.replica().get("/v1/status").await.body
}

/// Waits until a critical problem has this in it, and returns that.
async fn at_risk(stand: &Stand, text: &str) -> Value {
    let mut found = None;
    eventually(&format!("a problem is {text:?}"), async || {
        let is_it = |problem: &&Value| problem["severity"] == "critical" && problem.to_string().contains(text);
        let status = status(stand).await;
        found = status["problems"].as_array().unwrap().iter().find(is_it).cloned();
        found.is_some() && status["verdict"] == "at_risk"
    })
    .await;
    found.unwrap()
}

fn source<'a>(status: &'a Value, kind: &str) -> &'a Value {
    status["sources"].as_array().unwrap().iter().find(|source| source["kind"] == kind).unwrap()
}

#[tokio::test]
async fn it_shows_the_replicas_the_store_and_when_each_source_was_last_heard() {
    let (stand, _redis) = fleet_of_two().await;
    let before = status(&stand).await;
    assert_eq!((&before["verdict"], &source(&before, "transmitter")["last_heard"]), (&json!("idle"), &Value::Null));

    let _bobs = feeds_on_every_replica(&stand, &stand.provider.sign_in("bob").token).await;
    let alice = feed_of(&stand, "alice").await;
    stand.replicas[1].push(&stand.provider.session_revoked("alice", None)).await;
    alice.ends().await;

    let after = status(&stand).await;
    assert_fields(
        &after,
        json!({"verdict": "guarded", "problems": [], "store": {"kind": "redis", "reachable": true, "records": 1}}),
    );
    assert!(source(&after, "transmitter")["last_heard"].as_str() >= before["time"].as_str());
    let cuts = after["replicas"].as_array().unwrap().iter().map(|replica| replica["figures"]["streams_cut"].as_u64());
    assert_eq!(cuts.sum::<Option<u64>>(), Some(1));
    let printed = run(&stand, "status").await;
    assert_eq!(printed.status, 0);
    for part in ["Guarded", "replica-1", env!("CARGO_PKG_VERSION"), "redis, reachable, 1 record", "s ago", "not since"]
    {
        assert_has(&printed.stdout, part);
    }
}

#[tokio::test]
async fn a_silent_replica_an_old_one_and_a_lost_store_are_each_named() {
    let (stand, mut redis) = fleet_of_two().await;
    let _feed = feed_of(&stand, "alice").await;
    stand.replicas[1].process.signal(Signal::STOP);
    assert_eq!(at_risk(&stand, "does not answer").await["replicas"], json!(["replica-1"]));
    let printed = run(&stand, "status").await;
    assert_eq!(printed.status, 1);
    assert_has(printed.stdout, "AT RISK");
    stand.replicas[1].process.signal(Signal::CONT);
    eventually("it is back", async || status(&stand).await["verdict"] == "guarded").await;

    let member = r#"9999999999999 {"id":"1","name":"old","address":"","enforcing":false,"lease_ms":330000}"#;
    redis.run(&["HSET", "streamcut:meta", "member:1", member]).await;
    assert_eq!(at_risk(&stand, "its release cannot report").await["replicas"], json!(["old"]));
    assert_eq!(at_risk(&stand, "streams.enforce is false").await["replicas"], json!(["old"]));
    assert_fields(&status(&stand).await["replicas"][0], json!({"name": "old", "release": "0.1.0", "figures": null}));

    redis.process.kill();
    stand.replica().post("/v1/revocations", json!({"sub": "bob"})).await;
    at_risk(&stand, "cannot be asked").await;
    at_risk(&stand, "not yet stored").await;
}

#[tokio::test]
async fn a_failing_directory_is_a_risk_until_it_answers() {
    let directory = Directory::start().await;
    directory.books().fault = Some(Says::Status(500));
    let stand = plan().await.with(directory.settings(json!({"every": "1s"}))).start().await;
    let _feed = feed_of(&stand, "alice").await;
    assert_eq!(at_risk(&stand, "calls to it fail").await["about"], "directory staff");
    assert_eq!(source(&status(&stand).await, "directory")["severity"], "critical");

    directory.books().fault = None;
    eventually("it is mended", async || status(&stand).await["verdict"] == "guarded").await;
}

#[tokio::test]
async fn a_wiring_that_cannot_guard_and_a_broken_event_stream_are_risks() {
    let observing = Bootstrap::shipped("headers").with_filter(json!({"observability_mode": true}));
    let stand = plan()
        .await
        .with_envoy(observing)
        .with_transmitter(json!({"stream": {"token": "a-token-that-it-refuses"}}))
        .start()
        .await;
    let _feed = feed_of(&stand, "alice").await;
    assert_has(&at_risk(&stand, "observability_mode is on").await["next_step"], "remove observability_mode");
    assert_has(&at_risk(&stand, "its event stream is failing").await["about"], "transmitter");
}

#[tokio::test]
async fn a_pause_is_a_risk_until_any_replica_hears_the_provider_again() {
    let (stand, _redis) = fleet_of_two().await;
    let update = |status: &str| {
        let kind = "https://schemas.openid.net/secevent/ssf/event-type/stream-updated";
        stand.provider.set(&stand.provider.event(
            kind,
            json!({"format": "opaque", "id": "1"}),
            json!({"status": status}),
        ))
    };
    stand.replicas[1].push(&update("paused")).await;
    at_risk(&stand, "its event stream is paused").await;
    eventually("it is over", async || {
        stand.replica().push(&update("enabled")).await;
        status(&stand).await["verdict"] == "idle"
    })
    .await;
}
