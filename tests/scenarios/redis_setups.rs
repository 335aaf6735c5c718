//! Redis as people run it.

use crate::certificates::Certificates;
use crate::prelude::*;

/// Goes through everything that a fleet asks of its store.
async fn exercise(stand: &mut Stand, publisher: &Redis, channel: &str) {
    let [alice, bob, carol] = [(); 3].map(|()| stand.provider.sign_in(&streamcut_eval::random_id()));
    let mut feeds = Vec::new();
    for user in [&alice, &bob, &carol] {
        feeds.extend(feeds_on_every_replica(stand, &user.token).await);
    }
    assert_eq!(stand.replica().get("/v1/streams").await.body["items"].as_array().unwrap().len(), 6);
    stand.replica().revoke(json!({"sid": alice.sid, "block": true})).await;
    assert_eq!(stand.replica().revoke(json!({"sid": alice.sid})).await["replicas_confirmed"], 2);
    let set = stand.provider.session_revoked(&bob.sub, None);
    assert_eq!([stand.replica().push(&set).await.status, stand.replica().push(&set).await.status], [202; 2]);
    publisher.run(&["PUBLISH", channel, &json!({"event_type": "risk-deny", "sub": carol.sub}).to_string()]).await;
    all_end(&feeds).await;

    stand.replicas[1].process.signal(Signal::INT);
    assert!(stand.replicas[1].process.exited().await.success());
    stand.replicas[1].start().await;
    assert_eq!(stand.replicas[1].verdict_on(&alice.token).await, "revoked");
    assert_eq!(stand.replica().run(&["check"], "").await.status, 0);
}

async fn replica_of(primary: &Redis) -> Redis {
    let replica = Redis::with(&format!("replicaof 127.0.0.1 {}", primary.port.number)).await;
    eventually("it replicates", async || replica.info_has("master_link_status:up").await).await;
    replica
}

#[tokio::test]
async fn valkey() {
    let valkey = Redis::of("valkey-server", &[], Port::reserve(), "").await;
    exercise(&mut plan().await.with_fleet(2, &valkey.url()).start().await, &valkey, "auth_events").await;
}

#[tokio::test]
async fn the_manuals_least_acl_is_enough() {
    let (redis, password) = (Redis::start().await, "a-password-for-this-test");
    let manual = std::fs::read_to_string(in_checkout("docs/redis.md")).unwrap();
    let rule =
        manual.lines().find(|line| line.starts_with("ACL SETUSER streamcut ")).unwrap().replace("PASSWORD", password);
    redis.run(&rule.split_whitespace().collect::<Vec<_>>()).await;
    let polling = json!({"stream": {"token": streamcut_eval::provider::MANAGEMENT_TOKEN}});
    let login = json!({"store": {"username": "streamcut", "password": password}});
    let mut stand = plan().await.with_fleet(2, &redis.url()).with(login).with_transmitter(polling).start().await;

    exercise(&mut stand, &redis, "auth_events").await;

    let is_verified = |replica: &Replica| replica.process.read("stderr").contains("stream is healthy");
    eventually("notes work too", async || stand.replicas.iter().any(is_verified)).await;
    assert_eq!(redis.call::<redis::Value>(&["ACL", "LOG"]).await, redis::Value::Array(Vec::new()));

    stand.replicas[0].settings["store"]["password"] = "the-wrong-password".into();
    stand.replica().save();
    let run = stand.replica().run(&["check"], "").await;
    assert!(
        run.status == 1 && run.stdout.contains("WRONGPASS") && !run.stdout.contains("the-wrong-password"),
        "{run:?}"
    );
}

#[tokio::test]
async fn tls_with_client_certificates() {
    let (certificates, port) = (Certificates::new(), Port::reserve());
    let [ca, cert, key] = certificates.paths();
    let redis = Redis::with(&format!(
        "tls-port {}\ntls-ca-cert-file {ca}\ntls-cert-file {cert}\ntls-key-file {key}",
        port.number
    ))
    .await;
    let files = json!({"store": {"ca_file": ca, "cert_file": cert, "key_file": key}});
    let mut stand = plan().await.with_fleet(2, &format!("rediss://{}/3", port.address())).with(files).start().await;

    exercise(&mut stand, &redis, "auth_events").await;

    assert!(redis.info_has("db3:keys").await);
    certificates.replace();
    assert_eq!(stand.replica().run(&["check"], "").await.status, 1, "a server of another authority should be refused");
}

#[tokio::test]
async fn sentinel_fails_over_to_a_replica_that_was_behind() {
    let mut primary = Redis::start().await;
    let relay = Relay::to(&primary.port).await;
    let standby = replica_of(&primary).await;
    let (sentinel, dead) = (Redis::sentinel(&primary.port).await, Port::reserve());
    eventually("Sentinel knows the standby", async || sentinel.info_has("slaves=1").await).await;
    let store = json!({"store": {"sentinel_master": "main", "other_nodes": [sentinel.port.address()]}});
    let mut stand = plan().await.with_fleet(2, &format!("redis://{}", dead.address())).with(store).start().await;
    let bystanders = feeds_on_every_replica(&stand, &stand.provider.sign_in("bystander").token).await;

    relay.set(Link::Cut);
    standby.run(&["REPLICAOF", "127.0.0.1", &relay.port.number.to_string()]).await;
    stand.replica().revoke(json!({"sub": "missed"})).await;
    assert!(!standby.has("deny:sub:missed").await);
    primary.process.kill();

    eventually("the new primary has it", async || standby.has("deny:sub:missed").await).await;
    all_flow(&bystanders).await;
    drop(bystanders);
    for replica in &stand.replicas {
        replica.reaches("streamcut_store_synchronised", 1.0).await;
    }
    exercise(&mut stand, &standby, "auth_events").await;
}

#[tokio::test]
async fn a_primary_that_has_become_a_replica_loses_no_call() {
    let old = Redis::start().await;
    let new = replica_of(&old).await;
    let stand = plan()
        .await
        .with_fleet(2, &old.url())
        .with(json!({"store": {"other_nodes": [new.port.address()]}}))
        .start()
        .await;

    new.run(&["REPLICAOF", "NO", "ONE"]).await;
    old.run(&["REPLICAOF", "127.0.0.1", &new.port.number.to_string()]).await;

    assert_eq!(stand.replica().revoke(json!({"sub": "alice"})).await["replicas_confirmed"], 2);
    assert!(new.has("deny:sub:alice").await);
}

#[tokio::test]
async fn cluster() {
    let buses = [(); 3].map(|()| Port::reserve());
    let settings = buses.each_ref().map(|bus| format!("cluster-enabled yes\ncluster-port {}", bus.number));
    let nodes = join_all(settings.iter().map(|settings| Redis::with(settings))).await;
    // The prefix's slot is the last node's, and the URL names the first.
    let slot: u32 = nodes[0].call(&["CLUSTER", "KEYSLOT", "{streamcut}:"]).await;
    for (node, (first, last)) in nodes.iter().zip([(0, slot - 1), (slot + 1, 16_383), (slot, slot)]) {
        node.run(&["CLUSTER", "ADDSLOTSRANGE", &first.to_string(), &last.to_string()]).await;
        node.run(&["CLUSTER", "MEET", "127.0.0.1", &nodes[0].port.number.to_string(), &buses[0].number.to_string()])
            .await;
    }
    for node in &nodes {
        eventually("the cluster forms", async || {
            node.call::<String>(&["CLUSTER", "INFO"]).await.contains("cluster_state:ok")
        })
        .await;
    }
    let plan = plan().await.with_fleet(2, &nodes[0].url());
    assert_has(
        plan.replica("untagged", json!({})).run(&["serve"], "").await.stderr,
        "needs a hash tag in store.prefix",
    );

    exercise(
        &mut plan.with(json!({"store": {"prefix": "{streamcut}:"}})).start().await,
        &nodes[1],
        "{streamcut}:auth_events",
    )
    .await;

    assert!(nodes[2].has("{streamcut}:streamcut:meta").await);
}

#[tokio::test]
async fn an_eviction_policy_is_warned_of_without_config() {
    let redis = Redis::with("maxmemory 100mb\nmaxmemory-policy volatile-lru\nrename-command CONFIG \"\"").await;
    let mut replica = plan().await.with_fleet(1, &redis.url()).replica("one", json!({}));
    replica.start().await;
    replica.logs("may evict revocations under maxmemory-policy volatile-lru").await;
}

#[tokio::test]
async fn a_full_redis_acknowledges_nothing_and_ends_no_stream() {
    let redis = Redis::start().await;
    let stand = plan().await.with_fleet(1, &redis.url()).with(json!({"store": {"max_staleness": "5s"}})).start().await;
    let feed = feed_of(&stand, "bob").await;
    redis.run(&["CONFIG", "SET", "maxmemory", "1"]).await;

    let refused = stand.replica().post("/v1/revocations", json!({"sub": "alice"})).await;
    assert_eq!(refused.status, 503);
    assert_has(refused.body, "Redis takes no writes");
    sleep(Duration::from_secs(4)).await;
    feed.flows().await;

    redis.run(&["CONFIG", "SET", "maxmemory", "0"]).await;
    eventually("it is stored", async || redis.has("deny:sub:alice").await).await;
}
