//! The first day: a trial that breaks nothing, and a canary.

use crate::prelude::*;

#[tokio::test]
async fn a_trial_refuses_and_cuts_nothing_and_says_what_it_would() {
    let plan = plan().await.with(json!({"streams": {"enforce": false}}));
    let printed = plan.replica("printer", json!({})).run(&["envoy-config", "--trial", "--bootstrap"], "").await;
    assert!(printed.stdout.contains("# TRIAL") && printed.stderr.contains("fails open"));
    let mut stand = plan.with_envoy(Bootstrap::parse(&printed.stdout)).start().await;
    let token = stand.provider.sign_in("alice").token;
    let mut streams = join_all(EVERY_KIND.map(|kind| stand.client.open(kind, &token))).await;
    streams.extend([feed_of(&stand, "bob").await, stand.client.open(SSE, "rubbish").await]);

    let receipt = stand.replica().revoke(json!({"sub": "alice"})).await;

    assert_fields(&receipt, json!({"enforced": false, "streams_cut": 8}));
    assert_eq!(stand.client.knock(&token).await, "admitted");
    for (query, count) in [
        ("streamcut_cuts_total cause=\"revoked\" enforced=\"false\"", 8.0),
        ("streamcut_admissions_total outcome=\"would_refuse\" cause=\"revoked\"", 1.0),
        ("streamcut_admissions_total outcome=\"would_refuse\" cause=\"malformed_token\"", 1.0),
    ] {
        stand.replica().reaches(query, count).await;
    }
    assert_has(stand.replica().all_metrics().await, "streamcut_enforcing 0");
    join_all(
        ["nothing is refused or cut", "would have cut a stream", "would have refused"]
            .map(|text| stand.replica().logs(text)),
    )
    .await;
    let checked = stand.replica().run(&["check"], "").await;
    assert!(checked.status == 1 && checked.stdout.contains("streams.enforce is false"), "{checked:?}");

    stand.replica().process.signal(Signal::INT);
    stand.replicas[0].process.exited().await;
    all_flow(&streams).await;
    assert_eq!(stand.client.knock("rubbish").await, "admitted");
}

#[tokio::test]
async fn the_canary_cuts_its_own_stream_on_any_replica_and_revokes_nothing() {
    let redis = Redis::start().await;
    let stand = plan().await.with_fleet(2, &redis.url()).start().await;
    let token = stand.provider.sign_in("alice").token;
    let same_token = feeds_on_every_replica(&stand, &token).await;
    let fly = async |url: String, token: &str| stand.replica().run(&["check", "--canary", &url], token).await;

    for (scheme, path) in [("http", "/events"), ("ws", "/ws"), ("grpc", "/streamcut.demo.v1.Demo/Watch")] {
        let run = fly(format!("{scheme}://{}{path}", stand.envoy.port.address()), &token).await;
        assert!(run.status == 0 && run.stdout.contains("stream was cut in"), "{run:?}");
    }
    all_flow(&same_token).await;
    assert_eq!(stand.replica().metric("streamcut_records").await, 0.0);

    let round_the_proxy = format!("http://127.0.0.1:{}/events", stand.service.port);
    for (url, token, verdict) in
        [(round_the_proxy, &*token, "NOT guarded"), (stand.envoy.port.url("/events"), "rubbish", "malformed_token")]
    {
        let run = fly(url, token).await;
        assert!(run.status == 1 && run.stdout.contains(verdict), "{run:?}");
    }
}

#[tokio::test]
async fn check_tries_the_store_and_every_key_set() {
    let (plan, nobody) = (plan().await, Port::reserve());
    let replica = plan.replica("one", json!({"store": {"url": format!("redis://{}", nobody.address())}}));
    plan.provider.key_set.lock().is_down = true;

    let run = replica.run(&["check", "--json"], "").await;

    let report = run.json();
    let failed: Vec<_> = report["checks"]
        .as_array()
        .unwrap()
        .iter()
        .filter(|line| line["result"] == "failed")
        .map(|line| &line["code"])
        .collect();
    assert_eq!((run.status, json!(failed)), (1, json!(["store", "keys", "keys"])));
}
