//! Which tokens open a stream, and where they are looked for.

use axum::body::Body;
use streamcut_eval::provider::{ALGORITHMS, Key, base64url};

use crate::prelude::*;

#[tokio::test]
async fn every_algorithm_and_every_habit_of_the_wild_is_admitted() {
    let plan = plan().await;
    let keys = ALGORITHMS.map(Key::generate);
    let mut published: Vec<_> = keys.iter().map(Key::jwk).collect();
    published[0]["alg"].take();
    published.extend([
        json!({"kty": "martian"}),
        merged(keys[1].jwk(), json!({"use": "enc", "kid": "enc", "alg": "RSA-OAEP"})),
        json!(7),
    ]);
    plan.provider.key_set.lock().keys.extend(published);
    let stand = plan.start().await;
    let (provider, now) = (&stand.provider, now_seconds() as f64);
    let claims = provider.claims("alice", json!({}));
    let padded = |json: String| format!("{0}{1}", base64url(&json), "=".repeat((3 - json.len() % 3) % 3));
    let in_exponent_form = claims.to_string().replace(&format!("\"iat\":{now}"), &format!("\"iat\":{now:e}"));

    let mut tokens: Vec<_> = keys.iter().map(|key| key.sign(json!({}), &claims)).collect();
    tokens.extend([
        keys[0].sign(json!({"kid": null}), &claims),
        provider.key.sign(json!({"kid": null, "gty": {"a": 1}, "ver": 2}), &claims),
        provider.key.sign_text(&format!("{}.{}", padded(r#"{"alg":"ES256" }"#.into()), padded(in_exponent_form))),
        provider.sign_in_with("alice", json!({"iat": now - 0.5, "aud": ["other", "api"], "sub": 42})).token,
        provider.sign_in_with("alice", json!({"iat": null, "nbf": now})).token,
    ]);
    for token in &tokens {
        assert_eq!(stand.client.knock(token).await, "admitted", "{token}");
    }
    assert!(
        stand
            .client
            .feed(Request::get("/events").header("authorization", format!("bEARER {}", tokens[0])))
            .await
            .is_ok()
    );
}

#[tokio::test]
async fn a_bad_token_is_refused_with_its_cause_and_cuts_nobody() {
    let stand = stand().await;
    let bystander = feed_of(&stand, "alice").await;
    let (provider, now) = (&stand.provider, now_seconds());
    let with = |changes| provider.sign_in_with("alice", changes).token;
    let claims = provider.claims("alice", json!({}));
    let unsigned =
        |alg: &str| format!("{}.{}.", base64url(json!({"alg": alg}).to_string()), base64url(claims.to_string()));
    let forger = Key::generate("ES256");
    let cases = [
        ("bad_signature", forger.sign(json!({"kid": provider.key.kid}), &claims)),
        ("unknown_key", forger.sign(json!({}), &claims)),
        ("unsupported_algorithm", unsigned("none")),
        ("unsupported_algorithm", unsigned("HS256")),
        ("malformed_token", "opaque".into()),
        ("malformed_token", with(json!({"exp": "tomorrow"}))),
        ("expired", with(json!({"iat": now - 100, "exp": now - 50}))),
        ("not_yet_valid", with(json!({"iat": now + 600}))),
        ("no_expiry", with(json!({"exp": null}))),
        ("no_issue_time", with(json!({"iat": null}))),
        ("lifetime_too_long", with(json!({"exp": now + 90_000}))),
        ("wrong_audience", with(json!({"aud": "other"}))),
        ("unknown_issuer", with(json!({"iss": "https://stranger.example.com"}))),
        ("token_too_large", with(json!({"padding": "x".repeat(30_000)}))),
        ("claim_too_long", with(json!({"sid": "x".repeat(2000)}))),
        ("not_an_access_token", provider.key.sign(json!({"typ": "logout+jwt"}), &claims)),
        ("not_an_access_token", with(json!({"events": {"any": {}}}))),
    ];
    for (cause, token) in &cases {
        let response = stand.client.send(bearer("/events", token), Body::empty()).await.unwrap();
        assert_eq!(
            response.headers()["www-authenticate"],
            format!("Bearer error=\"invalid_token\", error_description=\"{cause}\"")
        );
        assert_eq!(
            stand.client.try_open(Kind::Grpc, token, 1).await.err().unwrap(),
            format!("Unauthenticated {cause}")
        );
    }
    let response = stand.client.send(Request::get("/events"), Body::empty()).await.unwrap();
    assert_eq!(
        (response.status().as_u16(), &response.headers()["www-authenticate"]),
        (401, &"Bearer".parse().unwrap())
    );
    bystander.flows().await;
    let log = stand.replica().process.read("stderr");
    assert!(log.contains("refused a request") && !log.contains("eyJ"), "{log}");
}

#[tokio::test]
async fn a_new_key_brings_one_fetch_and_unknown_ones_are_held_back() {
    let stand = stand().await;
    let (provider, rotated) = (&stand.provider, Key::generate("ES256"));
    let claims = provider.claims("alice", json!({}));
    provider.key_set.lock().keys.push(rotated.jwk());
    let (fetches, began) = (provider.key_set.lock().fetches, std::time::Instant::now());

    let token = rotated.sign(json!({}), &claims);
    assert_eq!(join_all((0..10).map(|_| stand.client.knock(&token))).await, ["admitted"; 10]);
    for number in 0..30 {
        assert_eq!(stand.client.knock(&rotated.sign(json!({"kid": number}), &claims)).await, "401 unknown_key");
    }
    assert!(provider.key_set.lock().fetches - fetches <= 1 + began.elapsed().as_secs() as usize / 5);
}

#[tokio::test]
async fn known_keys_outlast_an_outage_and_a_withdrawn_key_stops_working() {
    let stand = plan().await.with_issuer(json!({"jwks_refresh": "1s"})).start().await;
    let (provider, seen_before) = (&stand.provider, stand.provider.sign_in("alice").token);
    assert_eq!(stand.client.knock(&seen_before).await, "admitted");

    provider.key_set.lock().is_down = true;
    stand.replica().logs("cannot fetch keys").await;
    assert_eq!(stand.client.knock(&provider.sign_in("bob").token).await, "admitted");
    assert_eq!(
        stand.client.knock(&Key::generate("ES256").sign(json!({}), &provider.claims("eve", json!({})))).await,
        "503 keys_unavailable"
    );

    *provider.key_set.lock() = Default::default();
    eventually("the key is withdrawn", async || stand.client.knock(&seen_before).await == "401 unknown_key").await;
}

#[tokio::test]
async fn every_source_is_read_and_two_different_tokens_are_refused() {
    let sources =
        ["authorization", "header:x-token", "cookie:session", "query:access_token", "websocket-protocol:bearer."];
    let stand = plan().await.with(json!({"streams": {"token_from": sources}})).start().await;
    let [token, other] = ["alice", "bob"].map(|sub| stand.provider.sign_in(sub).token);
    let requests = || {
        [
            Request::get("/events").header("x-token", &token),
            Request::get("/events").header("cookie", format!("theme=dark; session={token}")),
            Request::get(format!("/events?access_token={token}")),
            Request::get("/events").header("sec-websocket-protocol", format!("demo, bearer.{token}")),
            bearer("/events", &token),
        ]
    };
    let streams = join_all(requests().map(|request| async { stand.client.feed(request).await.unwrap() })).await;
    for request in requests() {
        assert_eq!(
            stand.client.feed(request.header("authorization", format!("Bearer {other}"))).await.err().unwrap(),
            "401 two_tokens"
        );
    }
    assert_eq!(stand.replica().revoke(json!({"sub": "alice"})).await["streams_cut"], 5);
    all_end(&streams).await;
    stand.replica().audited("cut", 5).await;
    assert!(!(stand.replica().process.read("stdout") + &stand.replica().process.read("stderr")).contains("eyJ"));
}

#[tokio::test]
async fn claims_can_come_from_envoys_jwt_authn() {
    let plan = plan().await.with(json!({"streams": {"token_from": ["jwt_authn"]}}));
    let keys = json!({"keys": [plan.provider.key.jwk()]}).to_string();
    let filter = json!({"name": "envoy.filters.http.jwt_authn", "typed_config": {
        "@type": "type.googleapis.com/envoy.extensions.filters.http.jwt_authn.v3.JwtAuthentication",
        "providers": {"idp": {"issuer": plan.provider.issuer, "local_jwks": {"inline_string": keys}, "payload_in_metadata": "any-name"}},
        "rules": [{"match": {"prefix": "/"}, "requires": {"provider_name": "idp"}}],
    }});
    let stand = plan.with_envoy(Bootstrap::shipped("messages").with_first_filter(filter)).start().await;
    let token = stand.provider.sign_in_with("alice", json!({"sid": 1234567})).token;
    let feed = stand.client.open(SSE, &token).await;

    stand.replica().revoke(json!({"sid": "1234567"})).await;

    feed.ends().await;
    assert_eq!(stand.client.knock(&token).await, "401 revoked");
    assert_has(stand.client.knock("opaque").await, "401 Jwt");
}

#[tokio::test]
async fn routes_say_where_a_token_is_needed() {
    let routes = json!([{"prefix": "/public/", "token": "ignored"}, {"prefix": "/events", "methods": ["GET"], "token": "optional"}]);
    let stand = plan().await.with(json!({"routes": routes})).start().await;
    let preflight = || {
        Request::options("/x")
            .header("origin", "https://app.example.com")
            .header("access-control-request-method", "GET")
    };
    for (request, body, status) in [
        (bearer("/public/x", "rubbish"), "", 200),
        (Request::get("/public/../events"), "", 401),
        (Request::get("/public/%2e%2e/events"), "", 401),
        (Request::get("/events"), "", 200),
        (bearer("/events", "rubbish"), "", 401),
        (Request::post("/events"), "", 401),
        (preflight(), "", 200),
        (preflight(), "a body", 401),
    ] {
        let described = format!("{request:?}");
        assert_eq!(stand.client.send(request, body.into()).await.unwrap().status(), status, "{described}");
    }
    assert_eq!(stand.replica().metric("streamcut_admissions_total cause=\"anonymous\"").await, 1.0);
}

#[tokio::test]
async fn a_stream_outlives_its_token_unless_expiry_grace_is_set() {
    let (lenient, strict) =
        tokio::join!(stand(), async { plan().await.with(json!({"streams": {"expiry_grace": "3s"}})).start().await });
    let expiring = |stand: &Stand| stand.provider.sign_in_with("alice", json!({"exp": now_seconds() + 4})).token;
    let (outliving, token) = (lenient.client.open(SSE, &expiring(&lenient)).await, expiring(&strict));
    let streams = join_all((0..20).map(|_| strict.client.open(Kind::Grpc, &token))).await;

    let ends: Vec<_> = join_all(streams.iter().map(Stream::ends)).await.iter().map(|end| end.at).collect();

    assert!(
        *ends.iter().max().unwrap() - *ends.iter().min().unwrap() > Duration::from_millis(500),
        "they should be spread"
    );
    strict.replica().reaches("streamcut_cuts_total cause=\"expired\"", 20.0).await;
    outliving.flows().await;
}

#[tokio::test]
async fn a_preflight_cannot_turn_into_a_stream() {
    for mode in MODES {
        let stand = plan().await.in_mode(mode).start().await;
        let preflight =
            |path| Request::options(path).header("origin", "null").header("access-control-request-method", "GET");
        let (plain, endless) = tokio::join!(stand.client.feed(preflight("/")), stand.client.feed(preflight("/events")));
        assert_eq!(plain.unwrap().ends().await.error, None);
        assert!(endless.unwrap().ends().await.error.is_some());
    }
}

#[tokio::test]
async fn a_jwks_url_needs_no_discovery() {
    let plan = plan().await;
    let issuer = json!({"issuer": "urn:no-such-place", "audiences": ["api"], "jwks_url": format!("{}/jwks", plan.provider.issuer)});
    let stand = plan.with(json!({"issuers": [issuer], "transmitters": []})).start().await;
    let token = stand.provider.sign_in_with("alice", json!({"iss": "urn:no-such-place"})).token;
    assert_eq!(stand.client.knock(&token).await, "admitted");
}
