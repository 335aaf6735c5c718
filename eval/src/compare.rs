//! `make eval`: signs a user out in mid-stream, under streamcut and under each of its rivals, and reports what follows.

mod approach;
mod idle;
mod tables;
mod trial;

use std::path::PathBuf;
use std::time::Duration;

use clap::ValueEnum;
use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use rand::seq::SliceRandom;

use self::approach::{Approach, Contender};
use self::trial::Trial;
use crate::process::{Port, Process};
use crate::report::Report;
use crate::stand::Plan;

const PACES_MS: [u64; 3] = [200, 50, 10];
/// Trials overlap, since they mostly wait. Their events are this far apart, so that no two cuts compete.
const SPACING: Duration = Duration::from_millis(400);

#[derive(Clone, Debug, clap::Args)]
pub struct Settings {
    /// The streamcut binary
    streamcut: PathBuf,
    /// Trials for each approach and pace, and seconds of idling
    #[arg(long, default_value_t = 30, value_parser = clap::value_parser!(u16).range(1..))]
    repeats: u16,
    /// How long a stream is watched after the event
    #[arg(long, default_value = "2s", value_parser = humantime::parse_duration)]
    window: Duration,
    /// Compare only these
    #[arg(long, value_delimiter = ',')]
    only: Vec<Approach>,
    /// The folder for the results
    #[arg(long, default_value = "target/results/eval")]
    out: PathBuf,
}

pub async fn run(settings: &Settings) -> anyhow::Result<()> {
    let report = Report::in_folder(&settings.out)?;
    let (plan, service) = (Plan::new(&settings.streamcut).await, Port::reserve());
    let _service = Process::of_our_own(&["service", "--listen", &service.address()]).listening_on(&[&service]).await;
    let mut contenders = Vec::new();
    for &approach in
        Approach::value_variants().iter().filter(|one| settings.only.is_empty() || settings.only.contains(one))
    {
        eprintln!("Starting {}", approach.name());
        contenders.push(Contender::start(approach, &plan, &service).await);
    }
    eprintln!("Idling for {} s", settings.repeats);
    let idle = idle::measure(&contenders, settings.repeats).await;
    report.raw("idle", &idle)?;
    let trials = trials(&contenders, &plan, settings).await?;
    report.raw("trials", &trials)?;
    tables::write(&report, &trials, &idle, settings.window)
}

/// Each repeat takes every approach and pace once, in a new order.
async fn trials(contenders: &[Contender], plan: &Plan, settings: &Settings) -> anyhow::Result<Vec<Trial>> {
    let mut cases: Vec<_> = contenders.iter().flat_map(|contender| PACES_MS.map(|pace| (contender, pace))).collect();
    let (mut running, mut due) = (FuturesUnordered::new(), tokio::time::Instant::now() + trial::AGE.end);
    for _ in 0..settings.repeats {
        cases.shuffle(&mut rand::rng());
        for &(contender, every_ms) in &cases {
            running.push(trial::run(contender, &plan.provider, every_ms, due, settings.window));
            due += SPACING;
        }
    }
    let (total, mut trials) = (running.len(), Vec::new());
    while let Some(trial) = running.next().await {
        trials.push(trial?);
        if trials.len() % cases.len() == 0 {
            eprintln!("{} of {total} trials done", trials.len());
        }
    }
    Ok(trials)
}
