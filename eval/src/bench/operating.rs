//! An operator's large jobs: a list of 100,000 values, its withdrawal, and finding people among 100,000 streams.

use std::path::Path;
use std::time::Instant;

use futures_util::StreamExt;
use serde_json::{Value, json};

use super::rig::Rig;
use super::samples::{Measure, Samples, Side, in_turns};
use crate::client::Stream;
use crate::pair::Pair;
use crate::replica::{ADMIN_TOKEN, Answer};
use crate::stand::Plan;
use crate::{http_kept_alive, millis, random_id};

const VALUES: usize = 100_000;
/// Their rate is steady, so a fifth as many tell it.
const SINGLE_CALLS: usize = 20_000;
const CALLERS: usize = 32;
const STREAMS: usize = 100_000;

pub async fn measure(streamcut: &Path, samples: &mut Samples) {
    eprintln!("Revoking {VALUES} values");
    let plan = Plan::new(streamcut).await;
    for side in in_turns(3, &[Side::List, Side::SingleCalls]) {
        let pair = Pair::start(&plan).await;
        let (count, seconds) = if side == Side::List { list(&pair, samples).await } else { singly(&pair).await };
        samples.add(Measure::ValuesPerSecond, side, count as f64 / seconds);
    }

    eprintln!("Finding people among {STREAMS} streams");
    let rig = Rig::start(streamcut, &[Side::Headers]).await;
    let held = rig.hold(Side::Headers, &rig.new_tokens(STREAMS)).await;
    let (asked, mut next) = (&rig.pair.receiver, String::new());
    for _ in 0..21 {
        let mut timed = async |measure, path: String| {
            // As a person would, and not as fast as the replica lets a script.
            tokio::time::sleep(std::time::Duration::from_millis(200)).await;
            let (began, page) = (Instant::now(), asked.get(&path).await.body);
            assert_eq!(page["complete"], true, "{page}");
            samples.add(measure, Side::Loaded, millis(began.elapsed()));
            page
        };
        let page = timed(Measure::PeoplePageMs, format!("/v1/people?limit=50{next}")).await;
        next = format!("&next={}", page["next"].as_str().expect("more people"));
        let sub = page["items"][7]["value"].as_str().expect("a person");
        assert_eq!(timed(Measure::SearchMs, format!("/v1/people?search={}", &sub[2..14])).await["streams"], 1);
        let near = timed(Measure::NearMatchMs, format!("/v1/streams?email={sub}@exmaple.com")).await;
        assert_eq!(near["near_matches"][0]["streams"], 1, "{near}");
        tokio::time::sleep(std::time::Duration::from_millis(300)).await;
    }
    assert!(held.iter().all(Stream::is_open), "a bystander was cut");
}

/// By the command, with the count that it makes first. Returns how many, and the seconds.
async fn list(Pair { receiver, holder, .. }: &Pair, samples: &mut Samples) -> (usize, f64) {
    receiver.process.write("values.txt", Vec::from_iter((0..VALUES).map(|_| value())).join("\n"));
    let began = Instant::now();
    let receipt = receiver.run(&["revoke", "--each", "sub", "values.txt", "--json"], "").await.json();
    let seconds = began.elapsed().as_secs_f64();
    assert!(receipt["complete"] == true && holder.metric("streamcut_records").await == VALUES as f64, "{receipt}");

    let began = Instant::now();
    let undone = receiver.run(&["withdraw", receipt["id"].as_str().expect("an id")], "").await;
    samples.add(Measure::WithdrawSeconds, Side::List, began.elapsed().as_secs_f64());
    assert!(undone.status == 0 && holder.get("/v1/revocations").await.body["items"] == json!([]), "{undone:?}");
    (VALUES, seconds)
}

async fn singly(pair: &Pair) -> (usize, f64) {
    let (client, url, began) = (http_kept_alive(), pair.receiver.admin.url("/v1/revocations"), Instant::now());
    let call = |_| Answer::to(client.post(&url).bearer_auth(ADMIN_TOKEN).json(&json!({"sub": value()})));
    let receipts = futures_util::stream::iter(0..SINGLE_CALLS).map(call).buffer_unordered(CALLERS);
    assert!(receipts.all(async |receipt| receipt.body["complete"] == Value::Bool(true)).await);
    (SINGLE_CALLS, began.elapsed().as_secs_f64())
}

/// As long as a UUID.
fn value() -> String {
    format!("{}----{}", random_id(), random_id())
}
