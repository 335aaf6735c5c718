//! What an auditor can be shown afterwards.

use crate::prelude::*;

#[tokio::test]
async fn the_audit_log_has_the_callers_address_and_how_each_receipt_ended() {
    let redis = Redis::start().await;
    let stand = plan().await.with_fleet(2, &redis.url()).start().await;
    let complete = stand.replica().revoke(json!({"sub": "alice"})).await;
    stand.provider.sign_out("carol", None).await;
    stand.replicas[1].process.signal(Signal::STOP);
    let late = stand.replica().post("/v1/revocations", json!({"sub": "bob", "wait": "300ms"})).await.body;
    stand.replicas[1].process.signal(Signal::CONT);

    let lines = stand.replica().audited("receipt", 3).await;
    let by = json!({"by": "operator on-call", "from": "127.0.0.1"});
    assert_fields(&lines[0], merged(by.clone(), json!({"id": complete["id"], "outcome": "complete", "final": true})));
    assert_fields(&lines[1], json!({"id": late["id"], "outcome": "incomplete", "final": false}));
    assert_has(&lines[1]["replicas_unconfirmed"], "replica-1");
    assert_fields(
        &lines[2],
        merged(by, json!({"id": late["id"], "outcome": "complete", "final": true, "replicas_confirmed": 2})),
    );
    assert!(stand.replica().audited("revocation", 3).await.iter().all(|line| line["from"] == "127.0.0.1"));
}

#[tokio::test]
async fn a_cut_has_the_clients_address_and_envoys_request_id_and_streams_are_logged_if_asked_for() {
    for mode in MODES {
        let is_asked_for = mode != "headers";
        let settings = if is_asked_for { json!({"log": {"audit_streams": true}}) } else { json!({}) };
        let wiring = Bootstrap::shipped(mode)
            .with_manager(json!({"always_set_request_id_in_response": true, "use_remote_address": true}));
        let stand = plan().await.with(settings).with_envoy(wiring).start().await;
        let request = bearer("/events?every_ms=20", &stand.provider.sign_in("alice").token)
            .header("x-forwarded-for", "203.0.113.9");
        let response = stand.client.send(request, Default::default()).await.unwrap();
        let request_id = response.headers()["x-request-id"].to_str().unwrap();
        drop(feed_of(&stand, "bob").await);

        stand.replica().revoke(json!({"sub": "alice"})).await;

        let stream = &stand.replica().audited("cut", 1).await[0]["stream"];
        assert_eq!(stream["request_id"], request_id, "{mode}");
        assert!(stream["client_address"].as_str().unwrap().starts_with("127.0.0.1:"), "{mode}: {stream}");
        let expected = if is_asked_for { 2 } else { 0 };
        let (opened, closed) =
            (stand.replica().audited("opened", expected).await, stand.replica().audited("closed", expected).await);
        assert_eq!([opened.len(), closed.len()], [expected; 2], "{mode}");
        for line in closed {
            assert!(opened.iter().any(|opening| opening["stream"] == line["stream"]), "{mode}: {line}");
            assert_eq!(line["cause"], json!((line["stream"]["sub"] == "alice").then_some("revoked")), "{mode}");
        }
    }
}

#[tokio::test]
async fn a_receipt_outlives_a_restart_of_the_embedded_store() {
    let mut stand = stand().await;
    let _feed = feed_of(&stand, "alice").await;
    let receipt = stand.replica().revoke(json!({"sub": "alice"})).await;

    stand.replicas[0].start().await;

    let again = run(&stand, &format!("receipt {} --json", receipt["id"].as_str().unwrap())).await.json();
    assert_fields(&again, json!({"complete": true, "streams_cut": 1, "replicas": receipt["replicas"]}));
}
