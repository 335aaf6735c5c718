//! Events in the shapes that providers send. The cases in `event-cases.json` are model-written.

use crate::prelude::*;

#[tokio::test]
async fn every_case_has_its_outcome() {
    let cases: Vec<Value> = serde_json::from_str(include_str!("event-cases.json")).unwrap();
    assert_eq!(cases.len(), 32);
    let stand = stand().await;
    for case in &cases {
        let (name, now) = (case["name"].as_str().unwrap(), now_seconds());
        let earlier = |changes| stand.provider.sign_in_with(name, merged(json!({"iat": now - 60}), changes));
        let victim = earlier(json!({}));
        let others = [
            earlier(json!({"sid": victim.sid})),
            earlier(json!({})),
            earlier(json!({"sub": "bystander", "email": "bystander@example.com"})),
        ];
        let tokens: Vec<_> = [&victim].into_iter().chain(&others).map(|user| &user.token).collect();
        let streams = join_all(tokens.iter().map(|token| stand.client.open(SSE, token))).await;

        let mut claims = case["claims"]
            .to_string()
            .replace("\"$NOW_MS\"", &(now * 1000).to_string())
            .replace("\"$NOW\"", &now.to_string());
        let email = format!("{name}@example.com");
        let values = [
            ("$ISS", &*stand.provider.issuer),
            ("$AUD", "streamcut"),
            ("$JTI", name),
            ("$SUB", name),
            ("$SID", &victim.sid),
            ("$TOKEN_JTI", &victim.jti),
            ("$EMAIL", &email),
        ];
        values.iter().for_each(|(variable, value)| claims = claims.replace(variable, value));
        let signed = stand.provider.key.sign(case["header"].clone(), &serde_json::from_str(&claims).unwrap());
        let (answer, success, code) = match case["kind"] == "set" {
            true => (stand.replica().push(&signed).await, 202, "err"),
            false => (stand.replica().log_out(&signed).await, 200, "error"),
        };

        let expected = case["expect"].as_str().unwrap();
        let rejection = expected.strip_prefix("rejected:");
        assert_eq!(
            (answer.status, answer.body[code].as_str()),
            (rejection.map_or(success, |_| 400), rejection),
            "{name}: {answer:?}"
        );
        let cut = ["cuts_token", "cuts_session", "cuts_subject"]
            .iter()
            .position(|scope| *scope == expected)
            .map_or(0, |index| index + 1);
        for (index, token) in tokens.iter().enumerate() {
            assert_eq!(
                stand.replica().verdict_on(token).await,
                if index < cut { "revoked" } else { "admitted" },
                "{name}, token {index}"
            );
        }
        all_end(&streams[..cut]).await;
        all_flow(&streams[cut..]).await;
    }
}
