//! Keeps this replica current, and tells when all are: membership, staleness, write-back and receipts.

mod answers;
mod debts;
mod election;
mod follow_ups;
mod healing;
mod open_stream;
mod people;
mod queries;
mod questions;
mod session;
#[cfg(test)]
mod simulation;
mod state;
mod tally;
mod transit;
mod unreadable;
mod writer;

use std::sync::atomic::AtomicBool;
use std::sync::{Arc, OnceLock};
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use tokio::sync::{OwnedSemaphorePermit, Semaphore, mpsc, watch};

use self::answers::MAX_WAITING_ANSWERS;
pub use self::answers::{Answer, Question, Scope, digest_of};
use self::debts::Debts;
use self::follow_ups::FollowUps;
pub use self::open_stream::OpenStream;
pub use self::people::{Person, Rank, Search, Wanted};
pub use self::queries::{Pacer, PeoplePage, StreamPage, takes_inquiries};
use self::session::Contact;
use self::state::State;
pub use self::tally::Tally;
pub use self::transit::TICKETS_PER_QUESTION;
use self::unreadable::UnreadableKeys;
use self::writer::Pending;
pub use self::writer::{NotStored, Submission};
use crate::enforcer::Enforcer;
use crate::memory::Budget;
use crate::settings::Section;
use crate::store::{self, Feature, Fence, Member};
use crate::telemetry::{Audit, Metrics, Throttle, Topic};
use crate::text::random_id;
use crate::time::{MAX_TRANSIT, Timestamp, now};

/// A lease outlasts `max_staleness` by more than Envoy's keepalive, so a member whose lease has run out holds no stream.
const LEASE_MARGIN: Duration = Duration::from_secs(30);
/// How long a caller waits for the store before it is told to try again.
const STORE_TIMEOUT: Duration = Duration::from_secs(2);
const MAX_CALLS_IN_FLIGHT: usize = 32;
const RECORDS_PER_SWEEP: usize = 256;
pub const MAX_PUBLISHED_BYTES: usize = 8 << 10;

/// A message from `auth_events`, with its share of the queue's bytes.
pub type Published = (Vec<u8>, OwnedSemaphorePermit);

/// Says how this replica is. The fleet only carries that.
type Reporter = Box<dyn Fn() -> serde_json::Value + Send + Sync>;

#[derive(Clone, Debug)]
pub struct Settings {
    pub store: store::Settings,
    max_staleness: Duration,
    pub cuts_when_stale: bool,
    max_records: usize,
    max_pending_writes: usize,
    budget: Budget,
}

impl Settings {
    pub fn read(store: &mut Section, limits: &mut Section, budget: Budget) -> Self {
        Self {
            budget,
            store: store::Settings::read(store),
            max_staleness: store
                .duration_at_least("max_staleness", Duration::from_secs(1))
                .unwrap_or(Duration::from_secs(300)),
            cuts_when_stale: store.choice("on_stale", &[("cut", true), ("serve", false)]).unwrap_or(true),
            max_records: limits.count("records").unwrap_or(5_000_000),
            max_pending_writes: limits.count("pending_writes").unwrap_or(10_000),
        }
    }

    pub fn member(&self, name: &str, address: &str, enforcing: bool) -> Member {
        let lease_ms = (self.max_staleness + LEASE_MARGIN).as_millis() as u64;
        let features = Feature::ALL.map(|feature| feature.name().to_owned()).into();
        Member {
            id: random_id(),
            name: name.to_owned(),
            address: address.to_owned(),
            enforcing,
            lease_ms,
            release: Some(env!("CARGO_PKG_VERSION").into()),
            features,
            ..Member::default()
        }
    }

    fn heartbeat(&self) -> Duration {
        (self.max_staleness / 5).min(Duration::from_secs(1))
    }
}

/// The store did not answer in time. It says why.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("the store is not usable: {0}")]
pub struct StoreUnavailable(String);

impl From<StoreUnavailable> for String {
    fn from(error: StoreUnavailable) -> Self {
        error.to_string()
    }
}

/// These members would miss what needs the feature.
#[derive(Debug, thiserror::Error)]
#[error("nothing was done, since {} runs a release without {}; upgrade or stop it first", .0.join(", "), .1.name())]
pub struct Unsupported(Vec<String>, Feature);

impl Unsupported {
    pub fn names(&self) -> String {
        self.0.join(", ")
    }
}

/// This replica's part in the fleet. It keeps the enforcer's deny list equal to the store, and tells the enforcer for
/// how long that can be relied on.
pub struct Fleet {
    me: Member,
    settings: Settings,
    enforcer: Arc<Enforcer>,
    metrics: Arc<Metrics>,
    audit: Arc<Audit>,
    state: Mutex<State>,
    contact: watch::Sender<Option<Arc<Contact>>>,
    /// Why the last call to the store failed.
    problem: Mutex<String>,
    unreadable: Mutex<UnreadableKeys>,
    debts: Mutex<Debts>,
    /// When the next slow check of the store is due.
    check_at: Mutex<tokio::time::Instant>,
    pending: Mutex<Pending>,
    follow_ups: FollowUps,
    is_watching: AtomicBool,
    has_announced_watching: watch::Sender<bool>,
    answering: Arc<Semaphore>,
    queries: Pacer,
    in_flight: Semaphore,
    /// Writes outlive their callers, who may be on another runtime.
    runtime: tokio::runtime::Handle,
    published: mpsc::UnboundedSender<Published>,
    published_bytes: Arc<Semaphore>,
    started: Instant,
    reporter: OnceLock<Reporter>,
}

impl Fleet {
    /// Also returns the messages that arrive on `auth_events`.
    pub fn new(
        me: Member,
        settings: Settings,
        enforcer: Arc<Enforcer>,
        metrics: Arc<Metrics>,
        audit: Arc<Audit>,
    ) -> (Arc<Self>, mpsc::UnboundedReceiver<Published>) {
        let (published, messages) = mpsc::unbounded_channel();
        let fleet = Self {
            state: Mutex::new(State::new(settings.max_staleness, settings.cuts_when_stale)),
            contact: watch::Sender::new(None),
            problem: Mutex::new("the store has not answered yet".into()),
            unreadable: Mutex::default(),
            debts: Mutex::default(),
            check_at: Mutex::new(now().into()),
            pending: Mutex::default(),
            follow_ups: FollowUps::default(),
            is_watching: AtomicBool::new(false),
            has_announced_watching: watch::Sender::new(false),
            answering: Arc::new(Semaphore::new(MAX_WAITING_ANSWERS)),
            queries: Pacer::default(),
            published_bytes: Arc::new(Semaphore::new(settings.budget.store())),
            in_flight: Semaphore::new(MAX_CALLS_IN_FLIGHT),
            runtime: tokio::runtime::Handle::current(),
            started: now(),
            reporter: OnceLock::new(),
            published,
            me,
            settings,
            enforcer,
            metrics,
            audit,
        };
        (Arc::new(fleet), messages)
    }

    /// Ends the held streams at the moment when the replica turns stale.
    pub async fn watch_staleness(&self) {
        let mut was_stale = false;
        loop {
            let now = now();
            let streams = self.enforcer.enforce_staleness(now);
            let deadline = self.state.lock().stale_at();
            let is_stale = deadline.is_some_and(|deadline| deadline <= now);
            match (std::mem::replace(&mut was_stale, is_stale), is_stale) {
                (false, true) => {
                    tracing::error!(streams, problem = *self.problem.lock(), "stale: store.max_staleness has passed")
                }
                (true, false) => tracing::info!("current again"),
                _ => {}
            }
            let next = deadline.filter(|_| !is_stale).unwrap_or(now + self.settings.heartbeat());
            tokio::time::sleep_until(next.into()).await;
        }
    }

    /// Visits every record about once in `min_retention`, or in ten minutes if that is shorter.
    pub async fn forget_expired(&self) {
        let round = self.settings.store.min_retention.clamp(Duration::from_secs(1), Duration::from_secs(600));
        let mut next = None;
        loop {
            tokio::time::sleep(round / (1 + self.enforcer.records_held() / RECORDS_PER_SWEEP) as u32).await;
            next = self.enforcer.forget_expired(next.as_ref(), RECORDS_PER_SWEEP, Timestamp::now());
        }
    }

    fn queue_published(&self, message: &[u8]) {
        static THROTTLE: Throttle = Throttle::per_second(1);
        let message = &message[..message.len().min(MAX_PUBLISHED_BYTES + 1)];
        // Waiting for room would only move the queue into the Redis client, where it has no bound.
        match self.published_bytes.clone().try_acquire_many_owned((size_of::<Published>() + message.len()) as u32) {
            Ok(bytes) => drop(self.published.send((message.to_vec(), bytes))),
            Err(_) => {
                self.metrics
                    .events
                    .get_or_create(&[("sender", "auth_events".into()), ("outcome", "retry".into())])
                    .inc();
                if THROTTLE.allows() {
                    let problem = "messages on auth_events come faster than they can be stored, and some are lost";
                    self.metrics.health.failed(Topic::Sender("auth_events".into()), problem);
                    tracing::error!("{problem}");
                }
            }
        }
    }

    /// Call it after the last stream has closed. The replica must not join again afterwards.
    pub async fn leave(&self) {
        let contact = self.contact.send_replace(None);
        let Some(contact) = contact else {
            return tracing::warn!("the store is out of reach; receipts name this replica until its lease runs out");
        };
        let left = if self.enforcer.in_transit(None, now()).is_empty() && !self.enforcer.has_lost_track(now()) {
            contact.link.leave(&contact.fence).await
        } else {
            tracing::warn!("some streams are still in transit, so receipts name this replica for {MAX_TRANSIT:?} more");
            let member = Member { lease_ms: MAX_TRANSIT.as_millis() as u64, watching: true, ..self.me.clone() };
            contact.link.renew(&Fence { member, ..contact.fence.clone() }).await.map(drop)
        };
        if let Err(error) = left {
            tracing::warn!(%error, "cannot leave the fleet; receipts name this replica until its lease runs out");
        }
    }

    pub fn report_with(&self, reporter: impl Fn() -> serde_json::Value + Send + Sync + 'static) {
        self.reporter.get_or_init(|| Box::new(reporter));
    }

    /// Why the last call to the store failed.
    pub fn problem(&self) -> String {
        self.problem.lock().clone()
    }

    pub fn me(&self) -> &Member {
        &self.me
    }

    pub fn store_kind(&self) -> &'static str {
        self.settings.store.kind()
    }

    pub fn pending_writes(&self) -> usize {
        self.pending.lock().count + self.follow_ups.len()
    }

    pub fn is_current(&self) -> bool {
        self.state.lock().stale_at().is_some_and(|deadline| now() < deadline)
    }

    /// At least this one.
    pub fn replicas(&self) -> usize {
        self.state.lock().members().iter().filter(|member| member.gone_at.is_none()).count().max(1)
    }

    pub fn is_enforcing(&self) -> bool {
        self.me.enforcing
    }

    pub fn max_staleness(&self) -> Duration {
        self.settings.max_staleness
    }

    pub fn min_retention(&self) -> Duration {
        self.settings.store.min_retention
    }

    pub fn require(&self, feature: Feature) -> Result<(), Unsupported> {
        let state = self.state.lock();
        let older: Vec<_> = state
            .members()
            .iter()
            .filter(|one| !one.has(feature) && one.gone_at.is_none())
            .map(|one| one.name.clone())
            .collect();
        if older.is_empty() { Ok(()) } else { Err(Unsupported(older, feature)) }
    }

    /// Leaves a note for the whole fleet, unless it already says something else. Returns whether it did.
    pub async fn claim_note(&self, name: &str, text: &str, keep: Duration) -> Result<bool, StoreUnavailable> {
        self.with_timeout(self.call(|contact| async move { contact.link.claim_note(name, text, keep).await })).await
    }

    pub async fn note(&self, name: &str) -> Result<Option<String>, StoreUnavailable> {
        self.with_timeout(self.call(|contact| async move { contact.link.note(name).await })).await
    }

    pub fn update_metrics(&self) {
        let (metrics, state) = (&self.metrics, self.state.lock().clone());
        metrics.store_connected.set(self.contact.borrow().is_some().into());
        metrics.store_stale.set((!self.is_current()).into());
        metrics.store_lag.set(state.lag() as i64);
        metrics.store_staleness.set(state.current_at().unwrap_or(self.started).elapsed().as_secs_f64());
        metrics.store_pending_writes.set(self.pending_writes() as i64);
        metrics.members.set(state.members().len() as i64);
        metrics.records.set(self.enforcer.records_held() as i64);
        metrics.streams_held.set(self.enforcer.streams_held() as i64);
        metrics.streams_in_transit.set(self.enforcer.streams_in_transit() as i64);
    }

    /// Makes a call to the store, over as many reconnections as it takes.
    async fn call<T, F: Future<Output = store::Result<T>>>(&self, attempt: impl Fn(Arc<Contact>) -> F) -> T {
        let mut contacts = self.contact.subscribe();
        loop {
            let usable = contacts.wait_for(|contact| contact.as_ref().is_some_and(|contact| !contact.is_lost())).await;
            let Some(contact) = usable.ok().and_then(|contact| contact.clone()) else { continue };
            let outcome = {
                let _turn = self.in_flight.acquire().await;
                contact.unless_lost(attempt(contact.clone())).await
            };
            match outcome {
                Ok(done) => return done,
                Err(store::Error::Refused(problem)) => self.back_off(problem).await,
                Err(error) => contact.lose(error),
            }
        }
    }

    async fn back_off(&self, problem: String) {
        self.report(problem);
        tokio::time::sleep(self.settings.heartbeat()).await;
    }

    fn report(&self, problem: String) {
        static THROTTLE: Throttle = Throttle::once_a_minute();
        let is_new = std::mem::replace(&mut *self.problem.lock(), problem.clone()) != problem;
        if THROTTLE.allows() || is_new {
            tracing::warn!(problem, "the store is not usable; trying again");
        }
    }

    async fn with_timeout<T>(&self, call: impl Future<Output = T>) -> Result<T, StoreUnavailable> {
        let unavailable = |_| StoreUnavailable(self.problem.lock().clone());
        tokio::time::timeout(STORE_TIMEOUT, call).await.map_err(unavailable)
    }

    /// Moves the state machine, and passes on to the enforcer how long the deny list may now be trusted.
    fn step<T>(&self, step: impl FnOnce(&mut State) -> T) -> T {
        let mut state = self.state.lock();
        let outcome = step(&mut state);
        self.enforcer.trust(state.trust());
        outcome
    }
}
