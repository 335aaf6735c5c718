//! What the ports may ask of a replica. They parse and print; whatever they do goes through the verbs here.

mod admission;
mod caveats;
mod handover;
mod listings;
mod observer;
mod orders;
mod receipt;
mod revoke;
pub mod status;
mod withdraw;

use std::sync::{Arc, OnceLock};
use std::time::{Duration, Instant};

use arc_swap::ArcSwap;
use serde_json::json;
use tokio::sync::Semaphore;

pub use self::admission::{Admission, CANARY_HEADER, Explanation, Refusal};
pub use self::caveats::Unseen;
pub use self::handover::{NotTaken, Ticket};
pub use self::listings::Page;
pub use self::observer::Observer;
pub use self::orders::Operator;
use self::receipt::MAX_RECEIPTS_FOLLOWED;
pub use self::receipt::Receipt;
pub use self::revoke::Order;
pub use self::withdraw::NotWithdrawn;
use crate::enforcer::{Cause, Enforcer};
use crate::fleet::Fleet;
pub use crate::fleet::{
    MAX_PUBLISHED_BYTES, NotStored, OpenStream, Pacer, Person, Published, Search, StoreUnavailable, Submission,
};
use crate::identity::{self, Identity, Issuers, Rechecks};
use crate::keys::Keys;
use crate::revocation::Claim;
pub use crate::store::{EventMark, Written};
use crate::telemetry::{Audit, Metrics};
use crate::time::Timestamp;

/// Joins identity, the enforcer and the fleet, so that no port needs to know them.
pub struct Core {
    identity: ArcSwap<Identity>,
    keys: Arc<Keys>,
    rechecks: Rechecks,
    enforcer: Arc<Enforcer>,
    fleet: Arc<Fleet>,
    metrics: Arc<Metrics>,
    audit: Arc<Audit>,
    audits_streams: OnceLock<()>,
    observer: OnceLock<Arc<dyn Observer>>,
    /// Bounds the incomplete receipts whose end is waited for.
    following: Arc<Semaphore>,
    /// Bounds the questions for names that are under way.
    naming: Arc<Semaphore>,
    /// A withdrawal's receipt costs a scan of the deny list, so those that are asked for again take turns.
    scanning: Arc<Semaphore>,
}

impl Core {
    pub fn new(
        settings: identity::Settings,
        keys: Arc<Keys>,
        enforcer: Arc<Enforcer>,
        fleet: Arc<Fleet>,
        metrics: Arc<Metrics>,
        audit: Arc<Audit>,
    ) -> Arc<Self> {
        enforcer.set_profiles(settings.issuers.profiles());
        let rechecks = Rechecks::new(enforcer.clone(), metrics.clone(), fleet.max_staleness());
        let identity = ArcSwap::from_pointee(Identity::new(settings, &keys, &rechecks));
        let (observer, audits_streams) = Default::default();
        let [following, naming, scanning] =
            [MAX_RECEIPTS_FOLLOWED, listings::NAMINGS_AT_ONCE, 1].map(|most| Semaphore::new(most).into());
        Arc::new(Self {
            identity,
            keys,
            rechecks,
            enforcer,
            fleet,
            metrics,
            audit,
            audits_streams,
            observer,
            following,
            naming,
            scanning,
        })
    }

    /// From now on each stream that opens or closes gets a line in the audit log.
    pub fn audit_streams(&self) {
        let audit = self.audit.clone();
        self.audits_streams.get_or_init(|| ());
        self.enforcer.on_close(move |stream| {
            let (cause, open_ms) =
                (stream.cause().map(Cause::name), Timestamp::now().since(stream.opening.at).as_millis() as u64);
            audit.record_routine(
                "closed",
                json!({"stream": OpenStream::from(stream), "cause": cause, "open_ms": open_ms}),
            );
        });
    }

    /// Each issuer that has an authority, and how many of the credentials that it disowns are not believed.
    pub fn authorities(&self) -> Vec<(String, usize)> {
        self.rechecks.doubts()
    }

    /// Returns only if a recheck has panicked.
    pub async fn keep_rechecking(&self) -> tokio::task::JoinError {
        self.rechecks.run().await
    }

    pub fn update_metrics(&self) {
        self.fleet.update_metrics();
        self.keys.update_metrics();
        self.rechecks.update_metrics();
    }

    /// Ends no stream, unless its issuer is gone.
    pub fn reconfigure(&self, settings: identity::Settings) {
        let issuers = settings.issuers.clone();
        let old = self.identity.swap(Arc::new(Identity::new(settings, &self.keys, &self.rechecks)));
        self.enforcer.set_profiles(issuers.profiles());
        for before in old.settings.issuers.iter() {
            match issuers.iter().find(|issuer| issuer.id == before.id) {
                Some(after) if after.maps_like(before) => {}
                Some(_) => tracing::warn!(
                    issuer = &*before.id,
                    "open streams are still matched by the old issuers.claims, and receipts count them; a restart ends them"
                ),
                None => {
                    let streams = self.enforcer.cut_where(Cause::IssuerRemoved, Instant::now(), |stream| {
                        stream.opening.principals.iter().any(|principal| principal.issuer == before.id)
                    });
                    tracing::warn!(issuer = &*before.id, streams, "an issuer was removed, and its streams end");
                }
            }
        }
    }

    pub fn issuers(&self) -> Issuers {
        self.identity.load().settings.issuers.clone()
    }

    pub fn cache_bytes(&self) -> usize {
        self.identity.load().cache_bytes()
    }

    /// Takes a source's revocations. `Ok` means that the store has them.
    pub async fn submit(&self, submission: Submission) -> Result<Written, NotStored> {
        self.fleet.submit(submission).await
    }

    /// How long the store remembers an event's id.
    pub fn event_retention(&self) -> Duration {
        self.fleet.min_retention()
    }

    /// Whether this replica has admitted streams, and none of them has had the claim.
    pub fn has_never_seen(&self, claim: &Claim) -> bool {
        self.enforcer.has_seen(&Claim::All) && !self.enforcer.has_seen(claim)
    }

    /// Waits until this replica leads `office`, and runs `work` until that ends or another replica has taken over.
    pub async fn as_leader(&self, office: &str, work: impl Future) {
        self.fleet.as_leader(office, work).await
    }

    /// Leaves a note for the whole fleet, unless it already says something else. Returns whether it did.
    pub async fn claim_note(&self, name: &str, text: &str, keep: Duration) -> Result<bool, StoreUnavailable> {
        self.fleet.claim_note(name, text, keep).await
    }

    pub async fn note(&self, name: &str) -> Result<Option<String>, StoreUnavailable> {
        self.fleet.note(name).await
    }
}
