//! What every order of an operator's shares: it is stored, in parts if it is long, and gets a receipt.

use std::net::IpAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use serde_json::json;

use super::{Core, Receipt};
use crate::fleet::{Answer, NotStored, Scope, Submission, Tally};
use crate::revocation::{Lookup, MAX_REASON_BYTES, Revocation, RevocationId, Selector, Source};
use crate::text::clip;

/// A cut that has to wait for one part, in Redis or in the log, is held up by a few milliseconds.
const RECORDS_PER_PART: usize = 500;
const BYTES_PER_PART: usize = 256 << 10;

/// Who gives an order, and why.
#[derive(Clone)]
pub struct Operator {
    /// Of their token.
    pub name: String,
    pub address: IpAddr,
    pub reason: String,
    /// How long to wait for the other replicas.
    pub wait: Duration,
    pub received: Instant,
}

impl Operator {
    pub fn source(&self) -> Source {
        Source::Operator(self.name.clone())
    }

    pub(super) fn audited(&self) -> serde_json::Value {
        json!({"by": self.source().to_string(), "from": self.address, "reason": clip(&self.reason, MAX_REASON_BYTES)})
    }
}

impl Core {
    /// Stores what `make` makes of each of one or more selectors, all under one id.
    pub(super) async fn carry_out(
        self: &Arc<Self>,
        operator: &Operator,
        selectors: &[Selector],
        make: impl Fn(&Selector) -> Revocation,
        scope: Scope,
        lookup: Option<Lookup>,
    ) -> (Receipt, Tally) {
        let first = &selectors[0];
        let longest = selectors.iter().max_by_key(|selector| selector.value.len());
        let per_part =
            (BYTES_PER_PART / longest.map_or(1, |selector| make(selector).bytes())).clamp(1, RECORDS_PER_PART);
        let (id, mut audited, parts) = (RevocationId::random(), operator.audited(), selectors.chunks(per_part));
        let scope = Scope { further_parts: parts.len().saturating_sub(1), ..scope };
        scope.withdraws.iter().for_each(|withdrawn| audited["withdraws"] = json!(withdrawn));

        let mut failure = self.require_room_for(selectors, &make).err().map(|error| (0, error));
        for (part, selectors) in parts.enumerate() {
            if part > 0 && failure.is_none() && self.is_withdrawn(id, first) {
                failure = Some((part * per_part, NotStored::Withdrawn));
            }
            if failure.is_some() {
                break;
            }
            let (receipt, lookup, audited) = (Some(scope.clone()), lookup.clone(), audited.clone());
            let revocations = selectors.iter().map(&make).collect();
            let submission = Submission { id, part, receipt, lookup, audited, ..Submission::of(revocations) };
            failure = self.fleet.submit(submission).await.err().map(|error| (part * per_part, error));
        }
        let tally = match failure {
            None => self.fleet.await_receipt(&id.to_string(), operator.wait).await,
            Some((0, NotStored::Yet { streams_cut, .. })) => self.fleet.alone(Answer::counting(streams_cut)),
            Some((0, _)) => Tally::default(),
            Some(_) => self.fleet.tally(&id.to_string()).await.ok().flatten().unwrap_or_default(),
        };
        let mut receipt = Receipt::new(Some(id.to_string()), &tally, &scope, operator.received.elapsed());
        let mut may_complete = true;
        if let Some((done, error)) = &failure {
            let (all, is_pending) = (selectors.len(), matches!(error, NotStored::Yet { .. }));
            may_complete = is_pending && all - done <= per_part;
            receipt.not_stored(match per_part.min(all - done) {
                _ if matches!(error, NotStored::Withdrawn) => format!("{error}, after {done} of the {all} values"),
                next if next < all && (*done > 0 || is_pending) => {
                    format!("{done} of the {all} values are stored; of the next {next}: {error}; give the list again")
                }
                _ => error.to_string(),
            });
        }
        self.look_for_late_parts(&mut receipt, None).await;
        self.account_for(&receipt, operator, may_complete);
        (receipt, tally)
    }

    pub(super) fn is_withdrawn(&self, id: RevocationId, selector: &Selector) -> bool {
        self.enforcer.record(selector).is_some_and(|record| record.withdrawn().contains(&id))
    }

    /// So that a list which cannot fit is refused before any of it is stored.
    fn require_room_for(
        &self,
        selectors: &[Selector],
        make: impl Fn(&Selector) -> Revocation,
    ) -> Result<(), NotStored> {
        let [first, _, ..] = selectors else { return Ok(()) };
        let new = Vec::from_iter(selectors.iter().filter(|selector| self.enforcer.record(selector).is_none()));
        let (values, beside) = (new.iter().map(|one| one.value.len()).sum::<usize>(), make(first).bytes());
        if new.is_empty() { Ok(()) } else { self.fleet.require_room(new.len(), values + beside * new.len()) }
    }
}
