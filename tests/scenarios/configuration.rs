//! The configuration file: mistakes, encodings and reloads.

use streamcut_eval::replica::ADMIN_TOKEN;

use crate::prelude::*;

#[tokio::test]
async fn every_mistake_is_named_at_once() {
    let replica = plan().await.replica("one", json!({}));
    let text = "
        listen.admin = 'everywhere'
        store = { max_stalenes = '5m', on_stale = 'panic' }
        admin.tokens = [{ name = 'a', token = 'short', role = 'revoke' }]
        issuers = [{ issuer = 'http://idp.example.com', clock_skew = 5 }]
        transmitters = [{ issuer = 'https://other.example.com', audiences = ['a'], actions = { acount-disabled = 'cut' } }]";
    replica.process.write("streamcut.toml", text);

    let run = replica.run(&["serve"], "").await;

    let keys = [
        "listen.admin",
        "store.max_stalenes: unknown key; did you mean max_staleness?",
        "store.on_stale",
        "admin.tokens[0].token",
        "issuers[0].issuer",
        "issuers[0].audiences",
        "issuers[0].clock_skew",
        "transmitters[0].revokes_for",
        "transmitters[0].actions.acount-disabled",
    ];
    assert_eq!((run.status, run.stderr.lines().count()), (2, keys.len()), "{run:?}");
    keys.iter().for_each(|key| assert_has(&run.stderr, key));
    assert_has(replica.run(&["serve", "--config", "absent.toml"], "").await.stderr, "absent.toml: cannot read it");
}

#[tokio::test]
async fn a_file_with_a_bom_and_crlf_reads_the_same() {
    let plan = plan().await;
    let mut replica =
        plan.replica("one", json!({"admin": {"tokens": [{"name": "a", "token_file": "token", "role": "revoke"}]}}));
    replica.process.write("token", format!("\u{feff}{ADMIN_TOKEN}\r\n"));
    replica
        .process
        .write("streamcut.toml", format!("\u{feff}{}", replica.process.read("streamcut.toml").replace('\n', "\r\n")));
    replica.start().await;
    assert_eq!(replica.verdict_on(&plan.provider.sign_in("alice").token).await, "admitted");

    replica.process.write("token", "the-token-after-its-rotation");
    eventually("the secret is reread", async || replica.get("/v1/streams").await.status == 401).await;
}

#[tokio::test]
async fn a_reload_ends_no_stream_unless_its_issuer_is_gone() {
    let (mut stand, partner) = (stand().await, Provider::start().await);
    let (ours, token) = (feed_of(&stand, "alice").await, partner.sign_in("bob").token);
    let both = json!([stand.provider.as_issuer(json!({})), partner.as_issuer(json!({}))]);

    let routes = json!([{"prefix": "/public/", "token": "ignored"}]);
    stand.replicas[0]
        .reload(json!({"issuers": both, "transmitters": [partner.as_transmitter(json!({}))], "routes": routes}))
        .await;
    let theirs = stand.client.open(SSE, &token).await;
    assert!(stand.client.feed(Request::get("/public/events")).await.is_ok());
    assert_eq!(stand.provider.sign_out("alice", None).await, 400);
    assert_has(stand.replica().post("/v1/revocations", json!({"sub": "alice"})).await.body, "several issuers");

    stand.replicas[0].reload(json!({"issuers": []})).await;
    stand.replica().logs("the old settings stay").await;
    theirs.flows().await;

    let tokens = json!([{"name": "new", "token": "a-token-that-came-by-reload", "role": "read"}]);
    stand.replicas[0].reload(json!({"issuers": [both[0]], "transmitters": [], "admin": {"tokens": tokens}, "store": {"max_staleness": "1m"}})).await;
    theirs.ends().await;
    assert_eq!(stand.replica().audited("cut", 1).await[0]["cause"], "issuer_removed");
    assert_eq!(stand.client.knock(&token).await, "401 unknown_issuer");
    assert_eq!(stand.replica().get("/v1/streams").await.status, 401);
    stand.replica().logs(r#"need a restart","keys":"store.max_staleness""#).await;
    ours.flows().await;
}

#[tokio::test]
async fn a_watched_file_is_reloaded_and_an_exposed_processor_is_warned_of() {
    let mut replica = plan().await.replica("one", json!({"listen": {"processor": "0.0.0.0:9001"}}));
    assert_has(replica.run(&["check", "--offline"], "").await.stdout, "beyond loopback without client certificates");
    replica.settings["listen"]["processor"] = replica.processor.address().into();
    replica.save();
    let _serving = replica
        .command(STREAMCUT)
        .args(["serve", "--watch-config"])
        .stderr(std::process::Stdio::null())
        .kill_on_drop(true)
        .spawn()
        .unwrap();
    eventually("it is ready", async || replica.is_ready().await).await;

    replica.settings["admin"]["tokens"] = json!([]);
    replica.save();

    eventually("no token works", async || replica.get("/v1/streams").await.status == 401).await;
}
