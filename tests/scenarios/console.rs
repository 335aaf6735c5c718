//! The console's main jobs, in Chromium.

use streamcut_eval::browser::{Browser, ENTER, ESCAPE, TAB};
use streamcut_eval::playground::Playground;

use crate::prelude::*;

pub async fn signed_in(stand: &Stand, token: &str, view: &str) -> Browser {
    let browser = Browser::start().await;
    browser.open(&stand.replica().admin.url(&format!("/{view}"))).await;
    browser.type_into("Admin token", &format!("{token}{ENTER}")).await;
    browser.shows("Sign out").await;
    browser
}

pub async fn assert_no_complaints(browser: &Browser) {
    assert_eq!(browser.complaints().await, [""; 0]);
}

#[tokio::test]
async fn the_bad_night_from_a_search_to_an_unblock_and_a_withdrawal() {
    let (stand, _redis) = fleet_of_two().await;
    let token = alices_token(&stand);
    let (feeds, bob) = (feeds_on_every_replica(&stand, &token).await, feed_of(&stand, "bob").await);
    let browser = signed_in(&stand, ADMIN_TOKEN, "").await;
    browser.shows("All 2 replicas are current and enforcing").await;

    browser.click("Streams").await;
    browser.shows("3 open streams").await;
    browser.type_into("Search", "lidd").await;
    assert!(!browser.shows("2 matching streams").await.contains("bob"));
    browser.reload().await;
    browser.click("2 streams").await;
    assert_has(browser.shows("replica-1").await, "replica-0");
    browser.click("Revoke Alice Liddell").await;
    browser.type_into("Reason", "laptop stolen").await;
    browser.tick("Block new sign-ins").await;
    browser.click("Count the streams").await;
    assert_has(browser.shows("2 streams would be cut").await, "Alice Liddell");
    all_flow(&feeds).await;
    browser.click("Revoke and block").await;
    assert_has(browser.shows("2 streams cut. Every replica has confirmed").await, "Complete");
    all_end(&feeds).await;
    bob.flows().await;

    browser.click("Explain").await;
    browser.type_into("Credential", &format!("{token}{TAB}{ENTER}")).await;
    assert_has(browser.shows("Refused: revoked").await, "operator on-call: laptop stolen");
    browser.click("Revocations").await;
    assert_has(browser.shows("until it is unblocked").await, "a.liddell@example.com");
    browser.click("Unblock").await;
    browser.type_into("Reason", &format!("found{ENTER}")).await;
    browser.shows("Unblock applied").await;
    browser.reload().await;
    assert!(!browser.shows("Unblock applied").await.contains("withdraw"));
    assert_eq!(stand.client.knock(&token).await, "401 revoked");
    browser.click("Revocations").await;
    browser.click("Withdraw").await;
    browser.type_into("Reason", &format!("never stolen{ENTER}")).await;
    browser.shows("Withdrawal applied").await;
    assert_eq!(stand.client.knock(&token).await, "admitted");
    assert_eq!(stand.replica().audited("withdrawal", 1).await[0]["reason"], "never stolen");
    browser.click("Revocations").await;
    browser.shows("No revocation is in force").await;
    assert_no_complaints(&browser).await;
}

#[tokio::test]
async fn a_wrong_value_and_a_wide_revocation_each_stop_the_operator() {
    let stand = stand().await;
    let feed = stand.client.open(SSE, &alices_token(&stand)).await;
    let browser = signed_in(&stand, ADMIN_TOKEN, "#/revoke?claim=sub&value=alice").await;
    browser.type_into("Reason", &format!("stolen{ENTER}")).await;
    assert_has(browser.shows("No replica has seen sub \"alice\" lately").await, "Revoke anyway");
    browser.click("Use this").await;
    browser.type_into("Reason", &format!("stolen{ENTER}")).await;
    browser.shows("1 stream would be cut").await;

    browser.click("Everybody").await;
    assert!(!browser.text().await.contains("would be cut"), "the count is of another selector");
    browser.click("Count the streams").await;
    browser.shows("This signs everybody out").await;
    browser.type_into("To go on", &format!("yes{ENTER}")).await;
    assert_eq!(browser.evaluate("document.querySelector('.danger').disabled").await, true);
    feed.flows().await;
    browser.type_into("To go on", &format!("revoke everybody{ENTER}")).await;
    browser.shows("1 stream cut").await;
    feed.ends().await;
    assert_no_complaints(&browser).await;
}

#[tokio::test]
async fn nothing_looks_well_while_a_replica_is_silent_and_a_receipt_fills_in() {
    let (mut stand, _redis) = fleet_of_two().await;
    let feeds = feeds_on_every_replica(&stand, &stand.provider.sign_in("alice").token).await;
    let browser = signed_in(&stand, ADMIN_TOKEN, "").await;
    browser.shows("Guarded").await;
    stand.replicas[1].process.signal(Signal::STOP);
    assert_has(browser.shows("At risk").await, "Next: Check its process");

    browser.open(&stand.replica().admin.url("/console/#/revoke?claim=sub&value=alice")).await;
    browser.type_into("Reason", &format!("stolen{ENTER}")).await;
    browser.shows("At least 1 stream would be cut").await;
    browser.click("Revoke").await;
    let text = browser.shows("Only 1 of 2 replicas confirmed").await;
    assert!(text.contains("Incomplete") && text.contains("Not confirmed") && !text.contains("Complete"), "{text}");
    assert_eq!(browser.evaluate("document.querySelectorAll('.banner.good').length").await, 0);

    stand.replicas[1].process.signal(Signal::CONT);
    assert!(!browser.shows("Every replica has confirmed").await.contains("Not confirmed"));
    all_end(&feeds).await;

    browser.click("Overview").await;
    browser.shows("Guarded").await;
    stand.replicas[0].process.kill();
    assert!(!browser.shows("This replica does not answer").await.contains("Guarded"));
    browser.click("Streams").await;
    browser.shows("That did not load").await;
    stand.replicas[0].start().await;
    browser.click("Try again").await;
    browser.shows("No stream is open").await;
    assert_no_complaints(&browser).await;
}

#[tokio::test]
async fn people_are_paged_and_a_revocation_needs_only_a_keyboard() {
    let stand = plan().await.in_mode("headers").start().await;
    let open = async |number| {
        let token = stand.provider.sign_in(&format!("user-{number:02}")).token;
        stand.client.try_open(Kind::Grpc, &token, 0).await.unwrap()
    };
    let streams = join_all((0..60).map(open)).await;
    let browser = signed_in(&stand, ADMIN_TOKEN, "#/streams").await;
    assert!(!browser.shows("user-49").await.contains("user-50"));
    browser.click("Next").await;
    assert!(!browser.shows("user-59").await.contains("user-49"));

    browser.press(&format!("{TAB}{TAB}{ENTER}")).await;
    browser.shows("Count the streams").await;
    browser.press(&format!("{TAB}{TAB}{TAB}left{ENTER}")).await;
    browser.shows("1 stream would be cut").await;
    browser.press(&format!("{TAB}{ENTER}")).await;
    browser.shows("1 stream cut").await;
    streams[50].ends().await;
    assert_eq!(streams.iter().filter(|stream| stream.is_open()).count(), 59);
    browser.press(&format!("{TAB}{ENTER}")).await;
    browser.click("Withdraw").await;
    browser.shows("Withdraw this revocation").await;
    browser.press(ESCAPE).await;
    assert!(!browser.text().await.contains("Withdraw this revocation"));
    assert_no_complaints(&browser).await;
}

/// With `SCREENSHOTS` set to a folder, it plays for longer and leaves a picture of each view there.
#[tokio::test]
async fn every_view_of_the_playground_fits_a_desk_and_a_phone_in_light_and_dark() {
    let (mut playground, folder) = (Playground::start(STREAMCUT.as_ref()).await, std::env::var("SCREENSHOTS").ok());
    let browser = signed_in(&playground.stand, &playground.revoke_token, "").await;
    for _ in 0..if folder.is_some() { 250 } else { 5 } {
        tokio::join!(playground.take_a_turn(), sleep(Duration::from_millis(250)));
    }
    let order = json!({"email": "bob.sales@example.com", "block": true, "reason": "laptop stolen"});
    let request =
        http().post(playground.stand.replica().admin.url("/v1/revocations")).bearer_auth(&playground.revoke_token);
    let receipt = format!("receipt?id={}", Answer::to(request.json(&order)).await.body["id"].as_str().unwrap());
    let views = [
        ("overview", "Guarded"),
        ("streams", "open streams"),
        ("revoke", "Count"),
        (&receipt, "Complete"),
        ("revocations", "laptop"),
        ("explain", "Credential"),
    ];
    let mut backgrounds = Vec::new();
    for (width, height, scheme) in [(1280, 860, "light"), (360, 800, "dark")] {
        browser.look_like(width, height, scheme).await;
        for (view, text) in views {
            browser.open(&format!("{}#/{view}", playground.console())).await;
            browser.shows(text).await;
            assert!(
                browser.evaluate("document.documentElement.scrollWidth").await.as_u64() <= Some(width.into()),
                "{view}"
            );
            if let Some(folder) = &folder {
                let name = view.split('?').next().unwrap();
                std::fs::write(format!("{folder}/{name}-{scheme}.png"), browser.screenshot().await).unwrap();
            }
        }
        backgrounds.push(browser.evaluate("getComputedStyle(document.body).backgroundColor").await);
    }
    assert_ne!(backgrounds[0], backgrounds[1]);
    assert_no_complaints(&browser).await;
}
