//! The rules behind the cases: what each event does, whom it reaches, and who is believed.

use streamcut_eval::provider::{Key, base64url};

use crate::prelude::*;

fn opaque(id: &str) -> Value {
    json!({"format": "opaque", "id": id})
}

async fn send(stand: &Stand, event_type: &str, subject: Value, payload: Value) {
    let answer = stand.replica().push(&stand.provider.set(&stand.provider.event(event_type, subject, payload))).await;
    assert_eq!(answer.status, 202, "{answer:?}");
}

async fn is_revoked(stand: &Stand, token: &str) -> bool {
    stand.client.knock(token).await == "401 revoked"
}

/// A token from a little after any event sent so far.
fn later(stand: &Stand, sub: &str, changes: Value) -> String {
    stand.provider.sign_in_with(sub, merged(json!({"iat": now_seconds() + 3}), changes)).token
}

#[tokio::test]
async fn each_event_type_has_its_default_action() {
    let stand = stand().await;
    let plain = |profile: &str, names: &str, cuts| {
        names.split(' ').map(|name| (format!("{profile}/{name}"), json!({}), cuts)).collect::<Vec<_>>()
    };
    let varied = |name: &str, payload, cuts| vec![(format!("{CAEP}/{name}"), payload, cuts)];
    let credential =
        |kind, change, cuts| varied("credential-change", json!({"credential_type": kind, "change_type": change}), cuts);
    let cases = [
        plain(CAEP, "session-revoked token-claims-change", true),
        plain(CAEP, "session-established session-presented", false),
        plain(
            RISC,
            "sessions-revoked account-disabled account-purged credential-compromise account-credential-change-required identifier-recycled",
            true,
        ),
        plain(
            RISC,
            "account-enabled identifier-changed recovery-activated recovery-information-changed opt-in opt-out-effective",
            false,
        ),
        plain("https://schemas.openid.net/secevent/oauth/event-type", "tokens-revoked", true),
        plain("https://schemas.openid.net/secevent/oauth/event-type", "token-revoked", false),
        plain("https://events.example.com", "session-revoked", false),
        varied("session-revoked", json!({"event_timestamp": 0}), true),
        credential("pin", "revoke", true),
        credential("pin", "delete", true),
        credential("password", "update", true),
        credential("pin", "update", false),
        credential("password", "create", false),
        varied("device-compliance-change", json!({"current_status": "not-compliant"}), true),
        varied("device-compliance-change", json!({"current_status": "compliant"}), false),
        varied("risk-level-change", json!({"current_level": "high"}), true),
        varied("risk-level-change", json!({"current_level": "MEDIUM"}), false),
        varied("assurance-level-change", json!({"change_direction": "decrease"}), true),
        varied("assurance-level-change", json!({"change_direction": "increase"}), false),
    ];
    for (number, (event_type, payload, cuts)) in cases.concat().into_iter().enumerate() {
        let user = stand.provider.sign_in(&format!("user-{number}"));
        send(&stand, &event_type, stand.provider.user(&user.sub), payload.clone()).await;
        assert_eq!(is_revoked(&stand, &user.token).await, cuts, "{event_type} {payload}");
    }
}

#[tokio::test]
async fn a_subject_never_reaches_further_than_it_says() {
    let claims = json!({"claims": {"tenant": "tid", "device": "did", "group": "groups", "client": "azp"}});
    let stand = plan()
        .await
        .with_issuer(claims)
        .with_transmitter(json!({"critical_subject_members": ["region"]}))
        .start()
        .await;
    let (revoked, disabled) = (format!("{CAEP}/session-revoked"), format!("{RISC}/account-disabled"));
    let (user, session) = (stand.provider.user("u#"), opaque("s#"));
    let foreign = json!({"format": "iss_sub", "iss": "https://stranger.example.com", "sub": "u#"});
    // Which are cut of: the session, the user's token with no session, her other session, and a colleague.
    let cases = [
        (&revoked, json!({"user": user, "session": session}), "xx.."),
        (&revoked, json!({"session": session, "tenant": opaque("t#")}), "x..."),
        (&disabled, json!({"user": user, "session": session}), "xxx."),
        (&disabled, opaque("u#"), "xxx."),
        (&revoked, opaque("u#"), "...."),
        (&revoked, json!({"user": user, "device": opaque("d#"), "tenant": opaque("t#")}), "xxx."),
        (&revoked, json!({"device": opaque("d#"), "tenant": opaque("t#")}), "x..."),
        (&revoked, json!({"format": "complex", "tenant": opaque("t#")}), "xxxx"),
        (&revoked, json!({"application": opaque("c#")}), "xxxx"),
        (&revoked, json!({"tenant": opaque("t#"), "group": opaque("g#")}), "...."),
        (&revoked, json!({"user": {"format": "email", "email": ""}, "tenant": opaque("t#")}), "...."),
        (&revoked, json!({"user": {"format": "martian"}, "group": opaque("g#")}), "...."),
        (&revoked, json!({"org_unit": opaque("t#")}), "...."),
        (&revoked, json!({"user": user, "region": opaque("north")}), "...."),
        (&revoked, foreign.clone(), "...."),
        (&revoked, json!({"user": foreign, "session": session}), "...."),
        (
            &revoked,
            json!({"format": "aliases", "identifiers": [foreign, {"format": "email", "email": "U#@example.com"}]}),
            "xxx.",
        ),
        (&revoked, merged(user.clone(), json!({"iss": format!("{}/", stand.provider.issuer)})), "xxx."),
        (&revoked, Value::Null, "...."),
    ];
    for (number, (event_type, subject, expected)) in cases.into_iter().enumerate() {
        let numbered =
            |value: Value| serde_json::from_str::<Value>(&value.to_string().replace('#', &number.to_string())).unwrap();
        let token = |sub: &str, changes| {
            let claims =
                merged(stand.provider.claims(sub, json!({"tid": "t#", "groups": ["g#"], "azp": "c#"})), changes);
            stand.provider.key.sign(json!({}), &numbered(claims))
        };
        let tokens = [
            token("u#", json!({"sid": "s#", "did": "d#"})),
            token("u#", json!({"sid": null})),
            token("u#", json!({})),
            token("other#", json!({})),
        ];
        send(&stand, event_type, numbered(subject.clone()), json!({})).await;
        let cut = join_all(tokens.iter().map(|token| is_revoked(&stand, token))).await;
        assert_eq!(cut.iter().map(|&is_cut| if is_cut { 'x' } else { '.' }).collect::<String>(), expected, "{subject}");
    }
    let has_named_it = async || {
        send(&stand, &revoked, json!({"org_unit": opaque("any")}), json!({})).await;
        stand.replica().process.read("stderr").contains(r#"issuers.claims has no mapping for \"org_unit\""#)
    };
    eventually("the log names the missing mapping", has_named_it).await;
}

#[tokio::test]
async fn actions_can_be_changed_and_account_enabled_lifts_only_the_transmitters_own_block() {
    let actions = json!({"account-disabled": "block", "session-revoked": "ignore", "risk-level-change:medium": "cut"});
    let stand = plan().await.with_transmitter(json!({"actions": actions})).start().await;
    let [alice, bob, carol] = ["alice", "bob", "carol"].map(|sub| stand.provider.sign_in(sub).token);

    send(&stand, &format!("{CAEP}/session-revoked"), stand.provider.user("carol"), json!({})).await;
    assert!(!is_revoked(&stand, &carol).await);
    send(
        &stand,
        &format!("{CAEP}/risk-level-change"),
        stand.provider.user("carol"),
        json!({"current_level": "MEDIUM"}),
    )
    .await;
    assert!(is_revoked(&stand, &carol).await);

    send(
        &stand,
        &format!("{RISC}/account-disabled"),
        stand.provider.user("alice"),
        json!({"event_timestamp": now_seconds() - 5}),
    )
    .await;
    stand.replica().revoke(json!({"sub": "bob", "block": true})).await;
    assert!(is_revoked(&stand, &later(&stand, "alice", json!({}))).await);
    for sub in ["alice", "bob"] {
        send(&stand, &format!("{RISC}/account-enabled"), stand.provider.user(sub), json!({})).await;
    }
    assert!(!is_revoked(&stand, &later(&stand, "alice", json!({}))).await);
    assert!(is_revoked(&stand, &alice).await && is_revoked(&stand, &bob).await);
    assert_eq!(stand.replica().get("/v1/revocations?sub=bob").await.body["items"][0]["blocked"], true);
}

#[tokio::test]
async fn a_change_of_claims_lets_the_session_refresh() {
    let stand = stand().await;
    let old = stand.provider.sign_in_with("alice", json!({"sid": "s-1"})).token;
    send(&stand, &format!("{CAEP}/token-claims-change"), json!({"session": opaque("s-1")}), json!({})).await;
    assert!(is_revoked(&stand, &old).await);
    assert!(!is_revoked(&stand, &later(&stand, "alice", json!({"sid": "s-1"}))).await);
}

#[tokio::test]
async fn a_repeat_changes_nothing_even_when_signed_anew() {
    let stand = stand().await;
    let first = merged(
        stand.provider.event(&format!("{RISC}/account-disabled"), stand.provider.user("alice"), json!({})),
        json!({"iat": now_seconds() - 100}),
    );
    let newer_sign_in = feed_of(&stand, "alice").await;
    let bob = feed_of(&stand, "bob").await;

    let same_id_other_user = merged(first.clone(), json!({"iat": now_seconds(), "sub_id": {"sub": "bob"}}));
    for claims in [first.clone(), first.clone(), merged(first, json!({"iat": now_seconds()})), same_id_other_user] {
        assert_eq!(stand.replica().push(&stand.provider.set(&claims)).await.status, 202);
    }

    bob.ends().await;
    newer_sign_in.flows().await;
    assert_eq!(stand.replica().metric("streamcut_events_total outcome=\"repeat\"").await, 2.0);
}

#[tokio::test]
async fn a_transmitter_revokes_only_for_its_own_issuers() {
    let (plan, partner, detector) = (plan().await, Provider::start().await, Provider::start().await);
    let issuers = json!([plan.provider.as_issuer(json!({})), partner.as_issuer(json!({"name": "partner"}))]);
    let transmitters =
        json!([plan.provider.as_transmitter(json!({})), detector.as_transmitter(json!({"revokes_for": ["partner"]}))]);
    let stand = plan.with(json!({"issuers": issuers, "transmitters": transmitters})).start().await;
    let (ours, theirs) =
        (feed_of(&stand, "alice").await, stand.client.open(SSE, &partner.sign_in("alice").token).await);
    let event_type = format!("{CAEP}/session-revoked");

    send(&stand, &event_type, partner.user("alice"), json!({})).await;
    let overreach = detector.event(&event_type, stand.provider.user("alice"), json!({}));
    assert_eq!(stand.replica().push(&detector.set(&overreach)).await.status, 202);
    theirs.flows().await;

    assert_eq!(stand.replica().push(&detector.session_revoked("alice", None)).await.status, 202);
    theirs.ends().await;
    ours.flows().await;
}

#[tokio::test]
async fn a_bad_event_gets_its_standard_code_and_cuts_nobody() {
    let stand = stand().await;
    let (feed, provider, now) = (feed_of(&stand, "alice").await, &stand.provider, now_seconds());
    let event_type = format!("{CAEP}/session-revoked");
    let good = provider.event(&event_type, provider.user("alice"), json!({}));
    let with = |changes| provider.set(&merged(good.clone(), changes));
    let deep = format!("{}.{}.", base64url(r#"{"alg":"ES256"}"#), base64url(format!("{{\"a\":{}", "[".repeat(20_000))));
    for (set, code, cause) in [
        (Key::generate("ES256").sign(json!({"kid": provider.key.kid}), &good), "invalid_key", "signature is wrong"),
        (format!("{}.{}.", base64url(r#"{"alg":"none"}"#), base64url(good.to_string())), "invalid_key", "not accepted"),
        (provider.key.sign(json!({"typ": "at+jwt"}), &good), "invalid_request", "typ"),
        (good.to_string(), "invalid_request", "not"),
        (String::new(), "invalid_request", "not a signed JWT"),
        (with(json!({"exp": now - 60})), "invalid_request", "expired"),
        (with(json!({"iat": null})), "invalid_request", "no iat"),
        (with(json!({"events": {&event_type: {"event_timestamp": "now"}}})), "invalid_request", "not a number"),
        (with(json!({"sub_id": "alice"})), "invalid_request", "not a JSON object"),
        (with(json!({"padding": "x".repeat(1 << 20)})), "invalid_request", "larger than 65536 bytes"),
        (deep, "invalid_request", "nests deeper"),
    ] {
        let answer = stand.replica().push(&set).await;
        assert_eq!(
            (answer.status, answer.body["err"].as_str(), &answer.headers["content-language"]),
            (400, Some(code), &"en".parse().unwrap()),
            "{cause}"
        );
        assert_has(&answer.body["description"], cause);
    }
    assert_eq!(stand.replica().push(&with(json!({"iat": now + 600}))).await.status, 503);
    feed.flows().await;

    let lenient = format!("\r\n {}\n", provider.key.sign(json!({"typ": "Application/SecEvent+JWT"}), &good));
    assert_eq!(stand.replica().push(&lenient).await.status, 202);
    feed.ends().await;
}

#[tokio::test]
async fn a_flood_of_bad_events_is_limited_and_spares_the_key_endpoint() {
    let stand = plan().await.with(json!({"limits": {"requests_per_second": 5}})).start().await;
    let (feed, forger) = (feed_of(&stand, "alice").await, Key::generate("ES256"));
    let claims = stand.provider.event(&format!("{CAEP}/session-revoked"), stand.provider.user("alice"), json!({}));
    let (fetches, began) = (stand.provider.key_set.lock().fetches, std::time::Instant::now());
    let mut statuses = std::collections::BTreeSet::new();

    while !(statuses.contains(&429) && statuses.contains(&503)) && began.elapsed() < streamcut_eval::PATIENCE {
        let sets: Vec<_> = (0..50).map(|kid| forger.sign(json!({"kid": kid}), &claims)).collect();
        statuses.extend(
            join_all(sets.iter().map(|set| stand.replica().push(set))).await.iter().map(|answer| answer.status),
        );
    }

    assert_eq!(Vec::from_iter(statuses), [400, 429, 503]);
    assert!(stand.provider.key_set.lock().fetches - fetches <= 1 + began.elapsed().as_secs() as usize / 5);
    feed.flows().await;
}

#[tokio::test]
async fn a_logout_can_be_widened_to_the_user() {
    let stand =
        plan().await.with_transmitter(json!({"logout_ends": "user", "logout_audiences": ["web-app"]})).start().await;
    let (other_session, bob) = (feed_of(&stand, "alice").await, feed_of(&stand, "bob").await);
    let events = json!({"http://schemas.openid.net/event/backchannel-logout": {}});
    let logout = |changes| {
        stand.provider.key.sign(
            json!({}),
            &stand.provider.claims("alice", merged(json!({"aud": "web-app", "events": events}), changes)),
        )
    };

    let too_old =
        stand.provider.claims("bob", json!({"aud": "web-app", "events": events, "exp": null, "iat": 1_600_000_000}));
    for (token, cause) in [
        (logout(json!({"aud": "streamcut"})), "aud"),
        (logout(json!({"events": null})), "logout event"),
        (stand.provider.key.sign(json!({}), &too_old), "older than"),
    ] {
        assert_has(&stand.replica().log_out(&token).await.body["error_description"], cause);
    }
    let answer = stand.replica().log_out(&logout(json!({}))).await;

    assert_eq!((answer.status, &answer.headers["cache-control"]), (200, &"no-store".parse().unwrap()));
    other_session.ends().await;
    bob.flows().await;
}

#[tokio::test]
async fn global_token_revocation_is_for_the_providers_own_clients() {
    let stand = plan().await.with_transmitter(json!({"revocation_clients": ["soc-tool"]})).start().await;
    let provider = &stand.provider;
    let [alice, bob, client] =
        [feed_of(&stand, "alice").await, feed_of(&stand, "bob").await, feed_of(&stand, "soc-tool").await];
    let bearer = |typ: &str, sub: &str| {
        provider.key.sign(json!({"typ": typ}), &provider.claims(sub, json!({"aud": "streamcut"})))
    };
    let call = async |bearer: &str, body: Value| {
        Answer::to(http().post(stand.replica().events.url("/global-token-revocation")).bearer_auth(bearer).json(&body))
            .await
            .status
    };
    let (typed, of_alice) =
        (bearer("global-token-revocation+jwt", "any-client"), json!({"sub_id": provider.user("alice")}));

    assert_eq!(call("rubbish", of_alice.clone()).await, 401);
    assert_eq!(call(&provider.sign_in("soc-tool").token, of_alice.clone()).await, 401);
    assert_eq!(call(&bearer("JWT", "mallory"), of_alice.clone()).await, 403);
    assert_eq!(call(&typed, json!({"sub_id": {"format": "martian"}})).await, 400);
    assert_eq!(
        call(&typed, merged(of_alice.clone(), json!({"sub_id": {"iss": "https://stranger.example.com"}}))).await,
        404
    );
    alice.flows().await;

    assert_eq!(call(&typed, of_alice).await, 204);
    assert_eq!(
        call(&bearer("at+jwt", "soc-tool"), json!({"subject": {"format": "email", "email": "bob@example.com"}})).await,
        204
    );
    all_end(&[alice, bob]).await;
    client.flows().await;
}
