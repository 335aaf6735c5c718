//! The embedded file, when things go wrong.

use crate::prelude::*;

async fn is_listed(replica: &Replica, sid: &str) -> bool {
    replica.get(&format!("/v1/revocations?sid={sid}")).await.body["items"][0]["value"] == sid
}

#[tokio::test]
async fn everything_acknowledged_survives_kill_9() {
    let plan = plan().await;
    let (mut replica, mut acknowledged) = (plan.replica("one", json!({})), Vec::new());
    // The first of these land while the file is being created.
    for millis in [2, 5, 9, 14, 20, 30] {
        replica.process.start();
        sleep(Duration::from_millis(millis)).await;
    }
    for round in 0..8 {
        replica.start().await;
        replica.revoke(json!({"sid": format!("s-{round}")})).await;
        acknowledged.push(format!("s-{round}"));
        let write = async |writer: u32| {
            let mut stored = Vec::new();
            loop {
                let sid = format!("s-{round}-{writer}-{}", stored.len());
                if replica.post("/v1/revocations", json!({"sid": sid})).await.body["stored"] != true {
                    return stored;
                }
                stored.push(sid);
            }
        };
        let kill = async {
            sleep(Duration::from_millis(20 + round * 17)).await;
            replica.process.signal(Signal::KILL);
        };
        acknowledged.extend(tokio::join!(join_all((0..4).map(write)), kill).0.concat());
    }
    replica.start().await;
    for sid in &acknowledged {
        assert!(is_listed(&replica, sid).await, "{sid} was lost");
    }
}

#[tokio::test]
async fn a_second_process_and_a_damaged_file_each_get_a_clear_error() {
    let plan = plan().await;
    let mut first = plan.replica("first", json!({}));
    first.start().await;
    first.revoke(json!({"sub": "a-name-to-find-in-the-file"})).await;
    let path = first.process.folder.path().join("streamcut.db");
    let second = plan.replica("second", json!({"store": {"path": path}}));
    let refusal = async || {
        let run = second.run(&["serve"], "").await;
        assert_eq!((run.status, run.stderr.lines().count()), (1, 1), "{run:?}");
        run.stderr
    };
    assert_has(refusal().await, "is in use by another process");
    first.process.kill();

    let sound = std::fs::read(&path).unwrap();
    let mut flipped = sound.clone();
    (0..sound.len() - 6).filter(|&at| sound[at..].starts_with(b"a-name")).for_each(|at| flipped[at] ^= 1);
    for damaged in [flipped, sound[..sound.len() / 3].to_vec(), b"not a database".to_vec(), Vec::new()] {
        std::fs::write(&path, &damaged).unwrap();
        assert_has(refusal().await, "is damaged");
    }
}

#[tokio::test]
async fn a_full_disk_acknowledges_nothing_and_loses_nothing() {
    let plan = plan().await;
    let mut replica = plan.replica("one", json!({"log": {"level": "error", "audit_path": "/dev/null"}}));
    replica.start().await;
    replica.revoke(json!({"sid": "before"})).await;
    replica.process.kill();
    // A limit on the size of files fails a write just as a full disk does.
    let mut limited = replica.command("sh");
    limited.args(["-c", "trap '' XFSZ; exec \"$0\" serve", STREAMCUT]).kill_on_drop(true);
    let mut child = limited.spawn().unwrap();
    eventually("it is ready", async || replica.is_ready().await).await;
    let id = child.id().unwrap() as i32;
    let limit = |bytes| rlimit::prlimit(id, rlimit::Resource::FSIZE, Some((bytes, rlimit::INFINITY)), None).unwrap();

    limit(1);
    let refused = replica.post("/v1/revocations", json!({"sid": "during"})).await;
    assert_eq!(refused.status, 503);
    assert_has(refused.body, "cannot write streamcut.db");

    limit(rlimit::INFINITY);
    replica.reaches("streamcut_store_pending_writes", 0.0).await;
    child.kill().await.unwrap();
    replica.start().await;
    assert!(is_listed(&replica, "before").await && is_listed(&replica, "during").await);
}
