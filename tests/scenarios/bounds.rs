//! The fixed bounds in `docs/configuration.md` that no other test reaches.

use streamcut_eval::provider::{Key, MANAGEMENT_TOKEN};
use streamcut_eval::replica::ADMIN_TOKEN;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;

use crate::prelude::*;

/// Sends `text`, and returns all that comes back before the connection closes.
async fn exchange(port: &Port, text: &str) -> String {
    let (mut connection, mut reply) = (TcpStream::connect(port.address()).await.unwrap(), Vec::new());
    let _ = connection.write_all(text.as_bytes()).await;
    let closed = tokio::time::timeout(streamcut_eval::PATIENCE, connection.read_to_end(&mut reply)).await;
    assert!(closed.is_ok(), "it should have been closed");
    String::from_utf8_lossy(&reply).into_owned()
}

#[tokio::test]
async fn files() {
    let admin = json!({"admin": {"tokens": [{"name": "a", "token_file": "token", "role": "read"}]}});
    let replica = plan().await.replica("one", admin);
    for (file, bytes, named) in
        [("token", 1 << 20, "larger than 1 MiB"), ("streamcut.toml", 4 << 20, "larger than 4 MiB")]
    {
        replica.process.write(file, "#".repeat(bytes + 1));
        assert_has(replica.run(&["check", "--offline"], "").await.stderr, named);
    }
}

#[tokio::test]
async fn key_sets() {
    let (plan, other) = (plan().await, Key::generate("ES256"));
    let (mut replica, padded) = (plan.replica("one", json!({})), json!({"padding": "x".repeat(1 << 20)}));
    for (keys, named) in [(vec![other.jwk(); 1001], "more than 1000 keys"), (vec![padded], "more than 1048576 bytes")] {
        plan.provider.key_set.lock().keys = keys;
        assert_has(replica.run(&["check"], "").await.stdout, named);
    }
    let unnamed = plan.provider.key.sign(json!({"kid": null}), &plan.provider.claims("alice", json!({})));
    for (before_it, verdict) in [(15, "admitted"), (16, "unknown_key")] {
        plan.provider.key_set.lock().keys = [vec![other.jwk(); before_it], vec![plan.provider.key.jwk()]].concat();
        replica.start().await;
        assert_eq!(replica.verdict_on(&unnamed).await, verdict);
    }
    let silent = Relay::to(&replica.metrics).await;
    silent.set(Link::Silent);
    let waiting = plan.with_issuer(json!({"jwks_url": silent.port.url("/")})).replica("two", json!({}));
    assert_has(waiting.run(&["check"], "").await.stdout, "no answer within 4s");
}

#[tokio::test]
async fn events() {
    let redis = Redis::start().await;
    let plan =
        plan().await.with_fleet(1, &redis.url()).with_transmitter(json!({"stream": {"token": MANAGEMENT_TOKEN}}));
    let stand = plan.with(json!({"limits": {"memory": "64MiB"}})).start().await;
    let (provider, kind) = (&stand.provider, format!("{CAEP}/session-revoked"));
    let many_events = Value::from_iter((0..16).map(|number| (format!("urn:x:{number}"), json!({}))));
    let aliases = json!({"format": "aliases", "identifiers": vec![provider.user("alice"); 33]});
    for (claims, named) in [
        (
            merged(provider.event(&kind, provider.user("alice"), json!({})), json!({"events": many_events})),
            "1 to 16 members",
        ),
        (provider.event(&kind, aliases, json!({})), "more than 32 identifiers"),
    ] {
        assert_has(stand.replica().push(&provider.set(&claims)).await.body, named);
    }
    redis.run(&["PUBLISH", "auth_events", &" ".repeat((8 << 10) + 1)]).await;
    stand.replica().logs("larger than 8192 bytes").await;

    let message = json!({"event_type": "risk-deny", "sub": "a", "padding": "x".repeat(8000)}).to_string();
    redis.run(&["ACL", "SETUSER", "default", "-xadd"]).await;
    redis.run(&["EVAL", "for _ = 1, 400 do redis.call('PUBLISH', 'auth_events', ARGV[1]) end", "0", &message]).await;
    stand.replica().logs("faster than they can be stored").await;
    provider.streams.lock().queued.insert("large".into(), "x".repeat(8 << 20));
    stand.replica().logs("sent more than 8388608 bytes").await;
}

#[tokio::test]
async fn what_is_kept_of_a_stream_and_of_a_revocation() {
    let redis = Redis::start().await;
    let stand = plan().await.with_fleet(1, &redis.url()).start().await;
    let (long, provider) = ("x".repeat(1000), &stand.provider);
    let (token, endless) = (provider.sign_in("alice").token, futures_util::stream::pending::<Result<String, String>>());
    let upload = bearer(&format!("/streamcut.demo.v1.Demo/{long}"), &token).header("host", &long).method("POST");
    let service = Relay::to(&stand.replica().metrics).await;
    service.set(Link::Silent);
    let envoy =
        Envoy::start(Bootstrap::shipped("headers"), &[stand.replica().processor.number], service.port.number).await;
    let client = envoy.client();
    let revoke = async {
        stand.replica().reaches("streamcut_streams_held", 1.0).await;
        stand.replica().revoke(json!({"sub": "alice", "reason": long})).await
    };
    let (_, receipt) = tokio::join!(client.send(upload, axum::body::Body::from_stream(endless)), revoke);
    let event = provider.event(&format!("{CAEP}/session-revoked"), provider.user("bob"), json!({"reason": long}));
    stand.replica().push(&provider.set(&event)).await;

    let (cut, by_event) =
        (&stand.replica().audited("cut", 1).await[0], &stand.replica().audited("revocation", 2).await[1]);
    let lengths = [&cut["stream"]["host"], &cut["stream"]["path"], &cut["reason"], &by_event["reason"]];
    assert_eq!(lengths.map(|text| text.as_str().unwrap().len()), [256, 256, 512, "session-revoked: ".len() + 200]);
    let kept: u64 = redis.call(&["TTL", &format!("streamcut:answers:{}", receipt["id"].as_str().unwrap())]).await;
    assert!((86_000..=86_400).contains(&kept), "{kept}");
}

#[tokio::test]
async fn slow_and_large_requests() {
    let certificates = Certificates::new();
    let [_, cert, key] = certificates.paths();
    let mut replica = plan().await.replica("one", json!({"tls": {"admin": {"cert_file": cert, "key_file": key}}}));
    replica.start().await;
    let large = format!("GET / HTTP/1.1\r\nx: {}\r\n\r\n", "x".repeat(300 << 10));

    let (handshake, headers, body, too_large) = tokio::join!(
        exchange(&replica.admin, ""),
        exchange(&replica.events, "POST /ssf/events HTTP/1.1\r\n"),
        exchange(&replica.events, "POST /ssf/events HTTP/1.1\r\nconnection: close\r\ncontent-length: 9\r\n\r\n"),
        exchange(&replica.metrics, &large),
    );

    assert!(handshake.is_empty() && !headers.contains("400") && !too_large.contains("404"), "{headers} {too_large}");
    assert_has(body, "did not arrive within 10s");
}

#[tokio::test(flavor = "multi_thread")]
async fn connections_with_a_credential() {
    let mut replica = plan().await.replica("one", json!({"limits": {"requests_per_second": 1_000_000}}));
    replica.start().await;
    let open = async || {
        let connection = hyper_util::rt::TokioIo::new(TcpStream::connect(replica.admin.address()).await.ok()?);
        // HTTP/1.1 would be closed after 10 s of silence.
        let (mut sender, driver) =
            hyper::client::conn::http2::handshake(hyper_util::rt::TokioExecutor::new(), connection).await.ok()?;
        let driver = streamcut_eval::spawn(driver);
        let request = bearer(&replica.admin.url("/v1/revocations?limit=0"), ADMIN_TOKEN).body(String::new()).unwrap();
        sender.send_request(request).await.ok().map(|_| (sender, driver))
    };
    let mut held = Vec::new();
    for _ in 0..130 {
        held.extend(join_all((0..64).map(|_| open())).await.into_iter().flatten());
    }
    assert_eq!(held.len(), 8192);
}

#[tokio::test]
async fn callers_of_the_admin_port() {
    let redis = Redis::start().await;
    let stand = plan().await.with_fleet(1, &redis.url()).start().await;
    let began = std::time::Instant::now();
    for _ in 0..10 {
        join_all((0..100).map(|_| Answer::to(http().get(stand.replica().admin.url("/v1/streams"))))).await;
    }
    let audited = stand.replica().audited("admin_refused", 100).await.len() as u64;
    assert!(audited <= 100 * (began.elapsed().as_secs() + 2), "{audited}");
    assert_has(stand.replica().get("/v1/streams?limit=1001").await.body, "from 1 to 1000");

    redis.process.signal(Signal::STOP);
    let listings = (0..300).map(|_| Box::pin(stand.replica().get("/v1/streams")));
    let mut answers = futures_util::stream::FuturesUnordered::from_iter(listings);
    while !futures_util::StreamExt::next(&mut answers)
        .await
        .unwrap()
        .body
        .to_string()
        .contains("256 listings are waiting")
    {}
}

#[tokio::test]
async fn a_preflight_that_is_never_answered() {
    let stand = stand().await;
    let service = Relay::to(&stand.replica().metrics).await;
    service.set(Link::Silent);
    let envoy =
        Envoy::start(Bootstrap::shipped("messages"), &[stand.replica().processor.number], service.port.number).await;
    let mut connection = TcpStream::connect(envoy.port.address()).await.unwrap();
    connection
        .write_all(b"OPTIONS / HTTP/1.1\r\nhost: a\r\norigin: null\r\naccess-control-request-method: GET\r\n\r\n")
        .await
        .unwrap();
    let mut status = [0; 12];
    tokio::time::timeout(streamcut_eval::PATIENCE * 2, connection.read_exact(&mut status)).await.unwrap().unwrap();
    assert_eq!(&status, b"HTTP/1.1 401");
}
