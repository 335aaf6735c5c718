//! One provider's key set, kept current without hammering the provider.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::time::{Duration, Instant};

use arc_swap::ArcSwap;
use parking_lot::Mutex;

use super::key_set::KeySet;
use super::{Jws, Origin, Purpose, Settings, discovery};
use crate::telemetry::{Metrics, Topic};

/// The least time between two fetches that unknown keys bring, and after a fetch that failed.
const HOLD_BACK: Duration = Duration::from_secs(5);
/// A request can wait for two fetches, and Envoy's `message_timeout` must outlast both.
const FETCH_TIMEOUT: Duration = Duration::from_secs(4);

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum KeyError {
    #[error("the signature is wrong")]
    BadSignature,
    #[error("none of the issuer's keys signed it")]
    UnknownKey,
    #[error("no known key signed it, and the issuer's keys were fetched too recently to ask again")]
    HeldBack,
    #[error("the issuer's keys cannot be fetched")]
    Unavailable,
}

pub struct KeySource {
    pub purpose: Purpose,
    pub settings: Settings,
    keys: ArcSwap<KeySet>,
    metadata: ArcSwap<serde_json::Value>,
    generation: AtomicU64,
    /// Many transmitters send no logout tokens, so those keys are fetched only once one arrives.
    wanted: AtomicBool,
    fetched_at: Mutex<Instant>,
    attempts: Arc<tokio::sync::Mutex<Attempts>>,
    metrics: Arc<Metrics>,
}

#[derive(Default)]
struct Attempts {
    began: Option<Instant>,
    held_back_until: Option<Instant>,
    failed: bool,
}

impl Attempts {
    fn is_held_back(&self) -> bool {
        self.held_back_until.is_some_and(|until| Instant::now() < until)
    }
}

impl KeySource {
    pub(super) fn new(purpose: Purpose, settings: Settings, metrics: Arc<Metrics>) -> Self {
        Self {
            purpose,
            settings,
            keys: ArcSwap::default(),
            metadata: ArcSwap::default(),
            generation: AtomicU64::new(0),
            wanted: AtomicBool::new(purpose != Purpose::LogoutTokens),
            fetched_at: Mutex::new(Instant::now()),
            attempts: Arc::default(),
            metrics,
        }
    }

    /// What discovery last found; null with a `jwks_url`.
    pub fn metadata(&self) -> Arc<serde_json::Value> {
        self.metadata.load_full()
    }

    /// Changes whenever the keys do. Read it before verifying, and a result holds while it stays the same.
    pub fn generation(&self) -> u64 {
        self.generation.load(Ordering::Acquire)
    }

    /// Returns the ids of the key that signed. It waits for the provider only when no known key did.
    pub async fn verify(self: &Arc<Self>, jws: &Jws<'_>) -> Result<Vec<String>, KeyError> {
        let (arrived, generation) = (Instant::now(), self.generation());
        let known = self.keys.load().verify(jws);
        if known != Err(KeyError::UnknownKey) {
            return known;
        }
        self.wanted.store(true, Ordering::Relaxed);
        let mut attempts = self.attempts.clone().lock_owned().await;
        let mut is_current = attempts.began >= Some(arrived);
        if !is_current && !attempts.is_held_back() {
            attempts.held_back_until = Some(Instant::now() + HOLD_BACK);
            // In a task of its own, so that a client that hangs up does not waste everybody's one fetch.
            let source = self.clone();
            let fetch = tokio::spawn(async move {
                source.attempt(&mut attempts).await;
                attempts
            });
            attempts = fetch.await.map_err(|_| KeyError::Unavailable)?;
            is_current = true;
        }
        let failed = attempts.failed;
        drop(attempts);
        match if self.generation() == generation { known } else { self.keys.load().verify(jws) } {
            Err(KeyError::UnknownKey) if failed => Err(KeyError::Unavailable),
            Err(KeyError::UnknownKey) if !is_current => Err(KeyError::HeldBack),
            verdict => verdict,
        }
    }

    /// The ids of the keys that are published without one.
    pub fn thumbprints(&self) -> Vec<String> {
        self.keys.load().thumbprints()
    }

    pub(super) async fn refresh_if_due(&self) {
        let mut attempts = self.attempts.lock().await;
        let is_old = attempts.began.is_none_or(|began| began.elapsed() >= self.settings.refresh);
        let is_due = if attempts.failed { !attempts.is_held_back() } else { is_old };
        if self.is_wanted() && is_due {
            self.attempt(&mut attempts).await;
        }
    }

    async fn attempt(&self, attempts: &mut Attempts) {
        attempts.began = Some(Instant::now());
        let (issuer, purpose) = (&self.settings.issuer, self.purpose.name());
        let fetched = self.fetch().await;
        attempts.failed = fetched.is_err();
        match &fetched {
            Ok(0) => self.metrics.health.failed(self.topic(), "the key set has no usable signing key"),
            Ok(_) => self.metrics.health.heard(self.topic()),
            Err(error) => self.metrics.health.failed(self.topic(), error),
        }
        match fetched {
            Ok(0) => tracing::warn!(issuer, purpose, "the key set has no usable signing key"),
            Ok(_) => {}
            Err(error) => {
                attempts.held_back_until = Some(Instant::now() + HOLD_BACK);
                self.metrics.key_fetch_failures.get_or_create(&self.labels()).inc();
                tracing::warn!(issuer, purpose, error, "cannot fetch keys; those already known stay in use");
            }
        }
    }

    /// Fetches the keys now, and says how many are usable.
    pub async fn fetch(&self) -> Result<usize, String> {
        let Settings { issuer, web, origin, .. } = &self.settings;
        let download = async {
            let url = match origin {
                Origin::File(file) => return KeySet::in_file(file),
                Origin::Url(url) => url.clone(),
                Origin::Discovery => {
                    self.metadata.store(Arc::new(discovery::metadata(web, issuer, self.purpose).await?));
                    let offered = web.offered(self.metadata()["jwks_uri"].as_str().unwrap_or_default(), issuer);
                    offered.map_err(|problem| format!("its jwks_uri: {problem}"))?
                }
            };
            KeySet::parse(&web.get_json(&url).await?)
        };
        let timed_out = |_| format!("no answer within {FETCH_TIMEOUT:?}");
        let keys = tokio::time::timeout(FETCH_TIMEOUT, download).await.map_err(timed_out)??;
        let count = keys.len();
        if **self.keys.load() != keys {
            self.keys.store(Arc::new(keys));
            self.generation.fetch_add(1, Ordering::Release);
            tracing::info!(issuer, purpose = self.purpose.name(), keys = count, "loaded keys");
        }
        *self.fetched_at.lock() = Instant::now();
        Ok(count)
    }

    pub fn topic(&self) -> Topic {
        Topic::Keys(self.settings.issuer.clone(), self.purpose.name())
    }

    pub fn is_wanted(&self) -> bool {
        self.wanted.load(Ordering::Relaxed)
    }

    pub(super) fn age(&self) -> Duration {
        self.fetched_at.lock().elapsed()
    }

    pub(super) fn labels(&self) -> [(&'static str, String); 2] {
        [("issuer", Metrics::label(&self.settings.issuer)), ("purpose", self.purpose.name().to_owned())]
    }
}
