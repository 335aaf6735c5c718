//! What each kind of revocation covers.

use streamcut_eval::provider::Key;

use crate::prelude::*;

#[tokio::test]
async fn each_selector_cuts_those_it_names_and_nobody_else() {
    let (plan, partner, second_key) = (plan().await, Provider::start().await, Key::generate("EdDSA"));
    let claims = json!({"subject": ["uid", "sub"], "group": "groups", "tenant": "org.id"});
    let issuers =
        json!([plan.provider.as_issuer(json!({"name": "staff", "claims": claims})), partner.as_issuer(json!({}))]);
    plan.provider.key_set.lock().keys.push(second_key.jwk());
    let stand = plan.with(json!({"issuers": issuers})).start().await;
    let with = |changes| stand.provider.sign_in_with("someone", changes).token;
    let cases = [
        (json!({"jti": "t-1"}), with(json!({"jti": "t-1", "sid": "s-1"}))),
        (json!({"sid": "s-1"}), with(json!({"sid": "s-1"}))),
        (json!({"sub": "alice"}), with(json!({"uid": "alice"}))),
        (json!({"sub": "Alice"}), with(json!({"sub": "Alice"}))),
        (json!({"email": "CAROL@example.com"}), with(json!({"email": "carol@Example.COM"}))),
        (json!({"claim": {"name": "group", "value": "ops"}}), with(json!({"groups": ["dev", "ops"]}))),
        (json!({"claim": {"name": "tenant", "value": 7}}), with(json!({"org": {"id": 7}}))),
        (
            json!({"kid": second_key.kid}),
            second_key.sign(json!({"kid": null}), &stand.provider.claims("thief", json!({}))),
        ),
        (json!({"all": true}), with(json!({}))),
        (json!({"sub": "alice", "issuer": "*"}), partner.sign_in("alice").token),
    ];
    let streams = join_all(cases.iter().map(|(_, token)| stand.client.open(SSE, token))).await;

    for (index, (whom, token)) in cases.iter().enumerate() {
        let receipt = stand.replica().revoke(merged(json!({"issuer": "staff"}), whom.clone())).await;
        assert_eq!(receipt["streams_cut"], 1, "{whom}");
        streams[index].ends().await;
        assert_eq!(stand.client.knock(token).await, "401 revoked");
        all_flow(&streams[index + 1..]).await;
    }
}

#[tokio::test]
async fn signing_in_again_works_and_refreshing_does_not() {
    let stand = plan().await.with_issuer(json!({"clock_skew": "1s"})).start().await;
    let signed_in = now_seconds() - 100;
    stand.replica().revoke(json!({"sub": "alice"})).await;

    let anew = || stand.provider.sign_in_with("alice", json!({"auth_time": now_seconds()})).token;
    eventually("a new sign-in is admitted", async || stand.client.knock(&anew()).await == "admitted").await;
    assert_eq!(
        stand.client.knock(&stand.provider.sign_in_with("alice", json!({"auth_time": signed_in})).token).await,
        "401 revoked"
    );
}

#[tokio::test]
async fn a_block_keeps_new_tokens_out_until_it_is_lifted_or_runs_out() {
    let stand = plan().await.with_issuer(json!({"clock_skew": "0s"})).start().await;
    let fresh = |sub| stand.provider.sign_in(sub).token;
    stand.replica().revoke(json!({"sub": "alice", "block": true, "issuer": "*"})).await;
    stand.replica().revoke(json!({"sid": "stolen", "block": true, "for": "1s"})).await;
    stand.replica().revoke(json!({"sub": "bob", "block": true, "for": "2s"})).await;

    eventually("bob's block runs out", async || stand.client.knock(&fresh("bob")).await == "admitted").await;
    let refreshed = stand.provider.sign_in_with("carol", json!({"sid": "stolen"})).token;
    assert_eq!(stand.client.knock(&refreshed).await, "401 revoked", "a session stays revoked after its block");
    let while_blocked = fresh("alice");
    assert_eq!(stand.client.knock(&while_blocked).await, "401 revoked");

    let lifted = stand.replica().post("/v1/unblock", json!({"sub": "alice"})).await.body;
    assert_fields(&lifted, json!({"complete": true, "warnings": []}));
    eventually("alice is back", async || stand.client.knock(&fresh("alice")).await == "admitted").await;
    assert_eq!(stand.client.knock(&while_blocked).await, "401 revoked");
}

#[tokio::test]
async fn past_a_limit_the_newcomer_is_refused_and_nothing_is_lost() {
    let redis = Redis::start().await;
    let limits = json!({"streams": 2, "records": 2, "pending_writes": 1});
    let stand = plan().await.with_fleet(1, &redis.url()).with(json!({"limits": limits})).start().await;
    let held = [feed_of(&stand, "alice").await, feed_of(&stand, "bob").await];
    let revoke = async |sub| stand.replica().post("/v1/revocations", json!({"sub": sub})).await;
    assert_eq!(stand.client.knock(&stand.provider.sign_in("carol").token).await, "503 too_many_streams");

    redis.process.signal(Signal::STOP);
    assert_has(revoke("x").await.body, "will be stored");
    assert_has(revoke("y").await.body, "limits.pending_writes");
    redis.process.signal(Signal::CONT);
    stand.replica().reaches("streamcut_store_pending_writes", 0.0).await;

    assert_eq!(revoke("y").await.status, 200);
    let refused = revoke("z").await;
    assert_eq!(refused.status, 503);
    assert_has(refused.body, "limits.records");
    assert!(redis.has("deny:sub:x").await && redis.has("deny:sub:y").await);
    all_flow(&held).await;
}
