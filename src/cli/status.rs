//! The command that says whether everything is guarded now.

use std::time::Duration;

use serde_json::Value;

use super::api::Api;
use super::arguments::Connection;
use super::output::{count, items, joined, say, say_json, table, text, verdict};
use super::{Failure, Outcome};
use crate::time::Timestamp;

pub async fn run(connection: Connection) -> Outcome {
    let status = Api::new(&connection)?.get("/v1/status", &[]).await?;
    if connection.json {
        say_json(&status)
    } else {
        show(&status)
    }
    Failure::unless(status["verdict"] == "guarded" || status["verdict"] == "idle")
}

fn show(status: &Value) {
    say(match status["verdict"].as_str() {
        Some("guarded") => "Guarded: every replica is current and enforcing.",
        Some("idle") => "Idle: nothing is wrong, but no replica has admitted a request from Envoy yet.",
        _ => "AT RISK: a stream may not be cut when it should be.",
    });
    for problem in items(&status["problems"]) {
        let word = if problem["severity"] == "warning" { "warning" } else { "error" };
        let replicas = joined(&problem["replicas"]).unwrap_or_default();
        verdict(word, &format!("{}, on {replicas}: {}", text(&problem["about"]), text(&problem["what"])));
        say(format!("        {}", text(&problem["next_step"])));
    }
    say("");
    table(
        ["REPLICA", "RELEASE", "STATE", "STREAMS", "CUT", "RECORDS", "ADDRESS"],
        items(&status["replicas"]).map(replica),
    );
    let store = &status["store"];
    let reach = if store["reachable"] == true { "reachable" } else { "NOT REACHABLE" };
    say("");
    say(format!("Store: {}, {reach}, {}.", text(&store["kind"]), count(&store["records"], "record")));
    say("");
    let source = |source: &Value| {
        let state = source["severity"].as_str().unwrap_or("-").to_owned();
        [text(&source["kind"]), text(&source["name"]), ago(&source["last_heard"], &status["time"]), state]
    };
    table(["SOURCE", "NAME", "LAST HEARD", "PROBLEM"], items(&status["sources"]).map(source));
}

fn replica(replica: &Value) -> [String; 7] {
    let figures = &replica["figures"];
    let state = match figures["not_ready"].as_str() {
        _ if figures.is_null() => "no answer",
        Some(why) => why,
        None if replica["enforcing"] == true => "ready",
        None => "observing",
    };
    let [held, cut, records] = ["streams_held", "streams_cut", "records"].map(|name| text(&figures[name]));
    [text(&replica["name"]), text(&replica["release"]), state.into(), held, cut, records, text(&replica["address"])]
}

/// By the replica's clock.
fn ago(then: &Value, now: &Value) -> String {
    let [then, now] = [then, now].map(|time| time.as_str().and_then(Timestamp::from_rfc3339));
    let Some((then, now)) = then.zip(now) else { return "not since the replicas started".into() };
    format!("{} ago", humantime::format_duration(Duration::from_secs(now.since(then).as_secs())))
}
