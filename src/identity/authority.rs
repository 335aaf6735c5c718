//! A server that says whose a credential is: called at a stated rate, and once for many requests.

use std::convert::Infallible;
use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use quick_cache::sync::Cache;
use tokio::sync::{Mutex, Semaphore};
use tokio::time::{Instant, timeout};

use super::{CredentialError, Issuer};
use crate::revocation::Principal;
use crate::settings::Section;
use crate::telemetry::{Metrics, Throttle, Topic};
use crate::text::sha256;
use crate::web::Pace;

pub const MAX_ANSWER_BYTES: usize = 256 << 10;
/// For a request's turn, and as long again for its call. Envoy's `message_timeout` must outlast both.
const TIMEOUT: Duration = Duration::from_secs(4);
/// How long a yes is remembered, unless `recheck` is shorter; and anything else.
const YES_KEPT: Duration = Duration::from_secs(5);
const NO_KEPT: Duration = Duration::from_secs(1);
pub const CALLS_AT_ONCE: usize = 64;
/// For a slot and its place in the cache, with room for an error's message.
const SLOT_BYTES: usize = 600;

/// The protocol in which one kind of authority is asked.
#[async_trait]
pub trait Ask: Send + Sync + 'static {
    async fn ask(&self, credential: &str) -> Result<Principal, CredentialError>;

    /// A credential of the right form that is nobody's.
    fn made_up(&self) -> String;
}

#[derive(Clone, Copy, Debug)]
pub struct Policy {
    pub recheck: Duration,
    /// By default the store's.
    pub max_staleness: Option<Duration>,
    calls_per_second: usize,
}

impl Policy {
    pub fn read(section: &mut Section) -> Self {
        Self {
            recheck: section
                .duration_at_least("recheck", Duration::from_millis(100))
                .unwrap_or(Duration::from_secs(30)),
            max_staleness: section.duration_at_least("max_staleness", Duration::from_secs(1)),
            calls_per_second: section.count("calls_per_second").unwrap_or(500),
        }
    }
}

/// Each has its own rate, so that a flood of made-up credentials holds up neither known users nor rechecks.
#[derive(Clone, Copy)]
enum Lane {
    New,
    Known,
    Recheck,
}

type Outcome = Result<Arc<Principal>, CredentialError>;

/// What is known of one credential. Whoever is asking holds the lock, and the others wait for that answer.
#[derive(Clone, Default)]
struct Slot {
    last: Arc<Mutex<Option<Answer>>>,
    principal_bytes: usize,
}

struct Answer {
    outcome: Outcome,
    good_until: Instant,
}

#[derive(Clone)]
struct ByBytes;

impl quick_cache::Weighter<[u8; 32], Slot> for ByBytes {
    fn weight(&self, _: &[u8; 32], slot: &Slot) -> u64 {
        (SLOT_BYTES + slot.principal_bytes) as u64
    }
}

pub struct Authority {
    pub issuer: Issuer,
    pub(super) policy: Policy,
    protocol: Box<dyn Ask>,
    /// By the credential's hash.
    slots: Cache<[u8; 32], Slot, ByBytes>,
    lanes: [(Pace, Semaphore); 3],
    metrics: Arc<Metrics>,
}

impl Authority {
    pub(super) fn new(
        issuer: Issuer,
        protocol: impl Ask,
        policy: Policy,
        cache_bytes: usize,
        metrics: Arc<Metrics>,
    ) -> Self {
        Self {
            issuer,
            policy,
            protocol: Box::new(protocol),
            slots: Cache::with_weighter(cache_bytes / 1000, cache_bytes as u64, ByBytes),
            lanes: std::array::from_fn(|_| (Pace::per_second(policy.calls_per_second), Semaphore::new(CALLS_AT_ONCE))),
            metrics,
        }
    }

    /// For a request. `is_held` tells whether the credential holds a stream already.
    pub(super) async fn answer(
        self: &Arc<Self>,
        credential: &str,
        hash: [u8; 32],
        is_held: impl Fn() -> bool,
    ) -> Outcome {
        let arrived = Instant::now();
        let Ok(slot) = self.slots.get_or_insert_with(&hash, || Ok::<_, Infallible>(Slot::default()));
        let mut last = slot.last.clone().lock_owned().await;
        if let Some(answer) = last.as_ref().filter(|answer| arrived <= answer.good_until) {
            return answer.outcome.clone();
        }
        let lane = if slot.principal_bytes > 0 || is_held() { Lane::Known } else { Lane::New };
        if !self.lanes[lane as usize].0.wait_until_at_most(arrived + TIMEOUT).await {
            self.count(lane, "over_rate");
            return Err(CredentialError::AuthorityUnavailable(
                "more requests wait than calls_per_second allows".into(),
            ));
        }
        // In a task of its own, so that a client that hangs up does not waste everybody's one call.
        let (authority, credential) = (self.clone(), credential.to_owned());
        let call = tokio::spawn(async move {
            let outcome = last.insert(authority.call(lane, &credential).await).outcome.clone();
            if let Ok(principal) = &outcome {
                authority.slots.insert(hash, Slot { principal_bytes: principal.bytes(), ..slot });
            }
            outcome
        });
        call.await.map_err(|panic| CredentialError::AuthorityUnavailable(panic.to_string()))?
    }

    /// Asks now, whatever is remembered. After a no, requests do not get the remembered yes either.
    pub(super) async fn recheck(&self, credential: &str) -> Outcome {
        self.lanes[Lane::Recheck as usize].0.wait().await;
        let outcome = self.call(Lane::Recheck, credential).await.outcome;
        if outcome.as_ref().is_err_and(|error| !error.is_transient()) {
            self.slots.remove(&sha256(credential.as_bytes()));
        }
        outcome
    }

    /// Whether the authority can be reached, takes our own credentials, and says no to a stranger.
    pub async fn probe(&self) -> Result<(), String> {
        match self.call(Lane::New, &self.protocol.made_up()).await.outcome {
            Err(CredentialError::Inactive) => Ok(()),
            Err(CredentialError::AuthorityUnavailable(problem)) => {
                Err(format!("it should refuse a made-up credential, but {problem}; check url"))
            }
            _ => Err("its authority vouches for a made-up credential; check url".into()),
        }
    }

    pub fn cache_bytes(&self) -> usize {
        self.slots.weight() as usize
    }

    async fn call(&self, lane: Lane, credential: &str) -> Answer {
        static THROTTLE: Throttle = Throttle::per_second(1);
        let asked = Instant::now();
        let in_turn = async {
            let _permit = self.lanes[lane as usize].1.acquire().await;
            self.protocol.ask(credential).await.map(Arc::new)
        };
        let late = |_| Err(CredentialError::AuthorityUnavailable(format!("there was no answer within {TIMEOUT:?}")));
        let outcome = timeout(TIMEOUT, in_turn).await.unwrap_or_else(late);
        let (name, good_until) = match &outcome {
            Ok(_) => ("active", (asked + YES_KEPT.min(self.policy.recheck)).max(Instant::now())),
            Err(CredentialError::AuthorityUnavailable(problem)) => {
                if THROTTLE.allows() {
                    tracing::warn!(issuer = &*self.issuer.id, problem, "an authority gives no usable answer");
                }
                ("failed", Instant::now() + NO_KEPT)
            }
            Err(_) => ("inactive", Instant::now() + NO_KEPT),
        };
        let topic = Topic::Authority(self.issuer.id.to_string());
        match &outcome {
            Err(CredentialError::AuthorityUnavailable(problem)) => self.metrics.health.failed(topic, problem),
            _ => self.metrics.health.heard(topic),
        }
        self.count(lane, name);
        Answer { outcome, good_until }
    }

    fn count(&self, lane: Lane, outcome: &str) {
        let purpose = if matches!(lane, Lane::Recheck) { "recheck" } else { "opening" };
        let labels =
            [("issuer", Metrics::label(&self.issuer.id)), ("purpose", purpose.into()), ("outcome", outcome.into())];
        self.metrics.authority_calls.get_or_create(&labels).inc();
    }
}
