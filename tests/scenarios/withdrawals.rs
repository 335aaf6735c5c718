//! Taking one revocation back.

use streamcut_eval::browser::ENTER;
use streamcut_eval::directory::{Directory, Says};

use crate::console::signed_in;
use crate::prelude::*;

fn id_of(receipt: &Value) -> &str {
    receipt["id"].as_str().unwrap()
}

async fn try_withdraw(replica: &Replica, id: &str) -> Answer {
    Answer::to(http().post(replica.admin.url(&format!("/v1/revocations/{id}/withdraw"))).bearer_auth(ADMIN_TOKEN)).await
}

async fn withdraw(replica: &Replica, id: &str) -> Value {
    let Answer { status, body, .. } = try_withdraw(replica, id).await;
    assert!(status == 200 && body["complete"] == true, "{status} {body}");
    body
}

async fn all_say(stand: &Stand, token: &str, verdict: &str) {
    for replica in &stand.replicas {
        assert_eq!(replica.verdict_on(token).await, verdict);
    }
}

/// Of the revocation that keeps this token out.
async fn id_against(replica: &Replica, token: &str) -> String {
    eventually("it is revoked", async || replica.verdict_on(token).await == "revoked").await;
    id_of(&replica.post("/v1/explain", json!({"token": token})).await.body["rule"]).to_owned()
}

#[tokio::test]
async fn a_mistake_is_taken_back_on_every_replica_with_a_receipt_and_an_audit_line() {
    let (stand, redis) = fleet_of_two().await;
    let user = stand.provider.sign_in_with("alice", json!({"auth_time": now_seconds()}));
    for whom in [
        json!({"email": "alice@example.com"}),
        json!({"sub": "alice", "block": true}),
        json!({"sid": user.sid}),
        json!({"all": true}),
    ] {
        let feeds = feeds_on_every_replica(&stand, &user.token).await;
        let receipt = stand.replicas[1].revoke(whom).await;
        all_end(&feeds).await;
        all_say(&stand, &user.token, "revoked").await;

        let undone = run(&stand, &format!("withdraw {} --reason slip", id_of(&receipt))).await;

        assert_eq!((undone.status, &*undone.stderr), (0, ""));
        assert_has(undone.stdout, &format!("Complete: withdrawal of {}, confirmed by 2 replicas", id_of(&receipt)));
        all_say(&stand, &user.token, "admitted").await;
        eventually("it is audited", async || {
            let line = stand.replica().audited("withdrawal", 1).await.pop().unwrap();
            assert_fields(&line, json!({"by": "operator on-call", "reason": "slip", "from": "127.0.0.1"}));
            line["withdraws"] == receipt["id"]
        })
        .await;
    }
    assert_has(run(&stand, "revocations").await.stdout, "No revocation is in force");
    assert!(!redis.has(&format!("deny:sid:{}", user.sid)).await, "another authoriser would go on refusing");
}

#[tokio::test]
async fn another_revocation_of_the_same_person_stays_whether_earlier_or_later() {
    let stand = stand().await;
    for (sub, withdrawn, expected) in [("alice", 0, ["revoked", "revoked"]), ("bob", 1, ["revoked", "admitted"])] {
        let issued = |ago: u64| stand.provider.sign_in_with(sub, json!({"iat": now_seconds() - ago})).token;
        let (old, recent) = (issued(200), issued(50));
        let subject = stand.provider.user(sub);
        let event = stand.provider.event(
            &format!("{CAEP}/session-revoked"),
            subject,
            json!({"event_timestamp": now_seconds() - 100}),
        );
        stand.replica().push(&stand.provider.set(&event)).await;
        let earlier = id_against(stand.replica(), &old).await;
        let ids = [earlier, id_of(&stand.replica().revoke(json!({"sub": sub})).await).to_owned()];

        let receipt = withdraw(stand.replica(), &ids[withdrawn]).await;

        assert_eq!([stand.replica().verdict_on(&old).await, stand.replica().verdict_on(&recent).await], expected);
        assert_has(&receipt["warnings"], &ids[1 - withdrawn]);
        withdraw(stand.replica(), &ids[1 - withdrawn]).await;
        assert_eq!(stand.client.knock(&old).await, "admitted");
        stand.replica().revoke(json!({"sub": sub})).await;
        assert_eq!(stand.client.knock(&old).await, "401 revoked");
    }
}

#[tokio::test]
async fn two_events_that_say_the_same_are_two_revocations() {
    let stand = stand().await;
    let token = stand.provider.sign_in("alice").token;
    let event = stand.provider.event(&format!("{CAEP}/session-revoked"), stand.provider.user("alice"), json!({}));
    for jti in ["one", "two"] {
        stand.replica().push(&stand.provider.set(&merged(event.clone(), json!({"jti": jti})))).await;
    }
    for (line, verdict) in stand.replica().audited("revocation", 2).await.iter().zip(["revoked", "admitted"]) {
        withdraw(stand.replica(), id_of(line)).await;
        all_say(&stand, &token, verdict).await;
    }
}

#[tokio::test]
async fn no_retry_write_back_or_restart_brings_it_back() {
    let redis = Redis::start().await;
    let (relay, plan) =
        (Relay::to(&redis.port).await, plan().await.with(json!({"admin": {"receipt_timeout": "300ms"}})));
    let on = |name, port: &Port| plan.replica(name, json!({"store": {"url": format!("redis://{}", port.address())}}));
    let replicas = vec![on("near", &redis.port), on("far", &relay.port)];
    let mut stand = plan.start_with(replicas).await;
    let token = stand.provider.sign_in("alice").token;
    let event = stand.provider.event(&format!("{CAEP}/session-revoked"), stand.provider.user("alice"), json!({}));
    stand.replica().push(&stand.provider.set(&event)).await;
    let id = id_against(&stand.replicas[1], &token).await;

    relay.set(Link::Cut);
    let receipt = try_withdraw(stand.replica(), &id).await.body;
    assert_fields(&receipt, json!({"stored": true, "complete": false}));
    assert_has(&receipt["replicas_unconfirmed"], "far");
    // The replica that missed the withdrawal writes the revocation back, into a store that has forgotten the event.
    redis.run(&["FLUSHALL"]).await;
    relay.set(Link::Sound);
    eventually("it has heard", async || stand.replicas[1].verdict_on(&token).await == "admitted").await;
    let retry = merged(event, json!({"iat": now_seconds() + 2}));
    assert_eq!(stand.replicas[1].push(&stand.provider.set(&retry)).await.status, 202);
    all_say(&stand, &token, "admitted").await;

    stand.replicas.iter_mut().for_each(|replica| replica.process.kill());
    join_all(stand.replicas.iter_mut().map(Replica::start)).await;
    assert_eq!(stand.replica().push(&stand.provider.set(&retry)).await.status, 202);
    all_say(&stand, &token, "admitted").await;
}

#[tokio::test]
async fn it_lasts_in_the_embedded_file_and_can_be_asked_for_again() {
    let mut stand = stand().await;
    let token = stand.provider.sign_in("alice").token;
    let receipt = stand.replica().revoke(json!({"sub": "alice", "block": true})).await;
    stand.replicas[0].start().await;
    withdraw(stand.replica(), id_of(&receipt)).await;
    stand.replicas[0].start().await;

    all_say(&stand, &token, "admitted").await;
    assert_has(&withdraw(stand.replica(), id_of(&receipt)).await["warnings"], "withdrawn already");
    let lift = stand.replica().post("/v1/unblock", json!({"sub": "bob"})).await.body;
    for id in [id_of(&lift), &"0".repeat(32), "rubbish"] {
        assert_eq!(try_withdraw(stand.replica(), id).await.status, 404, "{id}");
    }
}

#[tokio::test]
async fn a_message_that_every_replica_stored_is_one_revocation_and_the_next_is_another() {
    let (stand, redis) = fleet_of_two().await;
    let token = stand.provider.sign_in("alice").token;
    for stored in [1, 2] {
        redis.run(&["PUBLISH", "auth_events", r#"{"event_type":"session-revoked","sub":"alice"}"#]).await;
        join_all(stand.replicas.iter().map(|replica| replica.audited("revocation", stored))).await;
    }
    for verdict in ["revoked", "admitted"] {
        withdraw(stand.replica(), &id_against(stand.replica(), &token).await).await;
        all_say(&stand, &token, verdict).await;
    }
}

#[tokio::test]
async fn a_webhooks_block_and_a_directorys_cut_are_withdrawn_too() {
    let directory = Directory::start().await;
    let rules = [json!({"when": {"/type": "suspend"}, "subject": "/user", "action": "block"})];
    let hook = json!({"webhooks": [{"name": "hr", "authorization": ADMIN_TOKEN, "id": "/id", "rules": rules}]});
    let stand = plan().await.with(hook).with(directory.settings(json!({}))).start().await;
    let [alice, bob] = ["alice", "bob"].map(|sub| stand.provider.sign_in(sub).token);
    let suspend = http().post(stand.replica().events.url("/webhooks/hr")).header("authorization", ADMIN_TOKEN);
    Answer::to(suspend.json(&json!({"id": 1, "type": "suspend", "user": "alice"}))).await;
    directory.set("bob", Says::enabled(false));
    let _cut = stand.client.try_open(SSE, &bob, 20).await;
    let ids = [id_against(stand.replica(), &alice).await, id_against(stand.replica(), &bob).await];
    directory.set("bob", Says::enabled(true));

    assert_eq!(withdraw(stand.replica(), &ids[0]).await["warnings"], json!([]));
    assert_has(&withdraw(stand.replica(), &ids[1]).await["warnings"], "directory staff revokes them again");

    all_flow(&[stand.client.open(SSE, &alice).await, stand.client.open(SSE, &bob).await]).await;
}

#[tokio::test]
async fn a_cookie_works_again_only_once_each_revocation_that_covered_it_is_withdrawn() {
    let (redis, sso) = (Redis::start().await, Issuer::start(Scheme::Cookie).await);
    let stand =
        plan().await.with_only(&sso, "messages", json!({"clock_skew": "0s"})).with_fleet(2, &redis.url()).start().await;
    stand.envoy.sees_healthy(2).await;
    let cookie = sso.sign_in("alice");
    let feeds = [cookie.open(&stand.client, SSE).await, cookie.open(&stand.client, SSE).await];
    let receipts =
        [stand.replica().revoke(json!({"sub": cookie.sub})).await, stand.replica().revoke(json!({"all": true})).await];
    all_end(&feeds).await;
    // Past both cut-offs, so that only the follow-ups keep it out.
    sleep(Duration::from_millis(1100)).await;

    for (receipt, expected) in receipts.iter().zip(["401 revoked", "admitted"]) {
        withdraw(stand.replica(), id_of(receipt)).await;
        assert_eq!([cookie.knock(&stand.client).await, cookie.knock(&stand.client).await], [expected; 2]);
    }
}

#[tokio::test]
async fn a_receipt_stays_incomplete_while_a_follow_up_that_came_after_it_is_in_force() {
    let (redis, sso) = (Redis::start().await, Issuer::start(Scheme::Cookie).await);
    let (relay, plan) = (Relay::to(&redis.port).await, plan().await.with_only(&sso, "messages", json!({})));
    let on = |name, port: &Port| plan.replica(name, json!({"store": {"url": format!("redis://{}", port.address())}}));
    let replicas = vec![on("near", &redis.port), on("far", &relay.port)];
    let stand = plan.start_with(replicas).await;
    stand.envoy.sees_healthy(2).await;
    let cookies = [sso.sign_in("alice"), sso.sign_in("alice"), sso.sign_in("alice"), sso.sign_in("alice")];
    let _feeds = join_all(cookies.iter().map(|cookie| cookie.open(&stand.client, SSE))).await;
    assert!(stand.replicas[1].metric("streamcut_streams_held").await > 0.0, "only far knows some cookie");
    relay.set(Link::Cut);
    let mistake = stand.replica().post("/v1/revocations", json!({"sub": cookies[0].sub, "wait": "100ms"})).await.body;
    let path = format!("/v1/revocations/{}/withdraw", id_of(&mistake));
    let first = stand.replica().post(&path, json!({"wait": "100ms"})).await.body;

    relay.set(Link::Sound);

    let receipt = async || stand.replica().get(&format!("/v1/revocations/{}", id_of(&first))).await.body;
    eventually("far has confirmed", async || receipt().await["replicas_unconfirmed"] == json!([])).await;
    assert_eq!(receipt().await["complete"], false);
    assert_has(&receipt().await["warnings"], "withdraw it again");
    let browser = signed_in(&stand, ADMIN_TOKEN, &format!("#/receipt?id={}", id_of(&first))).await;
    assert_has(browser.shows("Every replica has confirmed, but some tokens are still refused").await, "Incomplete");
    browser.click("View or withdraw").await;
    browser.click("Withdraw").await;
    browser.type_into("Reason", &format!("the rest of it{ENTER}")).await;
    browser.shows("Withdrawal applied").await;
    assert_eq!(receipt().await["complete"], true);
    assert_eq!(join_all(cookies.iter().map(|cookie| cookie.knock(&stand.client))).await, ["admitted"; 4]);
}

#[tokio::test]
async fn it_is_refused_by_name_until_an_old_member_has_left_and_spares_what_that_wrote() {
    let redis = Redis::start().await;
    let mut stand = plan().await.with_fleet(1, &redis.url()).start().await;
    let [alice, bob] = ["alice", "bob"].map(|sub| stand.provider.sign_in(sub).token);
    let receipts =
        [stand.replica().revoke(json!({"sub": "alice"})).await, stand.replica().revoke(json!({"sub": "bob"})).await];
    // The first release drops the ids when it rewrites a key, and any cut-off that a later one supersedes.
    let mut document: Value =
        serde_json::from_str(&redis.call::<String>(&["GET", "deny:streamcut:sub:bob"]).await).unwrap();
    document["records"][0]["entries"][0].as_object_mut().unwrap().remove("id").unwrap();
    let rewritten = format!(r#"{{"streamcut":1,"records":{}}}"#, document["records"]);
    redis.run(&["SET", "deny:streamcut:sub:bob", &rewritten]).await;
    let rules = async || stand.replica().get("/v1/revocations?sub=bob").await.body["items"][0]["rules"].clone();
    eventually("the copy has been read", async || rules().await[1].is_object()).await;
    add_old_member(&redis, &stand).await;

    let refused = try_withdraw(stand.replica(), id_of(&receipts[0])).await;
    assert_eq!(refused.status, 409);
    assert_has(refused.body, "old runs a release without withdrawals");
    all_say(&stand, &alice, "revoked").await;

    redis.run(&["HDEL", "streamcut:meta", "member:1"]).await;
    stand.replica().reaches("streamcut_members", 1.0).await;
    withdraw(stand.replica(), id_of(&receipts[0])).await;
    assert_has(try_withdraw(stand.replica(), id_of(&receipts[1])).await.body, "has rewritten this revocation");
    stand.replicas[0].start().await;
    all_say(&stand, &alice, "admitted").await;
    all_say(&stand, &bob, "revoked").await;
}
