//! `make soak`: an hour of streams opening, talking, closing and being revoked, to see whether memory stays flat.

use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::{Duration, Instant};

use anyhow::{anyhow, bail, ensure};
use futures_util::future::try_join_all;
use rand::seq::IndexedRandom;
use serde::Serialize;
use serde_json::json;
use tokio::time::sleep;

use crate::client::{Client, EVERY_KIND, Kind};
use crate::envoy::{Bootstrap, Envoy};
use crate::pair::Pair;
use crate::process::Port;
use crate::provider::{Provider, push};
use crate::report::stats::mean;
use crate::report::{Report, figure, plot, table};
use crate::service::Service;
use crate::stand::Plan;
use crate::{MB, now_seconds, random_id, spawn};

const CLIENTS: usize = 2000;
/// With a mean of 5 s, 400 streams open each second, and the cache of verified tokens is full within five minutes.
const LONGEST_STREAM: Duration = Duration::from_secs(10);
const SHARE_REVOKED: f64 = 0.05;
/// Short, so that records come and go many times within the hour.
const TOKEN_SECONDS: u64 = 60;
const READINGS: u32 = 360;
/// Memory is flat if no later sixth of the run is this much above the second, on average.
const MOST_GROWTH: f64 = 0.03;

#[derive(Clone, Debug, clap::Args)]
pub struct Settings {
    /// The streamcut binary
    streamcut: PathBuf,
    #[arg(long, default_value = "1h", value_parser = humantime::parse_duration)]
    duration: Duration,
    /// The folder for the results
    #[arg(long, default_value = "target/results/soak")]
    out: PathBuf,
}

#[derive(Serialize)]
struct Reading {
    minute: f64,
    holder_mb: f64,
    receiver_mb: f64,
    streams_held: f64,
    records: f64,
    opened: u64,
    revoked: u64,
}

struct Load {
    provider: Provider,
    events_url: String,
    opened: AtomicU64,
    revoked: AtomicU64,
}

pub async fn run(settings: &Settings) -> anyhow::Result<()> {
    let report = Report::in_folder(&settings.out)?;
    let lifetime = format!("{TOKEN_SECONDS}s");
    let plan = Plan::new(&settings.streamcut).await.with_issuer(json!({"max_token_lifetime": lifetime}));
    let plan = plan.with(json!({"store": {"min_retention": lifetime}}));
    let (pair, service) = (Pair::start(&plan).await, Service::start(([127, 0, 0, 1], 0).into()).await?);
    let lanes = ["messages", "headers"]
        .map(|mode| (Bootstrap::shipped(mode).with_processors(&[pair.holder.processor.number]), Port::reserve()));
    let both_modes = Bootstrap::side_by_side(lanes.iter().map(|(bootstrap, port)| (bootstrap.clone(), port.number)));
    let _envoy = Envoy::start(both_modes, &[], service.port).await;

    let load =
        Arc::new(Load { provider: plan.provider, events_url: pair.events_url(), opened: 0.into(), revoked: 0.into() });
    let connections: Vec<_> = lanes.iter().cycle().take(20).map(|(_, port)| Client::new(port.address())).collect();
    let clients = connections
        .iter()
        .cycle()
        .take(CLIENTS)
        .map(async |client| spawn(load.clone().keep_busy(client.clone())).await?);
    let readings = tokio::select! {
        readings = watch(&pair, &load, settings.duration) => readings,
        failure = try_join_all(clients) => return failure.map(drop),
    };
    write(&report, &readings)?;
    for replica in [&pair.holder, &pair.receiver] {
        replica.reaches("streamcut_streams_held", 0.0).await;
    }
    let growth = [growth(&readings, |reading| reading.holder_mb), growth(&readings, |reading| reading.receiver_mb)];
    ensure!(growth.iter().all(|&growth| growth <= MOST_GROWTH), "memory is not flat");
    Ok(())
}

impl Load {
    /// One stream after another, each with a new token. Returns only when one fares wrongly.
    async fn keep_busy(self: Arc<Self>, client: Client) -> anyhow::Result<()> {
        sleep(rand::random_range(Duration::ZERO..LONGEST_STREAM)).await;
        loop {
            let now = now_seconds();
            let user = self.provider.sign_in_with(&random_id(), json!({"iat": now, "exp": now + TOKEN_SECONDS}));
            // Mostly gRPC, since the other kinds take a connection each.
            let kinds = if rand::random_bool(0.2) { &EVERY_KIND[..] } else { &[Kind::Grpc, Kind::GrpcTwoWay] };
            let kind = *kinds.choose(&mut rand::rng()).expect("a kind");
            let stream = client
                .try_open(kind, &user.token, 2000)
                .await
                .map_err(|refusal| anyhow!("{kind:?} was refused: {refusal}"))?;
            self.opened.fetch_add(1, Ordering::Relaxed);
            sleep(rand::random_range(Duration::ZERO..LONGEST_STREAM)).await;
            if let Some(end) = stream.progress().end {
                bail!("an innocent {kind:?} ended: {end:?}");
            }
            if rand::random_bool(SHARE_REVOKED) {
                let status =
                    push(&self.events_url, None, &self.provider.session_revoked(&user.sub, Some(&user.sid))).await;
                ensure!(status == 202, "an event was answered {status}");
                stream.ends().await;
                self.revoked.fetch_add(1, Ordering::Relaxed);
            }
        }
    }
}

async fn watch(Pair { holder, receiver, .. }: &Pair, load: &Load, duration: Duration) -> Vec<Reading> {
    let (began, mut readings) = (Instant::now(), Vec::new());
    for number in 1..=READINGS {
        tokio::time::sleep_until((began + duration * number / READINGS).into()).await;
        let reading = Reading {
            minute: began.elapsed().as_secs_f64() / 60.0,
            holder_mb: holder.process.resident_bytes() / MB,
            receiver_mb: receiver.process.resident_bytes() / MB,
            streams_held: holder.metric("streamcut_streams_held").await,
            records: holder.metric("streamcut_records").await,
            opened: load.opened.load(Ordering::Relaxed),
            revoked: load.revoked.load(Ordering::Relaxed),
        };
        if number % 6 == 0 {
            let Reading { minute, holder_mb, streams_held, records, opened, .. } = reading;
            eprintln!(
                "Minute {minute:.0}: {holder_mb:.1} MB, {streams_held} streams, {records} records, {opened} opened so far"
            );
        }
        readings.push(reading);
    }
    readings
}

/// The mean of each sixth of the run.
fn by_sixth(readings: &[Reading], value: fn(&Reading) -> f64) -> Vec<f64> {
    let values: Vec<_> = readings.iter().map(value).collect();
    values.chunks(values.len() / 6).map(mean).collect()
}

fn growth(readings: &[Reading], value: fn(&Reading) -> f64) -> f64 {
    let means = by_sixth(readings, value);
    means[2..].iter().map(|mean| mean / means[1] - 1.0).fold(f64::MIN, f64::max)
}

fn write(report: &Report, readings: &[Reading]) -> anyhow::Result<()> {
    report.raw("readings", readings)?;
    let points: Vec<_> = readings.iter().map(|reading| (reading.minute, reading.holder_mb)).collect();
    report.file("soak.svg", plot::line("Memory of the replica that holds the streams", ["Minutes", "MB"], &points)?)?;
    let row = |title: &str, value: fn(&Reading) -> f64| {
        let growth = format!("{:+.1}%", growth(readings, value) * 100.0);
        [title.to_owned()]
            .into_iter()
            .chain(by_sixth(readings, value).into_iter().map(figure))
            .chain([growth])
            .collect()
    };
    let rows = [
        row("Holding replica, MB", |reading| reading.holder_mb),
        row("Receiving replica, MB", |reading| reading.receiver_mb),
        row("Streams held", |reading| reading.streams_held),
        row("Records", |reading| reading.records),
    ];
    let Reading { minute, opened, revoked, .. } = readings.last().expect("a reading");
    report.tables(&[
        table("Mean, by sixth of the run | 1 | 2 | 3 | 4 | 5 | 6 | Most growth since the second", rows),
        format!(
            "In {minute:.0} minutes, {opened} streams opened and {revoked} were revoked. No other was cut or refused.\n"
        ),
    ])
}
