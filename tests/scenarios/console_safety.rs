//! What the console must not let happen, in Chromium.

use axum::response::Html;
use streamcut_eval::browser::{Browser, ENTER, TAB};

use crate::console::{assert_no_complaints, signed_in};
use crate::prelude::*;

const MARKUP: &str = "<img src=x onerror=document.title=1>";

#[tokio::test]
async fn markup_is_shown_as_text_and_the_read_role_sees_no_action() {
    let stand = plan().await.with(with_a_reader()).start().await;
    let hostile =
        |sub: &str| stand.provider.sign_in_with(sub, json!({"name": format!("{MARKUP}\u{202e}"), "sid": MARKUP})).token;
    let (token, _feed) = (hostile(MARKUP), stand.client.open(SSE, &hostile("bob")).await);
    let receipt = stand.replica().revoke(json!({"sub": MARKUP, "block": true, "reason": MARKUP})).await;
    let browser = signed_in(&stand, READER, "#/streams").await;
    let has_only_text_and_no_action = async |text: &str| {
        browser.shows(text).await;
        assert_eq!(browser.evaluate("document.querySelectorAll('main img').length").await, 0);
        let controls = browser.evaluate("[...document.querySelectorAll('a, button')].map(one => one.innerText)").await;
        let is_action = |text: &&Value| {
            ["Revoke", "Unblock", "Withdraw", "End session", "View or withdraw"].iter().any(|verb| text == verb)
        };
        assert_eq!(controls.as_array().unwrap().iter().find(is_action), None);
    };

    browser.click("1 stream").await;
    has_only_text_and_no_action("/events").await;
    assert_has(browser.text().await, &format!("{MARKUP}\\u202e"));
    browser.click("Revocations").await;
    has_only_text_and_no_action(&format!("on-call: {MARKUP}")).await;
    browser.click("Explain").await;
    browser.type_into("Credential", &format!("{token}{TAB}{ENTER}")).await;
    has_only_text_and_no_action("What keeps it out").await;
    for (view, text) in [
        ("revoke", "only reads"),
        (&format!("receipt?id={}", receipt["id"].as_str().unwrap()), "may name nobody"),
        ("nowhere", "no such view"),
    ] {
        browser.open(&stand.replica().admin.url(&format!("/console/#/{view}"))).await;
        has_only_text_and_no_action(text).await;
    }
    assert_no_complaints(&browser).await;
}

#[tokio::test]
async fn the_token_is_in_no_url_or_cookie_and_one_that_is_withdrawn_signs_out() {
    let mut stand = plan().await.with(with_a_reader()).start().await;
    let (browser, origin) = (Browser::start().await, stand.replica().admin.url("/"));
    browser.open(&origin).await;
    browser.type_into("Admin token", &format!("a-guess-at-the-token{ENTER}")).await;
    browser.shows("not one of this replica's admin tokens").await;
    browser.type_into("Admin token", &format!("{READER}{ENTER}")).await;
    browser.shows("Waiting for Envoy").await;

    let urls =
        browser.evaluate("[location.href, ...performance.getEntriesByType('resource').map(one => one.name)]").await;
    let urls = Vec::from_iter(urls.as_array().unwrap().iter().map(|url| url.as_str().unwrap()));
    assert!(urls.len() > 10 && urls.iter().all(|url| url.starts_with(&origin) && !url.contains(READER)), "{urls:?}");
    assert_eq!(browser.evaluate("document.cookie + localStorage.length").await, "0");

    stand.replicas[0]
        .reload(json!({"admin": {"tokens": [{"name": "on-call", "token": ADMIN_TOKEN, "role": "revoke"}]}}))
        .await;
    assert!(!browser.shows("no longer accepted").await.contains("Replicas"));
    browser.type_into("Admin token", &format!("{ADMIN_TOKEN}{ENTER}")).await;
    browser.click("Sign out").await;
    browser.reload().await;
    browser.shows("Admin token").await;
    assert_eq!(browser.evaluate("sessionStorage.length").await, 0);
    assert_no_complaints(&browser).await;
}

#[tokio::test]
async fn another_site_can_neither_frame_it_nor_make_it_act() {
    let stand = stand().await;
    let (feed, admin) = (feed_of(&stand, "alice").await, stand.replica().admin.url(""));
    let browser = signed_in(&stand, ADMIN_TOKEN, "").await;
    let inject = "(() => { try { document.body.innerHTML = '<b>'; return 'allowed'; } catch { return 'refused'; } })()";
    assert_eq!(browser.evaluate(inject).await, "refused");
    let page = format!(
        r#"<iframe src="{admin}/console/"></iframe><script>
        fetch("{admin}/v1/revocations", {{method: "POST", mode: "no-cors", credentials: "include", body: '{{"all":true}}'}})
        </script>"#
    );
    let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
    let elsewhere = format!("http://{}/", listener.local_addr().unwrap());
    let _site = streamcut_eval::spawn(axum::serve(listener, axum::Router::new().fallback(Html(page))).into_future());

    browser.open(&elsewhere).await;

    assert_fields(
        &stand.replica().audited("admin_refused", 1).await[0],
        json!({"path": "/v1/revocations", "status": 401}),
    );
    let mut complaints = String::new();
    eventually("the frame is refused", async || {
        complaints += &browser.complaints().await.concat();
        complaints.contains("frame-ancestors")
    })
    .await;
    browser.open(&format!("{admin}/console/#/revoke?claim=all&reason=x&confirm=true")).await;
    browser.shows("Nothing is revoked until you confirm").await;
    feed.flows().await;
    assert_eq!(stand.replica().metric("streamcut_records").await, 0.0);
}
