//! Finding the right person, when a subject is a UUID.

use crate::prelude::*;

#[tokio::test]
async fn listings_show_who_it_is_and_are_searched_by_a_part_of_any_claim() {
    let redis = Redis::start().await;
    let stand = plan().await.with_fleet(2, &redis.url()).with_issuer(json!({"claims": {"team": "team"}})).start().await;
    let _alices = feeds_on_every_replica(&stand, &alices_token(&stand)).await;
    let zoe = stand.provider.sign_in_with("7", json!({"email": null, "name": "Zoë Q", "team": ["Night-shift"]})).token;
    let _others = [stand.client.open(SSE, &zoe).await, feed_of(&stand, "bob").await];

    let table = run(&stand, "streams").await.stdout;
    assert!(table.contains("a.liddell@example.com") && table.contains("Zoë Q"), "{table}");
    for (part, subs) in
        [("LIDD", &[ALICE; 2][..]), ("9b7a-4c", &[ALICE; 2]), ("ZOË", &["7"]), ("t-sh", &["7"]), ("nobody", &[])]
    {
        let page = run(&stand, &format!("streams --json --search {part}")).await.json();
        assert_eq!(Vec::from_iter(page["items"].as_array().unwrap().iter().map(|item| &item["sub"])), subs, "{part}");
    }

    stand.replica().revoke(json!({"sub": ALICE, "reason": "laptop stolen"})).await;
    stand.replica().revoke(json!({"sub": "bob"})).await;
    for part in ["liddell", "LAPTOP", "9b7a-4c"] {
        let table = run(&stand, &format!("revocations --search {part}")).await.stdout;
        assert!(table.lines().count() == 2 && table.contains("a.liddell@example.com"), "{part}: {table}");
    }
}

#[tokio::test]
async fn a_value_that_nobody_has_is_called_so_with_near_matches() {
    let (stand, _redis) = fleet_of_two().await;
    let feeds = feeds_on_every_replica(&stand, &alices_token(&stand)).await;
    let _bob = feed_of(&stand, "bob").await;

    let slip = run(&stand, "revoke --sub alice --block --yes").await;
    assert_has(slip.stdout, "NOT SEEN");
    assert_has(&slip.stderr, r#"no replica has seen sub "alice" lately"#);
    assert_has(&slip.stderr, &format!(r#"did you mean sub "{ALICE}" ("a.liddell@example.com", 2 open)?"#));
    assert_has(run(&stand, "streams --sub alice").await.stderr, ALICE);
    let counted = run(&stand, "revoke --email a.lidell@example.com --dry-run --json").await.json();
    assert_fields(
        &counted["near_matches"][0],
        json!({"claim": "email", "value": "a.liddell@example.com", "streams": 2}),
    );
    assert_fields(
        &stand.replica().revoke(json!({"sub": "zebedee"})).await,
        json!({"values_unseen": 1, "near_matches": []}),
    );
    all_flow(&feeds).await;

    drop(feeds);
    eventually("hers are closed", async || run(&stand, "streams --search alice").await.stdout.contains("No open"))
        .await;
    let in_time = run(&stand, &format!("revoke --sub {ALICE} --block")).await;
    assert!(in_time.stderr.is_empty() && !in_time.stdout.contains("NOT SEEN"), "{in_time:?}");
    assert_has(
        run(&stand, "revoke --sub Alice").await.stderr,
        &format!(r#""{ALICE}" ("a.liddell@example.com", 0 open)"#),
    );
}

#[tokio::test]
async fn people_are_paged_once_each_with_their_streams_on_all_replicas() {
    let (stand, _redis) = fleet_of_two().await;
    stand.envoy.sees_healthy(2).await;
    let expected = Vec::from_iter((0..7).map(|number| (format!("user-{number}"), 1 + number % 3)));
    let opening = expected.iter().flat_map(|(sub, streams)| (0..*streams).map(|_| feed_of(&stand, sub)));
    let _feeds = join_all(opening).await;

    let (mut found, mut next) = (Vec::new(), String::new());
    for replica in stand.replicas.iter().cycle() {
        let page = replica.get(&format!("/v1/people?limit=2{next}")).await.body;
        assert_fields(&page, json!({"streams": 13, "complete": true}));
        let people = page["items"].as_array().unwrap().iter();
        found.extend(people.map(|one| (one["value"].as_str().unwrap().to_owned(), one["streams"].as_u64().unwrap())));
        let Some(cursor) = page["next"].as_str() else { break };
        next = format!("&next={cursor}");
    }
    assert_eq!(found, expected);
}

#[tokio::test]
async fn a_search_names_the_old_member_that_cannot_make_it() {
    let redis = Redis::start().await;
    let stand = plan().await.with_fleet(1, &redis.url()).start().await;
    add_old_member(&redis, &stand).await;
    let searched = run(&stand, "streams --search alice").await;
    assert_eq!((searched.status, &*searched.stdout), (1, ""));
    assert_has(searched.stderr, "old did not answer");
}
