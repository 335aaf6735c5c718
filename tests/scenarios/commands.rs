//! The operator's commands, at three in the morning.

use crate::prelude::*;

#[tokio::test]
async fn an_incident_from_looking_to_unblocking() {
    let stand = stand().await;
    let token = stand.provider.sign_in("alice").token;
    let (feed, _bob) = (stand.client.open(SSE, &token).await, feed_of(&stand, "a-much-longer-name").await);
    let explain = || stand.replica().run(&["explain"], &token);

    let table = run(&stand, "streams").await.stdout;
    let columns: Vec<_> = table.lines().map(|line| line.find("PATH").or(line.find("/events"))).collect();
    assert_eq!(columns, [columns[0]; 3], "{table}");
    assert_has(run(&stand, "revoke --sub alice --dry-run").await.stdout, "1 stream would be cut");
    assert_eq!(explain().await.status, 0);
    feed.flows().await;

    let revoked = run(&stand, "revoke --sub alice --block --for 12h --reason stolen").await;
    assert_eq!((revoked.status, &*revoked.stderr), (0, ""));
    assert_has(&revoked.stdout, "Complete: 1 stream cut, confirmed by 1 replica");
    feed.ends().await;
    assert_has(
        run(&stand, revoked.stdout.split("streamcut ").last().unwrap().trim()).await.stdout,
        "Complete: 1 stream cut",
    );
    let explained = explain().await;
    assert_eq!(explained.status, 1);
    for part in ["Refused, revoked", "operator on-call", "stolen", "block ends", "kept until"] {
        assert_has(&explained.stdout, part);
    }
    assert_eq!(run(&stand, "revocations --sub alice --json").await.json()["items"][0]["blocked"], true);

    assert_eq!(run(&stand, "unblock --sub alice").await.status, 0);
    assert_eq!(run(&stand, "revocations --sub alice --json").await.json()["items"][0]["blocked"], false);
    assert_has(run(&stand, "unblock --sub alice").await.stderr, "no block was in force");
}

#[tokio::test]
async fn a_wide_revocation_asks_first() {
    let stand = plan().await.in_mode("headers").start().await;
    let token = stand.provider.sign_in("alice").token;
    let streams =
        join_all((0..101).map(|_| async { stand.client.try_open(Kind::Grpc, &token, 0).await.unwrap() })).await;
    for line in ["revoke --sub alice", "revoke --all", "revoke --kid unused"] {
        let refused = run(&stand, line).await;
        assert_eq!(refused.status, 2);
        assert_has(refused.stderr, "add --yes");
    }
    let at_a_terminal = async |answer: &str| {
        let mut command = stand.replica().command("python3");
        command
            .args(["-c", "import pty, sys; pty.spawn(sys.argv[1:])", STREAMCUT, "revoke", "--sub", "alice"])
            .env("TERM", "xterm")
            .env("NO_COLOR", answer.strip_prefix("no").unwrap_or(""));
        Run::of(command, answer).await.stdout
    };

    let declined = at_a_terminal("no!\n").await;
    assert!(
        declined.contains("this cuts 101 streams")
            && declined.contains("nothing was revoked")
            && !declined.contains('\x1b'),
        "{declined}"
    );
    assert!(streams.iter().all(Stream::is_open));
    assert_has(at_a_terminal("yes\n").await, "\x1b[33mwarning");
    all_end(&streams).await;
}

#[tokio::test]
async fn a_revocation_that_may_miss_or_not_last_is_warned_of() {
    let stand = plan().await.with_issuer(json!({"claims": {"tenant": "tid"}})).start().await;
    let with_auth_time = stand.provider.sign_in_with("bob", json!({"auth_time": now_seconds()})).token;
    let _feeds = [feed_of(&stand, "alice").await, stand.client.open(SSE, &with_auth_time).await];

    assert_has(run(&stand, "revoke --claim tenant=acme").await.stderr, "no token seen so far has had claim:tenant");
    assert_has(run(&stand, "revoke --sub alice").await.stderr, "use --block");
    assert_eq!(run(&stand, "revoke --sub bob").await.stderr, "");
}

#[tokio::test]
async fn each_slip_gets_its_cause_and_its_exit_status() {
    let (stand, nobody) = (stand().await, Port::reserve());
    for (line, status, cause) in [
        ("revoke --reason none", 2, "nobody was named"),
        ("revoke --sub=", 2, "the sub is empty"),
        ("revoke --claim team=a", 2, "is not configured"),
        ("withdraw 123", 1, "32 hexadecimal digits"),
        ("explain", 2, "standard input is empty"),
        ("receipt unknown", 1, "no such receipt"),
        ("streams --admin localhost:9003", 2, "http://"),
        (&format!("streams --admin {}", nobody.url("")), 1, "cannot reach"),
        (&format!("streams --admin {}", stand.replica().metrics.url("")), 1, "not as streamcut does"),
    ] {
        let run = run(&stand, line).await;
        assert_eq!((run.status, run.stderr.lines().count(), &*run.stdout), (status, 1, ""), "{run:?}");
        assert_has(run.stderr, cause);
    }
    for (line, cause) in [
        ("revoke --sub a --sid b", "cannot be used with"),
        ("revoke --sub a --each sub file", "cannot be used with"),
        ("revoke --sub a --block --for soon", "not a duration"),
        ("revoke --sub a --for 1h", "--block"),
        ("envoy-config --address nowhere", "HOST:PORT"),
    ] {
        let run = run(&stand, line).await;
        assert_eq!((run.status, &*run.stdout), (2, ""), "{run:?}");
        assert_has(run.stderr, cause);
    }
    assert_has(run(&stand, "revoke --help").await.stdout, "Examples:");
    assert_has(run(&stand, "completions bash").await.stdout, "--dry-run");
}

#[tokio::test]
async fn control_characters_reach_no_terminal_and_split_no_line() {
    let stand = stand().await;
    let hostile = "a\x1b[2J\n\u{9b}\u{202e}z";
    let token = stand.provider.sign_in(hostile).token;
    let _feed = stand.client.open(SSE, &token).await;
    let mut output = String::new();
    for arguments in [
        &["streams"][..],
        &["streams", "--json"],
        &["revoke", "--sub", hostile, "--reason", hostile],
        &["revocations"],
        &["explain"],
        &[hostile],
    ] {
        let run = stand.replica().run(arguments, &token).await;
        output += &(run.stdout + &run.stderr);
    }
    assert_eq!(stand.replica().audited("cut", 1).await[0]["stream"]["sub"], hostile);
    let logs = stand.replica().process.read("stdout") + &stand.replica().process.read("stderr");
    assert!(logs.lines().all(|line| serde_json::from_str::<Value>(line).is_ok()), "{logs}");
    assert!(!(output.clone() + &logs).contains(['\x1b', '\u{9b}', '\u{202e}']), "{output}");
    assert_has(output, "a\\u001b[2J\\u000a");
}
