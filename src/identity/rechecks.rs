//! Asks again about each credential that holds a stream, and ends its streams once its authority has disowned it.

mod doubt;
mod schedule;
#[cfg(test)]
mod tests;

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Arc, Weak};
use std::time::Duration;

use arc_swap::ArcSwap;
use parking_lot::Mutex;
use tokio::sync::Semaphore;
use tokio::task::{JoinError, JoinSet};
use tokio::time::{Instant, sleep};

use self::doubt::{Trial, Verdict};
use self::schedule::Schedule;
use super::authority::{Ask, Authority, CALLS_AT_ONCE, Policy};
use super::verifier::Verified;
use super::{CredentialError, Issuer};
use crate::enforcer::{Cause, Enforcer};
use crate::revocation::{Claim, Principal, Selector};
use crate::telemetry::Metrics;
use crate::text::sha256;
use crate::time::Timestamp;

const TICK: Duration = Duration::from_millis(50);
/// After a recheck that settled nothing, unless `recheck` is shorter.
const RETRY_AFTER: Duration = Duration::from_secs(5);
/// For a lease and its places in the schedule, beside the credential.
const LEASE_BYTES: usize = 400;

/// Every authority's leases. They outlast a reload, and are then asked about under the new settings.
pub struct Rechecks {
    by_issuer: Mutex<BTreeMap<Arc<str>, Weak<Leases>>>,
    enforcer: Arc<Enforcer>,
    metrics: Arc<Metrics>,
    max_staleness: Duration,
}

/// One for each of a stream's credentials that has an authority.
pub type LeaseSet = Box<[Arc<Lease>]>;

/// The credentials of one authority that hold streams here.
pub struct Leases {
    authority: ArcSwap<Authority>,
    schedule: Mutex<Schedule>,
    running: Arc<Semaphore>,
    last_trial: tokio::sync::Mutex<Option<Trial>>,
    doubted: AtomicUsize,
    enforcer: Arc<Enforcer>,
    default_max_staleness: Duration,
}

/// One credential, which every stream that it opened shares. It is kept nowhere else, and forgotten with the last.
pub struct Lease {
    leases: Arc<Leases>,
    hash: [u8; 32],
    credential: Box<str>,
    principal: Arc<Principal>,
    standing: Mutex<Standing>,
}

#[derive(Default)]
struct Standing {
    /// As the authority last said.
    expires_at: Option<Timestamp>,
    /// When the first recheck was due that has not vouched for it.
    unconfirmed_since: Option<Instant>,
    is_doubted: bool,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Status {
    Active,
    Inactive,
    Unknown,
    /// Every authority calls an expired token inactive, so asking tells nothing more.
    Expired,
}

impl Rechecks {
    pub fn new(enforcer: Arc<Enforcer>, metrics: Arc<Metrics>, max_staleness: Duration) -> Self {
        Self { by_issuer: Mutex::default(), enforcer, metrics, max_staleness }
    }

    pub(super) fn leases_of(
        &self,
        issuer: &Issuer,
        protocol: impl Ask,
        policy: Policy,
        cache_bytes: usize,
    ) -> Arc<Leases> {
        let authority = Arc::new(Authority::new(issuer.clone(), protocol, policy, cache_bytes, self.metrics.clone()));
        let mut by_issuer = self.by_issuer.lock();
        if let Some(leases) = by_issuer.get(&issuer.id).and_then(Weak::upgrade) {
            leases.authority.store(authority);
            return leases;
        }
        let leases = Arc::new(Leases {
            authority: ArcSwap::new(authority),
            schedule: Mutex::default(),
            running: Arc::new(Semaphore::new(CALLS_AT_ONCE)),
            last_trial: Default::default(),
            doubted: AtomicUsize::new(0),
            enforcer: self.enforcer.clone(),
            default_max_staleness: self.max_staleness,
        });
        by_issuer.insert(issuer.id.clone(), Arc::downgrade(&leases));
        leases
    }

    /// Goes on asking about a credential that another replica has admitted. `None` if its issuer has no authority here.
    pub fn resume(&self, principal: &Arc<Principal>, credential: &str) -> Option<Arc<Lease>> {
        let leases = self.by_issuer.lock().get(&principal.issuer)?.upgrade()?;
        Some(leases.lease(credential, sha256(credential.as_bytes()), principal, 0.0..1.0))
    }

    fn all(&self) -> Vec<Arc<Leases>> {
        let mut by_issuer = self.by_issuer.lock();
        by_issuer.retain(|_, leases| leases.strong_count() > 0);
        by_issuer.values().filter_map(Weak::upgrade).collect()
    }

    /// Returns only if a recheck has panicked.
    pub async fn run(&self) -> JoinError {
        let mut running = JoinSet::new();
        loop {
            let all = self.all();
            for leases in &all {
                leases.end_those_left_waiting();
                while let Ok(permit) = leases.running.clone().try_acquire_owned() {
                    let Some((due, lease)) = leases.schedule.lock().take_due(Instant::now()) else { break };
                    running.spawn(async move { (lease.recheck(due).await, permit).0 });
                }
            }
            let pause = if all.is_empty() { TICK * 20 } else { TICK };
            drop(all);
            tokio::select! {
                Some(done) = running.join_next() => if let Err(panic) = done { return panic },
                () = sleep(pause) => {}
            }
        }
    }

    /// For each issuer, how many credentials hold streams although its authority calls them inactive.
    pub fn doubts(&self) -> Vec<(String, usize)> {
        let doubts =
            |leases: Arc<Leases>| (leases.authority().issuer.id.to_string(), leases.doubted.load(Ordering::Relaxed));
        self.all().into_iter().map(doubts).collect()
    }

    pub fn update_metrics(&self) {
        let Metrics { authority_credentials, authority_doubted, authority_recheck_delay, .. } = &*self.metrics;
        [authority_credentials, authority_doubted].iter().for_each(|family| family.clear());
        authority_recheck_delay.clear();
        for leases in self.all() {
            let (labels, schedule) =
                ([("issuer", Metrics::label(&leases.authority().issuer.id))], leases.schedule.lock());
            authority_credentials.get_or_create(&labels).set(schedule.len() as i64);
            authority_doubted.get_or_create(&labels).set(leases.doubted.load(Ordering::Relaxed) as i64);
            authority_recheck_delay.get_or_create(&labels).set(schedule.delay(Instant::now()).as_secs_f64());
        }
    }
}

impl Leases {
    pub(super) fn authority(&self) -> Arc<Authority> {
        self.authority.load_full()
    }

    pub(super) async fn vouch(self: &Arc<Self>, credential: &str, now: Timestamp) -> Result<Verified, CredentialError> {
        let (authority, hash) = (self.authority(), sha256(credential.as_bytes()));
        let principal = authority.answer(credential, hash, || self.schedule.lock().has(&hash)).await?;
        authority.issuer.check_expiry(principal.expires_at, now)?;
        let lease = self.lease(credential, hash, &principal, 0.5..1.0);
        Ok(Verified { principal, lease: Some(lease) })
    }

    /// It is first asked about after a random part of `recheck`, so that streams which came together are not together.
    fn lease(
        self: &Arc<Self>,
        credential: &str,
        hash: [u8; 32],
        principal: &Arc<Principal>,
        part: Range<f64>,
    ) -> Arc<Lease> {
        let authority = self.authority.load();
        let first =
            next_recheck(&authority, principal.expires_at, authority.policy.recheck.mul_f64(rand::random_range(part)));
        self.schedule.lock().get_or_insert(hash, first, || {
            let standing = Mutex::new(Standing { expires_at: principal.expires_at, ..Standing::default() });
            Lease { leases: self.clone(), hash, credential: credential.into(), principal: principal.clone(), standing }
        })
    }

    fn max_staleness(&self) -> Duration {
        self.authority.load().policy.max_staleness.unwrap_or(self.default_max_staleness)
    }

    /// Calls that time out take so long that most rechecks never get a turn, and they must not outlast the bound.
    fn end_those_left_waiting(&self) {
        let waiting = self.schedule.lock().waiting_in_silence(Instant::now(), self.max_staleness());
        for (due, lease) in waiting {
            let since = lease.standing.lock().unconfirmed_since.unwrap_or(due);
            if since.elapsed() >= self.max_staleness() && !lease.has_expired() {
                lease.end_streams(Cause::Stale);
            }
        }
    }
}

/// Sooner, if that is the last moment at which an answer can still tell a sign-out from the expiry.
fn next_recheck(authority: &Authority, expires_at: Option<Timestamp>, after: Duration) -> Instant {
    let margin = authority.issuer.lifetimes.clock_skew + Duration::from_secs(1);
    let last_chance = expires_at.map(|at| at.since(Timestamp::now() + margin)).filter(|left| *left > TICK);
    Instant::now() + last_chance.map_or(after, |left| left.min(after))
}

impl Lease {
    /// Its issuer, and the secret itself: for a ticket, and nothing else.
    pub fn expose(&self) -> (Arc<str>, Box<str>) {
        (self.principal.issuer.clone(), self.credential.clone())
    }

    pub fn bytes(&self) -> usize {
        LEASE_BYTES + self.credential.len()
    }

    async fn recheck(self: Arc<Self>, due: Instant) {
        let (leases, mut status) = (&self.leases, self.ask().await);
        let mut is_doubted = false;
        if status == Status::Inactive {
            status = match leases.try_witnesses(&self).await {
                Verdict::TooFew => Status::Inactive,
                // The first answer may be from a fault that has just ended.
                Verdict::Sound => self.ask().await,
                verdict => {
                    is_doubted = verdict == Verdict::Doubted;
                    Status::Unknown
                }
            };
        }
        self.set_doubted(is_doubted);
        let (authority, mut standing) = (leases.authority(), self.standing.lock());
        let recheck = authority.policy.recheck;
        let (cause, next) = match status {
            Status::Expired => return,
            Status::Active => {
                standing.unconfirmed_since = None;
                (None, next_recheck(&authority, standing.expires_at, recheck.saturating_sub(due.elapsed())))
            }
            // It stays on the schedule, for a stream that was being admitted just now.
            Status::Inactive => (Some(Cause::Inactive), Instant::now() + recheck.min(RETRY_AFTER)),
            Status::Unknown => {
                let deadline = *standing.unconfirmed_since.get_or_insert(due) + leases.max_staleness();
                let (now, cause) = (Instant::now(), if is_doubted { Cause::Inactive } else { Cause::Stale });
                let retry = now + recheck.min(RETRY_AFTER);
                if now >= deadline { (Some(cause), retry) } else { (None, retry.min(deadline)) }
            }
        };
        drop(standing);
        leases.schedule.lock().set(&self.hash, next);
        cause.into_iter().for_each(|cause| self.end_streams(cause));
    }

    async fn ask(&self) -> Status {
        let outcome = self.leases.authority().recheck(&self.credential).await;
        let is_silent = outcome.as_ref().is_err_and(CredentialError::is_transient);
        self.leases.schedule.lock().note_silence(is_silent, Instant::now());
        match outcome {
            Ok(now) if now.value(&Claim::Subject) == self.principal.value(&Claim::Subject) => {
                self.standing.lock().expires_at = now.expires_at;
                Status::Active
            }
            _ if self.has_expired() => Status::Expired,
            _ if is_silent => Status::Unknown,
            _ => Status::Inactive,
        }
    }

    /// By the authority's clock, which may be ahead.
    fn has_expired(&self) -> bool {
        let latest = Timestamp::now() + self.leases.authority.load().issuer.lifetimes.clock_skew;
        self.standing.lock().expires_at.is_some_and(|expiry| expiry <= latest)
    }

    fn set_doubted(&self, is_doubted: bool) {
        match (std::mem::replace(&mut self.standing.lock().is_doubted, is_doubted), is_doubted) {
            (false, true) => _ = self.leases.doubted.fetch_add(1, Ordering::Relaxed),
            (true, false) => _ = self.leases.doubted.fetch_sub(1, Ordering::Relaxed),
            _ => {}
        }
    }

    /// Nothing is stored: an authority says "inactive" for many reasons, and itself keeps the credential out.
    fn end_streams(&self, cause: Cause) {
        let Some((claim, value)) = self.principal.fingerprint() else { return };
        let selector =
            Selector { issuer: self.principal.issuer.to_string(), claim: claim.clone(), value: value.into() };
        self.leases.enforcer.cut_selected(&selector, cause, crate::time::now());
    }
}

impl Drop for Lease {
    fn drop(&mut self) {
        self.set_doubted(false);
        self.leases.schedule.lock().remove(self);
    }
}
