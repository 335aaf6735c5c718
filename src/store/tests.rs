//! One suite, for both stores.

use futures_util::future::join_all;
use serde_json::json;
use streamcut_eval::eventually;

use super::*;
use crate::revocation::arbitrary::{second, session_revoked};
use crate::revocation::{Entry, Record, Revocation, Rule, Source};
use crate::settings::read_for_test;
use crate::time::{MAX_TRANSIT, Timestamp};

const BUDGET: Budget = Budget { total: 1 << 30 };
const MINUTE: Duration = Duration::from_secs(60);

macro_rules! on_both_stores {
    ($($test:ident),* $(,)?) => {
        #[cfg(feature = "real-servers")]
        mod on_redis {
            $(#[tokio::test]
            async fn $test() {
                let redis = streamcut_eval::redis::Redis::start().await;
                super::$test(&*super::open(&format!("url = '{}'", redis.url()))).await;
            })*
        }
        mod on_the_file {
            $(#[tokio::test]
            async fn $test() {
                let folder = tempfile::tempdir().unwrap();
                super::$test(&*super::open(&format!("path = {:?}", folder.path().join("db")))).await;
            })*
        }
    };
}

on_both_stores!(
    a_write_is_logged_once_and_is_in_the_snapshot,
    concurrent_writes_to_one_record_all_last,
    an_event_is_handled_once,
    only_a_member_of_this_epoch_may_write_or_renew,
    members_come_back_only_under_a_new_epoch,
    a_successor_removes_its_predecessor_unless_that_ones_streams_outlive_it,
    a_question_knows_who_was_asked_and_first_answers_stand,
    a_note_has_one_owner_until_it_expires,
    what_has_expired_goes,
    the_log_is_bounded_in_bytes,
);

fn open(settings: &str) -> Box<dyn Store> {
    read_for_test(&format!("min_retention = '3s'\n{settings}"), Settings::read).open(BUDGET).unwrap()
}

fn member(id: &str, name: &str) -> Member {
    Member {
        id: id.into(),
        name: name.into(),
        address: "here".into(),
        enforcing: true,
        lease_ms: 600_000,
        features: Vec::new(),
        ..Member::default()
    }
}

async fn join(store: &dyn Store, member: Member) -> (Box<dyn Link>, Fence, Position) {
    let (link, me) = (store.connect().await.unwrap(), member.clone());
    let Joined { epoch, head, .. } = link
        .join(&Joining { member, known_epoch: None, known_members: Vec::new(), leases_lapsed: false })
        .await
        .unwrap();
    (link, Fence { member: me, epoch }, head)
}

async fn everything(link: &dyn Link) -> Vec<Revocation> {
    let Page { records: mut all, mut next, .. } = link.snapshot(None, PAGE).await.unwrap();
    while next.is_some() {
        let page = link.snapshot(next, PAGE).await.unwrap();
        all.extend(page.records);
        next = page.next;
    }
    all.sort_by(|one, other| one.selector.cmp(&other.selector));
    all.dedup();
    all
}

fn revoking(sid: &str) -> Change {
    Change { revocations: vec![session_revoked(sid, Timestamp::MAX)], ..Change::default() }
}

fn ids(members: &[Member]) -> Vec<&str> {
    std::collections::BTreeSet::from_iter(members.iter().map(|member| &*member.id)).into_iter().collect()
}

async fn a_write_is_logged_once_and_is_in_the_snapshot(store: &dyn Store) {
    let (link, fence, head) = join(store, member("a", "a")).await;
    let revocations: Vec<_> =
        (0..PAGE + 200).map(|number| session_revoked(&format!("{number:04} \"{{é}}*\n"), Timestamp::MAX)).collect();
    let change = Change { revocations, ..Change::default() };
    link.write(&fence, &change).await.unwrap();
    link.write(&fence, &change).await.unwrap();

    assert_eq!(link.renew(&fence).await.unwrap().head, head.number + 1);
    let logged = link.follow(head.cursor).await.unwrap().remove(0);
    assert_eq!((logged.epoch, logged.position.number), (fence.epoch, head.number + 1));
    assert!(logged.message.revocations == change.revocations && everything(&*link).await == change.revocations);
}

async fn concurrent_writes_to_one_record_all_last(store: &dyn Store) {
    let write = async |number: u64| {
        let (link, fence, _) = join(store, member(&number.to_string(), &number.to_string())).await;
        let mut change = revoking("s");
        let block = Entry {
            rule: Rule::Block { until: None },
            at: second(1),
            source: Source::Transmitter(number.to_string()),
            reason: String::new(),
            id: None,
        };
        match number {
            0 => {}
            1 => change.revocations[0].selector.issuer = "two".into(),
            _ => change.revocations[0].record = Record::new(vec![block], Timestamp::MAX),
        }
        link.write(&fence, &change).await.unwrap();
    };
    join_all((0..10).rev().map(write)).await;
    let stored = everything(&*store.connect().await.unwrap()).await;
    assert_eq!(stored.iter().map(|revocation| revocation.record.entries().len()).collect::<Vec<_>>(), [9, 1]);
}

async fn an_event_is_handled_once(store: &dyn Store) {
    let (link, fence, _) = join(store, member("a", "a")).await;
    let mark = |digest: &str| EventMark { id: "sender:1".into(), digest: digest.into(), keep: MINUTE };
    assert_eq!(link.has_handled(&mark("x")).await, Ok(false));
    for (sid, digest, written) in
        [("first", "x", Written::Stored), ("again", "x", Written::Repeat), ("other", "y", Written::Stored)]
    {
        assert_eq!(link.write(&fence, &Change { event: Some(mark(digest)), ..revoking(sid) }).await, Ok(written));
        assert_eq!(link.has_handled(&mark(digest)).await, Ok(true));
    }
    assert_eq!(everything(&*link).await.len(), 2);
}

async fn only_a_member_of_this_epoch_may_write_or_renew(store: &dyn Store) {
    let (link, displaced, _) = join(store, member("old", "a")).await;
    let (_, fence, _) = join(store, member("new", "a")).await;
    let (_, departed, _) = join(store, member("departed", "b")).await;
    let (_, expired, _) = join(store, Member { lease_ms: 1, ..member("expired", "c") }).await;
    link.leave(&departed).await.unwrap();
    tokio::time::sleep(Duration::from_millis(20)).await;

    let outdated = Fence { epoch: "another".into(), ..fence.clone() };
    for (caller, error) in [
        (displaced, Error::not_a_member()),
        (departed, Error::not_a_member()),
        (expired, Error::not_a_member()),
        (outdated, Error::other_epoch()),
    ] {
        assert_eq!(link.write(&caller, &revoking("s")).await, Err(error.clone()));
        assert_eq!(link.renew(&caller).await.err(), Some(error));
    }
    assert_eq!(ids(&link.renew(&fence).await.unwrap().members.unwrap()), ["new"]);
    assert_eq!(everything(&*link).await, []);
}

async fn members_come_back_only_under_a_new_epoch(store: &dyn Store) {
    let (link, fence, _) = join(store, member("a", "a")).await;
    let rejoin = |epoch: &str| Joining {
        member: member("twin", "a"),
        known_epoch: Some(epoch.into()),
        known_members: vec![member("b", "b")],
        leases_lapsed: false,
    };
    assert_eq!(ids(&link.join(&rejoin(&fence.epoch)).await.unwrap().members.unwrap()), ["a", "twin"]);
    assert_eq!(ids(&link.join(&rejoin("before the flush")).await.unwrap().members.unwrap()), ["a", "b", "twin"]);
}

async fn a_successor_removes_its_predecessor_unless_that_ones_streams_outlive_it(store: &dyn Store) {
    join(store, member("holder", "a")).await;
    let (link, ..) = join(store, Member { watching: true, ..member("watcher", "a") }).await;
    let succeed = async |id| {
        let joining =
            Joining { member: member(id, "a"), known_epoch: None, known_members: Vec::new(), leases_lapsed: false };
        let members = link.join(&joining).await.unwrap().members.unwrap();
        assert_eq!(ids(&members), [id, "watcher"]);
        members.iter().find_map(|member| member.gone_at).unwrap()
    };

    let earliest = Timestamp::now() + (MAX_TRANSIT - Duration::from_secs(1));
    let gone_at = succeed("second").await;

    assert!((earliest..=Timestamp::now() + MAX_TRANSIT + Duration::from_secs(1)).contains(&gone_at));
    assert_eq!(succeed("third").await, gone_at);
}

async fn a_question_knows_who_was_asked_and_first_answers_stand(store: &dyn Store) {
    let (link, fence, _) = join(store, member("a", "a")).await;
    link.answer("q", "a", "too early", Lane::Bulk).await.unwrap();
    assert!(link.poll("q", Lane::Urgent).await.unwrap().is_none());
    link.write(
        &fence,
        &Change { id: Some("q".into()), question: Some((json!({"ask": 1}), MINUTE)), ..Change::default() },
    )
    .await
    .unwrap();
    join(store, member("b", "b")).await;
    link.answer("q", "a", "first", Lane::Bulk).await.unwrap();
    link.answer("q", "a", "second", Lane::Bulk).await.unwrap();

    let Poll { question, asked, answers, present } = link.poll("q", Lane::Urgent).await.unwrap().unwrap();
    assert_eq!(
        (question, ids(&asked), ids(&present.unwrap()), &*answers["a"]),
        (json!({"ask": 1}), vec!["a"], vec!["a", "b"], "first")
    );
}

async fn a_note_has_one_owner_until_it_expires(store: &dyn Store) {
    let link = store.connect().await.unwrap();
    assert_eq!(link.claim_note("lease", "a", MINUTE).await, Ok(true));
    assert_eq!(link.claim_note("lease", "b", MINUTE).await, Ok(false));
    assert_eq!(link.claim_note("lease", "a", Duration::from_millis(50)).await, Ok(true));
    eventually("it is free", async || link.claim_note("lease", "b", MINUTE).await == Ok(true)).await;
    assert_eq!(link.note("lease").await, Ok(Some("b".into())));
}

async fn what_has_expired_goes(store: &dyn Store) {
    let (link, fence, _) = join(store, member("a", "a")).await;
    let soon = Timestamp::now() + Duration::from_secs(1);
    let revocations = vec![session_revoked("brief", soon), session_revoked("lasting", soon)];
    link.write(&fence, &Change { revocations, ..Change::default() }).await.unwrap();
    link.write(&fence, &revoking("lasting")).await.unwrap();
    let is_tidy = async || {
        link.tidy().await.unwrap();
        let Renewal { head, floor, .. } = link.renew(&fence).await.unwrap();
        floor == head && everything(&*link).await == revoking("lasting").revocations
    };
    eventually("only the lasting record is left", is_tidy).await;
}

async fn the_log_is_bounded_in_bytes(store: &dyn Store) {
    let (link, fence, head) = join(store, member("a", "a")).await;
    let mut change = Change { id: Some("large".into()), ..revoking("s") };
    change.revocations[0].selector.issuer = "i".repeat(1 << 20);
    for _ in 0..40 {
        link.write(&fence, &change).await.unwrap();
    }
    let Renewal { head: last, floor, .. } = link.renew(&fence).await.unwrap();
    assert!(last == head.number + 40 && (8..=32).contains(&(last - floor)), "{floor} to {last}");
}

/// Builds the file from the format's own definition, so that a change to it fails here.
#[tokio::test]
async fn a_file_of_format_1_opens_and_a_newer_one_is_refused() {
    let folder = tempfile::tempdir().unwrap();
    let make = |format: u64| {
        let path = folder.path().join(format.to_string());
        let database = redb::Database::create(&path).unwrap();
        let transaction = database.begin_write().unwrap();
        transaction
            .open_table(redb::TableDefinition::<&str, u64>::new("meta"))
            .unwrap()
            .insert("format", format)
            .unwrap();
        let record = r#"{"issuer":"one","claim":"sid","value":"s","keep_until":253402300799000,
            "entries":[{"rule":"whole","at":1000,"source":"published","reason":""}]}"#;
        let items = redb::TableDefinition::<&str, (u64, &str)>::new("items");
        transaction.open_table(items).unwrap().insert(r#"deny:["one","sid","s"]"#, (u64::MAX, record)).unwrap();
        transaction.commit().unwrap();
        read_for_test(&format!("path = {path:?}"), Settings::read)
    };
    assert_eq!(everything(&*make(1).open(BUDGET).unwrap().connect().await.unwrap()).await, revoking("s").revocations);
    assert!(make(2).open(BUDGET).err().unwrap().to_string().contains("holds data of format 2"));
}
