//! The names in Redis that other programs rely on.

use futures_util::StreamExt;

use crate::prelude::*;

#[tokio::test]
async fn a_hand_typed_publish_cuts_and_is_stored() {
    let redis = Redis::start().await;
    let stand = plan().await.with_fleet(2, &redis.url()).start().await;
    let alice = stand.provider.sign_in_with("alice", json!({"sid": "s-1"}));
    let feeds = feeds_on_every_replica(&stand, &alice.token).await;
    let (other_session, bob) = (feed_of(&stand, "alice").await, feed_of(&stand, "bob").await);

    for ignored in [
        "rubbish",
        r#"{"event_type":"session-revoked","sub":""}"#,
        r#"{"event_type":"hello","sub":"alice"}"#,
        r#"{"event_type":"session-revoked","sub":"alice","origin":"x"}"#,
    ] {
        redis.run(&["PUBLISH", "auth_events", ignored]).await;
    }
    redis.run(&["PUBLISH", "auth_events", r#"{"event_type":"session-revoked","sid":"s-1"}"#]).await;
    redis.run(&["PUBLISH", "auth_events", r#"{"event_type":"risk_deny","sub":"bob","sid":"","event_id":"e-1"}"#]).await;

    all_end(&feeds).await;
    bob.ends().await;
    eventually("they are stored", async || redis.has("deny:sid:s-1").await && redis.has("deny:sub:bob").await).await;
    other_session.flows().await;
    stand.replica().reaches("streamcut_events_total sender=\"auth_events\" outcome=\"invalid\"", 3.0).await;
}

#[tokio::test]
async fn the_papers_keys_exist_only_for_what_is_wholly_revoked_and_each_revocation_is_announced() {
    let redis = Redis::start().await;
    let stand = plan()
        .await
        .with_fleet(1, &redis.url())
        .with(json!({"store": {"prefix": "a[1]*:", "accept_published": false}}))
        .start()
        .await;
    let mut listener = redis::Client::open(redis.url()).unwrap().get_async_pubsub().await.unwrap();
    listener.subscribe("a[1]*:auth_events").await.unwrap();
    let provider = &stand.provider;
    let refresh = provider.event(
        &format!("{CAEP}/token-claims-change"),
        json!({"session": {"format": "opaque", "id": "s-2"}}),
        json!({}),
    );

    stand.replica().revoke(json!({"sid": "s-1"})).await;
    stand.replica().revoke(json!({"sub": "alice", "block": true})).await;
    assert_eq!(stand.replica().push(&provider.set(&refresh)).await.status, 202);

    let announced: Value =
        serde_json::from_slice(listener.on_message().next().await.unwrap().get_payload_bytes()).unwrap();
    assert_fields(&announced, json!({"origin": "replica-0", "event_type": "session-revoked", "sid": "s-1"}));
    assert!(redis.call::<u64>(&["TTL", "a[1]*:deny:sid:s-1"]).await > 30 * 86_400);
    assert_eq!(redis.call::<i64>(&["TTL", "a[1]*:deny:sub:alice"]).await, -1);
    assert!(!redis.has("a[1]*:deny:sid:s-2").await);
    let keys: Vec<String> = redis.call(&["KEYS", "*"]).await;
    assert!(keys.iter().all(|key| key.starts_with("a[1]*:")), "{keys:?}");
    let mark = keys.iter().find(|key| key.contains(":event:")).unwrap();
    assert!(mark.ends_with(refresh["jti"].as_str().unwrap()) && redis.call::<i64>(&["TTL", mark]).await > 0);
    assert_eq!(
        redis.call::<u64>(&["PUBLISH", "a[1]*:auth_events", "{}"]).await,
        1,
        "only this test should be listening"
    );

    let mut stand = stand;
    stand.replicas[0].start().await;
    assert_eq!(stand.replica().metric("streamcut_records").await, 3.0);
}

#[tokio::test]
async fn somebody_elses_deny_key_is_left_alone_and_keeps_nothing_from_being_stored() {
    let redis = Redis::start().await;
    redis.run(&["SET", "deny:sub:alice", "1"]).await;
    redis.run(&["HSET", "deny:sub:bob", "a", "b"]).await;
    redis.run(&["SET", "deny:streamcut:sub:carol", r#"{"streamcut":1,"rec"#]).await;
    let mut stand = plan().await.with_fleet(1, &redis.url()).start().await;
    let subs = ["alice", "bob", "carol", "dave"];
    let tokens = subs.map(|sub| stand.provider.sign_in(sub).token);

    for sub in subs {
        stand.replica().revoke(json!({"sub": sub})).await;
    }
    redis.run(&["SET", "deny:sub:dave", "overwritten"]).await;
    stand.replicas[0].start().await;

    assert_eq!(join_all(tokens.iter().map(|token| stand.replica().verdict_on(token))).await, ["revoked"; 4]);
    assert_eq!(redis.call::<String>(&["GET", "deny:sub:alice"]).await, "1");
}

#[tokio::test]
async fn format_1_opens_and_a_newer_format_is_refused_by_name() {
    let redis = Redis::start().await;
    let plan = plan().await.with_fleet(1, &redis.url());
    let stored = r#"{"streamcut":1,"records":[{"issuer":"*","claim":"sub","value":"alice","keep_until":1,"entries":[
        {"rule":{"block":{"until":null}},"at":1700000000000,"source":{"operator":"on-call"},"reason":"laptop stolen"},
        {"rule":"issued_before","at":1700000000000,"source":{"transmitter":"https://idp.example.com"},"reason":""},
        {"rule":"lift","at":1600000000000,"source":"published","reason":""}]}]}"#;
    redis.run(&["SET", "deny:streamcut:sub:alice", stored]).await;
    let mut replica = plan.replica("one", json!({}));
    replica.start().await;
    assert_eq!(replica.verdict_on(&plan.provider.sign_in("alice").token).await, "revoked");

    redis.run(&["HSET", "streamcut:meta", "format", "2"]).await;
    replica.process.start();

    assert_eq!(replica.process.exited().await.code(), Some(1));
    assert_has(replica.process.read("stderr"), "holds data of format 2, and this streamcut reads format 1");
}

#[tokio::test]
async fn expired_records_leave_memory_redis_and_the_log() {
    let redis = Redis::start().await;
    let brief = json!({"max_token_lifetime": "2s", "max_session_lifetime": "0s", "clock_skew": "0s"});
    let stand = plan()
        .await
        .with_fleet(1, &redis.url())
        .with_issuer(brief)
        .with(json!({"store": {"min_retention": "1s"}}))
        .start()
        .await;
    stand.replica().revoke(json!({"sub": "alice"})).await;
    stand.replica().revoke(json!({"sub": "bob", "block": true})).await;

    stand.replica().reaches("streamcut_records", 1.0).await;
    eventually("the log is empty", async || redis.call::<u64>(&["XLEN", "streamcut:log"]).await == 0).await;
    eventually("only the block is left", async || {
        redis.call::<Vec<String>>(&["KEYS", "deny:sub:*"]).await == ["deny:sub:bob"]
    })
    .await;
    assert_eq!(stand.replica().metric("streamcut_store_syncs_total").await, 1.0);
}
