//! Takes one revocation back, by writing its id as a tombstone into every record that has it.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use tokio::sync::OwnedSemaphorePermit as Turn;

use super::{Core, Operator, Receipt};
use crate::fleet::{Scope, Unsupported};
use crate::revocation::{ANY_ISSUER, Entry, Record, Revocation, RevocationId, Selector, Source};
use crate::store::Feature;
use crate::time::{DAY, Timestamp};

/// At the least. It outlasts a provider's retries, and any replica that is out of touch.
const TOMBSTONES_KEPT: Duration = DAY.saturating_mul(30);
const MAX_TOMBSTONES: usize = 256;
/// A follow-up, or a part of a list, may be stored just after the withdrawal, and the next round takes that back too.
const MAX_ROUNDS: usize = 3;
const CATCH_UP_WITHIN: Duration = Duration::from_secs(5);
const SHOWN: usize = 5;

#[derive(Debug, thiserror::Error)]
pub enum NotWithdrawn {
    #[error(transparent)]
    OldMembers(#[from] Unsupported),
    #[error(
        "no revocation with this id is in force; `streamcut revocations` shows the ids. An unblock cannot be withdrawn, \
         nor can a revocation that the first release stored"
    )]
    Unknown,
    #[error("nothing was done, since this replica is out of touch with the store: {0}")]
    OutOfTouch(String),
    #[error("nothing was done, since {0} has had {MAX_TOMBSTONES} withdrawals already")]
    TooMany(Selector),
    #[error(
        "nothing was done, since a replica of the first release has rewritten this revocation without its id; that copy \
         may stand for other revocations too, and stays until it expires"
    )]
    Rewritten,
}

/// What the deny list has of one revocation.
#[derive(Default)]
struct Found {
    in_force: Vec<Selector>,
    withdrawn: Vec<Selector>,
    /// Its id, and those of the other replicas' copies of the same message.
    ids: BTreeSet<RevocationId>,
    source: Option<Source>,
    crowded: Option<Selector>,
    /// Whether some record has it only under its id, so that a tombstone lets somebody in.
    can_be_undone: bool,
}

impl Core {
    pub async fn withdraw(self: &Arc<Self>, id: RevocationId, operator: &Operator) -> Result<Receipt, NotWithdrawn> {
        // It may have been made a moment ago, through another replica.
        if !self.fleet.catch_up(CATCH_UP_WITHIN).await {
            return Err(NotWithdrawn::OutOfTouch(self.fleet.problem()));
        }
        self.fleet.require(Feature::Withdrawals)?;
        let Found { in_force, withdrawn, ids, source, crowded, can_be_undone } = self.find(id, None).await;
        if !in_force.is_empty() && !can_be_undone {
            return Err(NotWithdrawn::Rewritten);
        }
        crowded.map_or(Ok(()), |selector| Err(NotWithdrawn::TooMany(selector)))?;
        let (is_repeat, selectors) = (in_force.is_empty(), [in_force, withdrawn].concat());
        if selectors.is_empty() {
            return Err(NotWithdrawn::Unknown);
        }
        let tombstone = Record::withdrawing(&Vec::from_iter(ids), Timestamp::now() + TOMBSTONES_KEPT);
        let bury = async |selectors: &[Selector]| {
            let make = |selector: &Selector| Revocation { selector: selector.clone(), record: tombstone.clone() };
            let scope = Scope { withdraws: Some(id.to_string()), ..Scope::default() };
            self.carry_out(operator, selectors, make, scope, None).await.0
        };
        let mut receipt = bury(&selectors).await;
        for _ in 1..MAX_ROUNDS {
            if !receipt.late.is_empty() {
                receipt = bury(&receipt.late).await;
            }
        }
        receipt.warnings.extend(is_repeat.then(|| "it had been withdrawn already".to_owned()));
        receipt.warnings.extend(source.filter(Source::is_directory).map(|directory| {
            format!("{directory} revokes them again if it still calls them disabled or gone; mend that first")
        }));
        receipt.warnings.extend(self.still_in_force(&selectors));
        Ok(receipt)
    }

    /// What was stored after a withdrawal has no tombstone, so every replica can confirm one that is not finished.
    pub(super) async fn look_for_late_parts(self: &Arc<Self>, receipt: &mut Receipt, turn: Option<Turn>) {
        if let Some(id) = receipt.confirmed_withdrawal() {
            receipt.leaves_in_force(self.find(id, turn).await.in_force);
        }
    }

    /// The scan keeps its turn to the end, even if the caller has gone.
    async fn find(self: &Arc<Self>, id: RevocationId, turn: Option<Turn>) -> Found {
        let core = self.clone();
        let scan = move || {
            let _turn = turn;
            let clock_skew = core.issuers().iter().map(|issuer| issuer.lifetimes.clock_skew).max().unwrap_or_default();
            let mut found = Found { ids: [id].into(), ..Found::default() };
            for Revocation { selector, record } in core.enforcer.records_of(id, None) {
                let Some(entry) = record.entries().iter().find(|entry| entry.id == Some(id)) else {
                    found.withdrawn.push(selector);
                    continue;
                };
                found.ids.extend(copies_of(id, entry, &record, clock_skew));
                found.can_be_undone |= !record.entries().contains(&Entry { id: None, ..entry.clone() });
                found.source = Some(entry.source.clone());
                found.crowded =
                    found.crowded.or((record.withdrawn().len() >= MAX_TOMBSTONES).then(|| selector.clone()));
                found.in_force.push(selector);
            }
            // Each copy has follow-ups of its own.
            for copy in found.ids.iter().filter(|&&copy| copy != id) {
                found.in_force.extend(core.enforcer.records_of(*copy, None).map(|one| one.selector));
            }
            found.in_force.sort();
            found.in_force.dedup();
            found
        };
        tokio::task::spawn_blocking(scan).await.expect("the scan does not panic")
    }

    /// Says which other revocations of the same values there are, since the operator expects somebody to be let in.
    fn still_in_force(&self, selectors: &[Selector]) -> Option<String> {
        let others = selectors.iter().flat_map(|selector| {
            let is_same_user = move |other: &Revocation| {
                selector.issuer == ANY_ISSUER || [ANY_ISSUER, &selector.issuer].contains(&&*other.selector.issuer)
            };
            self.enforcer.records_for(&selector.claim, &selector.value).into_iter().filter(is_same_user)
        });
        let mut named = BTreeSet::new();
        for Revocation { selector, record } in others.filter(|other| !other.record.is_expired(Timestamp::now())) {
            for Entry { id, source, .. } in record.entries().iter().filter(|entry| entry.rule.covers_anything()) {
                let name =
                    id.map_or(format!("one of {selector} that has no id and cannot be withdrawn"), |id| id.to_string());
                named.insert(format!("{name}, by {source}"));
            }
            if named.len() > SHOWN {
                break;
            }
        }
        let more = if named.len() > SHOWN { "; and more" } else { "" };
        let named = Vec::from_iter(named.into_iter().take(SHOWN)).join("; ");
        (!named.is_empty()).then(|| format!("other revocations of the same values stay in force: {named}{more}"))
    }
}

/// Every replica stores a message on `auth_events` that has no `event_id`. Of each one's copies, the nearest in time.
fn copies_of(id: RevocationId, entry: &Entry, record: &Record, clock_skew: Duration) -> Vec<RevocationId> {
    let mut by_copier = BTreeMap::new();
    for other in record.entries() {
        let apart = other.at.since(entry.at).max(entry.at.since(other.at));
        let is_copy = |copy: &RevocationId| copy.family() == id.family() && copy.copier() != id.copier();
        if let Some(copy) = other.id.filter(is_copy).filter(|_| apart <= clock_skew.max(Duration::from_secs(1))) {
            let nearest = by_copier.entry(copy.copier().to_vec()).or_insert((apart, copy));
            *nearest = (apart, copy).min(*nearest);
        }
    }
    by_copier.into_values().map(|(_, copy)| copy).collect()
}
