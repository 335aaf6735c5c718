//! The admin port: tokens, bad input, paging, the audit log and TLS.

use crate::prelude::*;

async fn with_reader() -> Stand {
    plan().await.with(with_a_reader()).start().await
}

#[tokio::test]
async fn a_call_needs_a_token_with_the_right_role_and_each_refusal_is_audited() {
    let stand = with_reader().await;
    let (feed, admin) = (feed_of(&stand, "alice").await, &stand.replica().admin);
    let revoke = || http().post(admin.url("/v1/revocations?secret=in-the-query")).json(&json!({"sub": "alice"}));

    assert_eq!(Answer::to(revoke()).await.status, 401);
    assert_eq!(Answer::to(revoke().bearer_auth(&ADMIN_TOKEN[1..])).await.status, 401);
    assert_eq!(Answer::to(revoke().bearer_auth(READER)).await.status, 403);
    assert_eq!(Answer::to(http().get(admin.url("/v1/streams")).bearer_auth(READER)).await.status, 200);

    feed.flows().await;
    let refusals = stand.replica().audited("admin_refused", 3).await;
    assert_fields(
        &refusals[2],
        json!({"version": 1, "by": "operator dashboard", "status": 403, "path": "/v1/revocations"}),
    );
    assert!(!stand.replica().process.read("stdout").contains(&ADMIN_TOKEN[1..]));
}

#[tokio::test]
async fn bad_input_gets_one_line_that_names_the_cause() {
    let stand = stand().await;
    let feed = feed_of(&stand, "alice").await;
    for (body, cause) in [
        (r#"{"sub": "alice", "reson": "x"}"#, "unknown field `reson`"),
        (r#"{"sub": "alice", "sid": "s"}"#, "both sub and sid"),
        (r#"{"sub": "bob", "sub": "alice"}"#, "duplicate field"),
        (r#"{"all": false}"#, "nobody was named"),
        (r#"{"sub": " "}"#, "the sub is empty"),
        (r#"{"claim": {"name": "tenant", "value": "a"}}"#, "is not configured"),
        (r#"{"sub": "alice", "block": true, "for": "soon"}"#, "not a duration"),
        (r#"{"sub": "alice", "for": "1h"}"#, "a block's length"),
        (r#"{"sub": "alice", "issuer": "nobody"}"#, "is not configured"),
        (r#"["alice"]"#, "must be a JSON object"),
        ("sub=alice", "not JSON"),
        (&" ".repeat(100_000), "larger than"),
    ] {
        let answer =
            Answer::to(stand.replica().admin_post("/v1/revocations", &Value::Null).body(body.to_owned())).await;
        assert_eq!(answer.status, 400, "{cause}");
        assert_has(answer.body["error"].as_str().unwrap(), cause);
    }
    for query in ["subject=alice", "limit=0", "next=rubbish", "sub=a&sid=b"] {
        assert_eq!(stand.replica().get(&format!("/v1/streams?{query}")).await.status, 400, "{query}");
    }
    feed.flows().await;
}

#[tokio::test]
async fn pages_cover_the_whole_fleet_once_whichever_replica_is_asked() {
    let redis = Redis::start().await;
    let stand = plan().await.with_fleet(2, &redis.url()).start().await;
    stand.envoy.sees_healthy(2).await;
    let subs: Vec<_> = (0..7).map(|number| format!("user-{number}")).collect();
    let _feeds = join_all(subs.iter().map(|sub| feed_of(&stand, sub))).await;
    let walk = async |path: &str, field: &str| {
        let (mut found, mut next) = (Vec::new(), String::new());
        for replica in stand.replicas.iter().cycle() {
            let page = replica.get(&format!("{path}?limit=2{next}")).await.body;
            found.extend(page["items"].as_array().unwrap().iter().map(|item| item[field].as_str().unwrap().to_owned()));
            let Some(cursor) = page["next"].as_str() else { break };
            next = format!("&next={cursor}");
        }
        found.sort();
        found
    };

    assert_eq!(walk("/v1/streams", "sub").await, subs);
    assert_eq!(
        stand.replica().get("/v1/streams?email=USER-3@example.com").await.body["items"].as_array().unwrap().len(),
        1
    );
    for sub in &subs {
        stand.replica().revoke(json!({"sub": sub})).await;
    }
    assert_eq!(walk("/v1/revocations", "value").await, subs);
}

#[tokio::test]
async fn the_audit_log_tells_who_did_what_and_why() {
    let stand = stand().await;
    let _feeds = [feed_of(&stand, "alice").await, feed_of(&stand, "bob").await];
    let receipt = stand.replica().revoke(json!({"sub": "alice", "block": true, "reason": "laptop\nstolen"})).await;
    stand.provider.sign_out("bob", None).await;
    stand.replica().post("/v1/unblock", json!({"sub": "alice", "reason": "found"})).await;

    let (revocations, cuts) = (stand.replica().audited("revocation", 2).await, stand.replica().audited("cut", 2).await);
    let by_operator = json!({"version": 1, "id": receipt["id"], "by": "operator on-call", "reason": "laptop\nstolen"});
    assert_fields(&revocations[0], by_operator.clone());
    assert_fields(&cuts[0], by_operator);
    assert_fields(&cuts[0]["stream"], json!({"sub": "alice", "path": "/events"}));
    assert_eq!(
        (&revocations[1]["source_event"]["types"], &cuts[1]["id"]),
        (&json!(["session-revoked"]), &revocations[1]["id"])
    );
    assert_eq!(stand.replica().audited("lift", 1).await[0]["reason"], "found");
    stand.replica().reaches("streamcut_cut_seconds_count", 2.0).await;
}

#[tokio::test]
async fn every_listener_speaks_tls_and_two_check_their_clients() {
    let mut certificates = Certificates::new();
    let [ca, cert, key] = certificates.paths();
    let (plain, mutual) = (
        json!({"cert_file": cert, "key_file": key}),
        json!({"cert_file": cert, "key_file": key, "client_ca_file": ca}),
    );
    let mut stand = stand().await;
    stand.replicas[0].settings["tls"] =
        json!({"processor": mutual, "admin": mutual, "events": plain, "metrics": plain});
    stand.replica().save();
    stand.replicas[0].process.start();
    let replica = stand.replica();
    let secure = |port: &Port, path| format!("https://{}{path}", port.address());
    let https = || {
        reqwest::Client::builder()
            .no_proxy()
            .tls_certs_only(reqwest::Certificate::from_pem(&std::fs::read(&ca).unwrap()))
            .build()
            .unwrap()
    };
    let is_ready = async || Answer::to(https().get(secure(&replica.metrics, "/readyz"))).await.status == 200;
    eventually("it is ready", is_ready).await;

    let socket = json!({"name": "tls", "typed_config": {
        "@type": "type.googleapis.com/envoy.extensions.transport_sockets.tls.v3.UpstreamTlsContext",
        "common_tls_context": {
            "tls_certificates": [{"certificate_chain": {"filename": cert}, "private_key": {"filename": key}}],
            "validation_context": {"trusted_ca": {"filename": ca}},
        },
    }});
    let anonymous = merged(socket.clone(), json!({"typed_config": {"common_tls_context": {"tls_certificates": null}}}));
    let envoy_with = |socket| {
        stand.envoy_for(
            Bootstrap::shipped("messages").with_cluster(json!({"transport_socket": socket})),
            replica.processor.number,
        )
    };
    let (envoy, stranger) = tokio::join!(envoy_with(socket), envoy_with(anonymous));
    let token = stand.provider.sign_in("alice").token;
    assert_has(stranger.client().knock(&token).await, "503");
    let feed = envoy.client().open(SSE, &token).await;

    let admin = secure(&replica.admin, "");
    assert_eq!(replica.run(&["streams", "--admin", &admin, "--ca-file", &ca], "").await.status, 1);
    assert_has(
        replica
            .run(&["streams", "--admin", &admin, "--ca-file", &ca, "--cert-file", &cert, "--key-file", &key], "")
            .await
            .stdout,
        "alice",
    );
    assert_eq!(
        Answer::to(
            https().post(secure(&replica.events, "/ssf/events")).body(stand.provider.session_revoked("alice", None))
        )
        .await
        .status,
        202
    );
    feed.ends().await;

    certificates.replace();
    eventually("the new certificate is in use", is_ready).await;
}
