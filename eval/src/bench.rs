//! `make bench`: streamcut beside the floor, in turns within one run.

use std::path::Path;
use std::time::{Duration, Instant};

use futures_util::future::join_all;
use serde_json::json;
use tokio::time::sleep;

use crate::client::{Client, Kind, Stream, call};
use crate::envoy::{Bootstrap, Envoy};
use crate::process::{Port, Process};
use crate::proto::Message;
use crate::provider::SignIn;
use crate::redis::Redis;
use crate::replica::ADMIN_TOKEN;
use crate::stand::{Plan, Stand};
use crate::{eventually, http, random_id, spawn};

const ROUNDS: usize = 5;
const ROUND: Duration = Duration::from_millis(1500);
const CUTS: usize = 400;
const MASS_CUT: usize = 10_000;

struct Bench {
    /// Streams are held by its second replica, and revoked through its first.
    stand: Stand,
    floor: Process,
    floor_ports: [Port; 2],
    http: reqwest::Client,
}

#[derive(Clone, Copy)]
enum Side {
    Streamcut,
    Floor,
}

pub async fn run(program: &Path) -> anyhow::Result<()> {
    let redis = Redis::start().await;
    let floor_ports = [Port::reserve(), Port::reserve()];
    let mut floor =
        Process::new(&std::env::current_exe()?, &["floor", &floor_ports[0].address(), &floor_ports[1].address()]);
    floor.start();
    eventually("the floor listens", async || tokio::net::TcpStream::connect(floor_ports[0].address()).await.is_ok())
        .await;
    let bench = Bench {
        stand: Plan::new(program).await.with_fleet(2, &redis.url()).start().await,
        floor,
        floor_ports,
        http: http(),
    };

    println!("| Measure | streamcut | Yardstick | Ratio |\n|---|---|---|---|");
    let idle = [Side::Streamcut, Side::Floor].map(|side| bench.resident_kb(side) / 1024.0);
    row("Memory when idle, MiB", &[idle]);
    let (in_messages_mode, in_headers_mode) = (bench.envoys("messages").await, bench.envoys("headers").await);
    bench.single_cuts(&in_messages_mode).await;
    bench.mass_cuts(&in_headers_mode).await;

    let mut unfiltered = Bootstrap::shipped("headers");
    unfiltered.manager()["http_filters"].as_array_mut().expect("a list").remove(0);
    let unfiltered = bench.stand.envoy_for(unfiltered, bench.floor_ports[0].number).await;
    let token = &bench.stand.provider.sign_in("steady").token;
    let ([messages, messages_floor], [headers, headers_floor]) = (&in_messages_mode, &in_headers_mode);
    for (measure, pair, bytes) in [
        ("Echoes a second, `headers` mode, 256 B, against no filter", [headers, &unfiltered], 256),
        ("Echoes a second, `messages` mode, 256 B", [messages, messages_floor], 256),
        ("Echoes a second, `messages` mode, 64 KiB", [messages, messages_floor], 64 << 10),
    ] {
        row(measure, &in_turns(async |side| echoes(&pair[side as usize].client(), token, bytes).await).await);
    }
    for (measure, pair) in [
        ("Unary calls a second, `headers` mode", [headers, headers_floor]),
        ("Unary calls a second, `headers` mode, against no filter", [headers, &unfiltered]),
        ("Unary calls a second, `messages` mode", [messages, messages_floor]),
    ] {
        row(measure, &in_turns(async |side| calls(&pair[side as usize].client(), token).await).await);
    }
    Ok(())
}

impl Bench {
    async fn envoys(&self, mode: &str) -> [Envoy; 2] {
        let before = |port: &Port| self.stand.envoy_for(Bootstrap::shipped(mode), port.number);
        [before(&self.stand.replicas[1].processor).await, before(&self.floor_ports[0]).await]
    }

    fn resident_kb(&self, side: Side) -> f64 {
        let process = [&self.stand.replicas[1].process, &self.floor][side as usize];
        let status = std::fs::read_to_string(format!("/proc/{}/status", process.id())).expect("Linux");
        status
            .lines()
            .find_map(|line| line.strip_prefix("VmRSS:")?.split_whitespace().next()?.parse().ok())
            .expect("VmRSS")
    }

    /// Milliseconds from before the call until the client has seen the last of the streams end.
    async fn cut(&self, side: Side, user: &SignIn, streams: &[Stream]) -> f64 {
        let request = match side {
            Side::Streamcut => self
                .http
                .post(self.stand.replica().admin.url("/v1/revocations"))
                .bearer_auth(ADMIN_TOKEN)
                .json(&json!({"sid": user.sid})),
            Side::Floor => self.http.post(self.floor_ports[1].url("/")).body(format!("Bearer {}", user.token)),
        };
        let began = Instant::now();
        assert!(request.send().await.is_ok_and(|answer| answer.status() == 200), "the cut was refused");
        let last = join_all(streams.iter().map(Stream::ends)).await.iter().map(|end| end.at).max().unwrap_or(began);
        (last - began).as_secs_f64() * 1000.0
    }

    async fn single_cuts(&self, envoys: &[Envoy; 2]) {
        let (clients, mut samples) = (envoys.each_ref().map(Envoy::client), [Vec::new(), Vec::new()]);
        for side in [Side::Streamcut, Side::Floor].repeat(CUTS) {
            let user = self.stand.provider.sign_in(&random_id());
            let stream = silent(&clients[side as usize], &user, 1).await;
            sleep(Duration::from_millis(5)).await;
            samples[side as usize].push(self.cut(side, &user, &stream).await);
        }
        row("One cut, p50, ms", &[samples.clone().map(|samples| quantile(samples, 0.5))]);
        row("One cut, p99, ms", &[samples.map(|samples| quantile(samples, 0.99))]);
    }

    async fn mass_cuts(&self, envoys: &[Envoy; 2]) {
        let (bystander, mut bystanders, mut per_stream) =
            (self.stand.provider.sign_in("bystander"), Vec::new(), [0.0; 2]);
        for side in [Side::Streamcut, Side::Floor] {
            let before = self.resident_kb(side);
            bystanders.extend(many(&envoys[side as usize], &bystander).await);
            per_stream[side as usize] = (self.resident_kb(side) - before) / MASS_CUT as f64;
        }
        row("Memory per held stream, KiB", &[per_stream]);
        let times = in_turns(async |side| {
            let user = self.stand.provider.sign_in(&random_id());
            self.cut(side, &user, &many(&envoys[side as usize], &user).await).await
        });
        row("Cutting 10,000 streams of 20,000, ms", &times.await);
        assert!(bystanders.iter().all(Stream::is_open), "a bystander was cut");
        drop(bystanders);
        self.stand.replicas[1].reaches("streamcut_streams_held", 0.0).await;
    }
}

async fn silent(client: &Client, user: &SignIn, count: usize) -> Vec<Stream> {
    join_all((0..count).map(async |_| client.try_open(Kind::Grpc, &user.token, 0).await.expect("admission"))).await
}

/// Over several connections, since Envoy takes 1,024 streams on each.
async fn many(envoy: &Envoy, user: &SignIn) -> Vec<Stream> {
    let mut streams = Vec::new();
    while streams.len() < MASS_CUT {
        streams.extend(silent(&envoy.client(), user, 500).await);
    }
    streams
}

/// 100 streams, each with one message under way.
async fn echoes(client: &Client, token: &str, bytes: usize) -> f64 {
    let open = async |_| {
        let (say, said) = tokio::sync::mpsc::channel(1);
        let said = tokio_stream::wrappers::ReceiverStream::new(said);
        (say, client.grpc().chat(call(token, said)).await.expect("admission").into_inner())
    };
    let talkers = join_all((0..100).map(open)).await.into_iter().map(|(say, mut heard)| {
        spawn(async move {
            let (began, mut count) = (Instant::now(), 0.0);
            while began.elapsed() < ROUND {
                say.send(Message { payload: vec![0; bytes], sent_at_micros: 0 }).await.expect("an open stream");
                heard.message().await.ok().flatten().expect("an echo");
                count += 1.0;
            }
            count
        })
    });
    per_second(talkers).await
}

/// 32 at once, with a token that has been seen before.
async fn calls(client: &Client, token: &str) -> f64 {
    let callers = (0..32).map(|_| {
        let (mut grpc, token) = (client.grpc(), token.to_owned());
        spawn(async move {
            let (began, mut count) = (Instant::now(), 0.0);
            while began.elapsed() < ROUND {
                grpc.echo(call(&token, Message::default())).await.expect("an echo");
                count += 1.0;
            }
            count
        })
    });
    per_second(callers).await
}

async fn per_second(counters: impl Iterator<Item = crate::Task<f64>>) -> f64 {
    let began = Instant::now();
    let total: f64 = join_all(counters).await.into_iter().map(|count| count.expect("the load ends well")).sum();
    total / began.elapsed().as_secs_f64()
}

/// Who goes first alternates, so that neither side always follows the other.
async fn in_turns(measure: impl AsyncFn(Side) -> f64) -> Vec<[f64; 2]> {
    let mut rounds = vec![[0.0; 2]; ROUNDS];
    for (number, round) in rounds.iter_mut().enumerate() {
        for side in if number % 2 == 0 { [Side::Streamcut, Side::Floor] } else { [Side::Floor, Side::Streamcut] } {
            round[side as usize] = measure(side).await;
        }
    }
    rounds
}

fn quantile(mut samples: Vec<f64>, share: f64) -> f64 {
    samples.sort_by(f64::total_cmp);
    samples[((samples.len() - 1) as f64 * share).round() as usize]
}

fn row(measure: &str, rounds: &[[f64; 2]]) {
    let [ours, theirs] = [0, 1].map(|side| quantile(rounds.iter().map(|round| round[side]).collect(), 0.5));
    let [least, median, most] =
        [0.0, 0.5, 1.0].map(|share| quantile(rounds.iter().map(|[ours, theirs]| ours / theirs).collect(), share));
    let spread = if rounds.len() > 1 { format!(" ({least:.2} to {most:.2})") } else { String::new() };
    let decimals = if ours < 100.0 { 2 } else { 0 };
    println!("| {measure} | {ours:.decimals$} | {theirs:.decimals$} | {median:.2}{spread} |");
}
