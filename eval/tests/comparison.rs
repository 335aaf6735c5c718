//! A short run of `make eval`, without the rivals that take minutes to build.

use std::path::Path;
use std::process::Command;

use serde_json::Value;

#[test]
fn each_approach_is_told_of_the_sign_out_and_only_some_end_the_stream() {
    let eval = Path::new(env!("CARGO_BIN_EXE_streamcut-eval"));
    let (streamcut, out) = (eval.with_file_name("streamcut"), tempfile::tempdir().unwrap());
    let run = Command::new(eval)
        .arg("compare")
        .arg(streamcut)
        .args(["--only", "streamcut-messages,streamcut-headers,istio-custom,check-each-message"])
        // Long enough that a busy machine changes no outcome.
        .args(["--repeats", "1", "--window", "10s", "--out"])
        .arg(out.path())
        .output()
        .unwrap();
    assert!(run.status.success(), "{}", String::from_utf8_lossy(&run.stderr));

    let read = |name| std::fs::read_to_string(out.path().join(name)).unwrap();
    let trials: Vec<Value> = serde_json::from_str(&read("trials.json")).unwrap();
    assert_eq!((trials.len(), read("trials.csv").lines().count()), (12, 13));
    for trial in trials {
        assert_eq!(trial["latency_ms"].is_null(), trial["approach"] == "istio-custom", "{trial}");
        assert!(trial["next_request_refused"] == true && trial["bystanders_ended"] == 0, "{trial}");
    }
    assert!(read("tables.md").contains("| Istio CUSTOM's filters | 10 | not cut | not cut |"));
    assert!(read("risk-10ms.svg").contains("; not cut"));
}
