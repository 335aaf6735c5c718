//! `make bench`: streamcut beside the floor, behind one Envoy and in turns within one run.

mod credentials;
mod cuts;
mod directory;
mod goodbyes;
mod handover;
mod healing;
mod memory;
mod operating;
mod rig;
mod samples;
mod scale;
mod siege;
mod tables;
mod traffic;

use std::path::PathBuf;

use clap::ValueEnum;

use self::samples::Samples;
use crate::report::Report;

#[derive(Clone, Debug, clap::Args)]
pub struct Settings {
    /// The streamcut binary
    streamcut: PathBuf,
    /// Run only these parts
    #[arg(long, value_delimiter = ',')]
    only: Vec<Part>,
    /// The folder for the results
    #[arg(long, default_value = "target/results/bench")]
    out: PathBuf,
}

/// Each starts its own processes, so that none inherits another's heap.
#[derive(Clone, Copy, Debug, PartialEq, ValueEnum)]
enum Part {
    Cuts,
    Messages,
    Requests,
    Plain,
    Memory,
    Credentials,
    Scale,
    Handover,
    Healing,
    Siege,
    Directory,
    Goodbyes,
    Operating,
}

pub async fn run(Settings { streamcut, only, out }: &Settings) -> anyhow::Result<()> {
    let (report, mut samples) = (Report::in_folder(out)?, Samples::default());
    for part in Part::value_variants().iter().filter(|part| only.is_empty() || only.contains(part)) {
        let began = std::time::Instant::now();
        match part {
            Part::Cuts => cuts::measure(streamcut, &mut samples).await,
            Part::Messages => traffic::messages(streamcut, &mut samples).await,
            Part::Requests => traffic::requests(streamcut, &mut samples).await,
            Part::Plain => traffic::plain_calls(streamcut, &mut samples).await,
            Part::Memory => memory::measure(streamcut, &mut samples).await,
            Part::Credentials => credentials::measure(streamcut, &mut samples).await,
            Part::Handover => handover::measure(streamcut, &mut samples).await,
            Part::Healing => healing::measure(streamcut, &mut samples).await,
            Part::Siege => siege::measure(streamcut, &mut samples).await,
            Part::Directory => directory::measure(streamcut, &mut samples).await,
            Part::Goodbyes => goodbyes::measure(streamcut, &mut samples).await,
            Part::Operating => operating::measure(streamcut, &mut samples).await,
            Part::Scale => scale::measure(streamcut, &mut samples).await,
        }
        eprintln!("{part:?} took {} s", began.elapsed().as_secs());
        report.raw("samples", samples.all())?;
    }
    tables::write(&report, &samples)
}
