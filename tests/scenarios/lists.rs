//! `revoke --each`: many values, one receipt.

use crate::prelude::*;

fn many(count: usize) -> String {
    (0..count).map(|number| format!("user-{number:04}\n")).collect()
}

#[tokio::test]
async fn a_list_of_several_parts_has_one_receipt_and_is_withdrawn_as_one() {
    let (stand, _redis) = fleet_of_two().await;
    let tokens = ["user-0000", "user-0700", "user-1199"].map(|sub| stand.provider.sign_in(sub).token);
    let mut feeds = Vec::new();
    for token in &tokens {
        feeds.extend(feeds_on_every_replica(&stand, token).await);
    }
    let bystander = feed_of(&stand, "user-1200").await;
    let saved = format!("\u{feff} user-0700 \n\n{}", many(1200)).replace('\n', "\r\n");
    stand.replica().process.write("leavers.txt", saved);
    let wanted =
        json!({"complete": true, "values": 1200, "values_unseen": 1197, "streams_cut": 6, "replicas_confirmed": 2});

    assert_fields(&run(&stand, "revoke --each sub leavers.txt --dry-run --json").await.json(), wanted.clone());
    all_flow(&feeds).await;
    let receipt = run(&stand, "revoke --each sub leavers.txt --block --json").await.json();

    assert_fields(&receipt, wanted.clone());
    assert_has(&receipt["warnings"], "1197 of the 1200 values lately, such as \\\"user-0001\\\"");
    all_end(&feeds).await;
    bystander.flows().await;
    let id = receipt["id"].as_str().unwrap();
    let again = stand.replicas[1].get(&format!("/v1/revocations/{id}")).await.body;
    assert_fields(&again, wanted);
    assert_eq!([&again["replicas"][0]["streams_cut"], &again["replicas"][1]["streams_cut"]], [3, 3]);
    assert!(stand.replica().audited("revocation", 1200).await.iter().all(|line| line["id"] == id));
    assert!(stand.replicas[1].audited("cut", 3).await.iter().all(|line| line["id"] == id));

    assert_eq!(stand.replicas[1].run(&["withdraw", id], "").await.status, 0);
    for token in &tokens {
        assert_eq!(stand.client.knock(token).await, "admitted");
    }
}

#[tokio::test]
async fn a_list_is_incomplete_while_a_replica_or_a_part_is_missing() {
    let redis = Redis::start().await;
    let stand =
        plan().await.with_fleet(2, &redis.url()).with(json!({"admin": {"receipt_timeout": "300ms"}})).start().await;
    stand.replicas[1].process.signal(Signal::STOP);
    let revoked = stand.replica().run(&["revoke", "--each", "sid", "-", "--yes", "--json"], &many(600)).await;
    assert_eq!(revoked.status, 1);
    assert_has(&revoked.json()["replicas_unconfirmed"], "replica-1");
    let id = revoked.json()["id"].as_str().unwrap().to_owned();
    let ask = async || run(&stand, &format!("receipt {id}")).await;

    stand.replicas[1].process.signal(Signal::CONT);
    eventually("it completes", async || ask().await.status == 0).await;
    redis.run(&["DEL", &format!("streamcut:answers:{id}.1")]).await;
    assert_has(ask().await.stdout, "INCOMPLETE");
    assert_has(ask().await.stderr, "lacks a part of this list");
}

#[tokio::test]
async fn a_heading_several_columns_or_too_many_values_revoke_nothing() {
    let stand = plan()
        .await
        .with(json!({"limits": {"records": 800}}))
        .with_issuer(json!({"claims": {"team": "team"}}))
        .start()
        .await;
    let feed =
        stand.client.open(SSE, &stand.provider.sign_in_with("alice", json!({"team": "Night shift"})).token).await;
    for (claim, text, status, cause) in [
        ("email", "Email\r\nalice@example.com\r\n", 2, r#"line 1, "Email", looks like a heading"#),
        ("sub", "alice\n\nbob,Bob\n", 2, r#"line 3, "bob,Bob", has several columns"#),
        ("sub", "\n", 2, "it has no value"),
        ("tenant", "acme\n", 2, "is not configured"),
        ("kid", "k1\n", 2, "takes no list"),
        ("sub", &format!("alice\n{}", many(800)), 1, "limits.records, and nothing was done"),
    ] {
        let refused = stand.replica().run(&["revoke", "--each", claim, "-"], text).await;
        assert_eq!(refused.status, status, "{refused:?}");
        assert_has(refused.stderr, cause);
    }
    assert_has(run(&stand, "revoke --each sub absent.txt").await.stderr, "cannot read absent.txt");
    let blank = stand.replica().post("/v1/revocations/each", json!({"claim": "sub", "values": ["alice", " "]})).await;
    assert_has(blank.body, "values[1]: the sub is empty");
    assert_eq!(stand.replica().metric("streamcut_records").await, 0.0);
    feed.flows().await;

    assert_has(
        stand.replica().run(&["revoke", "--each", "team", "-"], "Night shift\nDay shift").await.stdout,
        "2 values, 1 stream cut",
    );
    feed.ends().await;
}

#[tokio::test]
async fn a_list_that_is_withdrawn_midway_stops_and_leaves_nothing_in_force() {
    let redis = Redis::start().await;
    let (relay, plan) = (Relay::to(&redis.port).await, plan().await);
    let on = |name, port: &Port| plan.replica(name, json!({"store": {"url": format!("redis://{}", port.address())}}));
    let [mut slow, mut quick] = [on("slow", &relay.port), on("quick", &redis.port)];
    tokio::join!(slow.start(), quick.start());
    relay.set(Link::Delayed(Duration::from_millis(30)));
    let first_id = async || quick.get("/v1/revocations?limit=1").await.body["items"][0]["rules"][0]["id"].clone();
    let undo = async {
        eventually("a part is stored", async || first_id().await.is_string()).await;
        quick.run(&["withdraw", first_id().await.as_str().unwrap()], "").await
    };

    let values = many(100_000);
    let (revoked, _) = tokio::join!(slow.run(&["revoke", "--each", "sub", "-", "--yes"], &values), undo);

    assert_has(revoked.stderr, "withdrawn while it was being stored");
    assert_has(quick.run(&["revocations"], "").await.stdout, "No revocation is in force");
}
