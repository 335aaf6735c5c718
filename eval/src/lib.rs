//! The test stand: real Envoy, Redis and streamcut as private processes, with a local identity provider, a demo
//! service and a client. The demo, the tests and the experiments all use it.

pub mod authority;
pub mod bench;
pub mod browser;
pub mod certificates;
pub mod chaos;
pub mod client;
pub mod compare;
pub mod credentials;
pub mod demo;
pub mod directory;
pub mod envoy;
pub mod flood;
pub mod floor;
mod pair;
pub mod playground;
pub mod process;
pub mod provider;
pub mod redis;
pub mod relay;
pub mod replica;
mod report;
pub mod rivals;
pub mod scripted;
pub mod service;
pub mod soak;
pub mod stand;

pub mod proto {
    tonic::include_proto!("streamcut.demo.v1");
}

use std::time::{Duration, Instant, SystemTime, UNIX_EPOCH};

/// Long enough for a busy machine. Nothing waits this long unless it is about to fail.
pub const PATIENCE: Duration = Duration::from_secs(60);

pub fn now_micros() -> u64 {
    SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default().as_micros() as u64
}

pub fn now_seconds() -> u64 {
    now_micros() / 1_000_000
}

pub fn random_id() -> String {
    format!("{:016x}", rand::random::<u64>())
}

/// Waits until `holds` does, and panics if it never does.
pub async fn eventually(what: &str, mut holds: impl AsyncFnMut() -> bool) {
    let began = Instant::now();
    while !holds().await {
        assert!(began.elapsed() < PATIENCE, "gave up waiting until {what}");
        tokio::time::sleep(Duration::from_millis(25)).await;
    }
}

/// For plain HTTP on loopback. It keeps no connection, so a restarted server never meets an old one.
pub fn http() -> reqwest::Client {
    let builder = reqwest::Client::builder().tls_certs_only([]).no_proxy().pool_max_idle_per_host(0);
    builder.timeout(PATIENCE).build().expect("a plain client")
}

/// Keeps its connections, for calls so many that new ones would use up the ports.
fn http_kept_alive() -> reqwest::Client {
    reqwest::Client::builder().tls_certs_only([]).no_proxy().timeout(PATIENCE).build().expect("a plain client")
}

/// Sleeps for a random time in `range`. Tokio's timers fire on whole milliseconds, in step with the service's ticks.
async fn sleep_at_random(range: std::ops::Range<Duration>) {
    let time = rand::random_range(range);
    let _ = tokio::task::spawn_blocking(move || std::thread::sleep(time)).await;
}

fn millis(duration: Duration) -> f64 {
    duration.as_secs_f64() * 1000.0
}

fn micros(duration: Duration) -> f64 {
    duration.as_secs_f64() * 1e6
}

const MB: f64 = 1e6;

/// A task that ends with its owner.
pub type Task<T = ()> = tokio_util::task::AbortOnDropHandle<T>;

pub fn spawn<T: Send + 'static>(work: impl Future<Output = T> + Send + 'static) -> Task<T> {
    Task::new(tokio::spawn(work))
}

/// Merges `changes` into `base`, object by object. A null removes a key.
pub fn merge(base: &mut serde_json::Value, changes: serde_json::Value) {
    match (base.as_object_mut(), changes) {
        (Some(fields), serde_json::Value::Object(changes)) => {
            for (name, change) in changes {
                if change.is_null() {
                    fields.remove(&name);
                } else {
                    merge(fields.entry(name).or_insert(serde_json::Value::Null), change);
                }
            }
        }
        (_, changes) => *base = changes,
    }
}
