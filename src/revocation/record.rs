//! The rules in force for one selector. Records merge by union, so order and repeats do not matter.

#[cfg(test)]
mod tests;

use std::mem::discriminant;

use serde::ser::SerializeStruct;
use serde::{Deserialize, Serialize, Serializer};
use utoipa::ToSchema;

use super::{Claim, Entry, Principal, RevocationId, Rule};
use crate::time::Timestamp;

/// A block that arrives late needs the lift that followed it, so several are kept.
const LIFTS_KEPT_PER_SOURCE: usize = 32;
/// An entry that so many from its kind of source supersede loses its id. It stays in force, and can no longer be withdrawn.
const WITHDRAWABLE_IN_A_ROW: usize = 32;

#[derive(Clone, Debug, Default, PartialEq, Eq, Deserialize)]
pub struct Record {
    /// Sorted. A superseded entry stays, since the one that supersedes it may be withdrawn.
    entries: Vec<Entry>,
    keep_until: Timestamp,
    /// Sorted tombstones. They are apart from the entries, where the first release passes over them.
    #[serde(default)]
    withdrawn: Vec<RevocationId>,
}

/// By hand for the same reason as an `Entry`.
impl Serialize for Record {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let has_tombstones = !self.withdrawn.is_empty() || !serializer.is_human_readable();
        let mut fields = serializer.serialize_struct("Record", 2 + usize::from(has_tombstones))?;
        fields.serialize_field("entries", &self.entries)?;
        fields.serialize_field("keep_until", &self.keep_until)?;
        if has_tombstones {
            fields.serialize_field("withdrawn", &self.withdrawn)?;
        }
        fields.end()
    }
}

/// One rule of a record.
#[derive(Serialize, ToSchema)]
#[schema(as = Rule)]
pub struct Described {
    /// Of the revocation that made it. Null if it cannot be withdrawn.
    id: Option<String>,
    /// `whole`, `issued_before`, `issued_before_without_session`, `signed_in_before`, `block` or `lift`.
    rule: &'static str,
    /// The cut-off, or when the block began or the lift was made.
    at: String,
    /// When a block ends or ended.
    ends: Option<String>,
    /// `operator NAME`, `transmitter ISSUER`, `webhook NAME`, `directory NAME` or `auth_events`.
    by: String,
    reason: String,
}

impl Record {
    pub fn new(entries: Vec<Entry>, keep_until: Timestamp) -> Self {
        let mut record = Self::default();
        record.merge(&Self { entries, keep_until, withdrawn: Vec::new() });
        record
    }

    /// Merging it takes these revocations back, whenever their entries arrive.
    pub fn withdrawing(ids: &[RevocationId], keep_until: Timestamp) -> Self {
        let mut record = Self::default();
        record.merge(&Self { entries: Vec::new(), keep_until, withdrawn: ids.to_vec() });
        record
    }

    pub fn entries(&self) -> &[Entry] {
        &self.entries
    }

    pub fn withdrawn(&self) -> &[RevocationId] {
        &self.withdrawn
    }

    pub fn has(&self, id: RevocationId) -> bool {
        self.entries.iter().any(|entry| entry.id == Some(id))
    }

    /// For a new record. A lift gets no id: a new block undoes it.
    pub fn stamp(&mut self, id: RevocationId) {
        self.entries.iter_mut().filter(|entry| entry.rule.covers_anything()).for_each(|entry| entry.id = Some(id));
    }

    pub fn keep_at_least_until(&mut self, time: Timestamp) {
        self.keep_until = self.keep_until.max(time);
    }

    pub fn merge(&mut self, other: &Self) {
        self.keep_at_least_until(other.keep_until);
        self.withdrawn = union(&self.withdrawn, &other.withdrawn);
        let mut all = union(&self.entries, &other.entries);
        all.retain(|entry| entry.id.is_none_or(|id| self.withdrawn.binary_search(&id).is_err()));
        self.entries = without_old_lifts(compacted(all));
    }

    /// The entry that keeps `principal` out, given that the record's selector selects it. Blocks come first.
    pub fn covering(&self, principal: &Principal, seen_at: Timestamp) -> Option<&Entry> {
        self.all_covering(principal, seen_at).next()
    }

    pub fn all_covering(&self, principal: &Principal, seen_at: Timestamp) -> impl Iterator<Item = &Entry> + use<'_> {
        let issued_at = principal.issued_at.unwrap_or(seen_at.whole_seconds());
        let signed_in_at = principal.signed_in_at.unwrap_or(Timestamp::MAX).min(issued_at);
        let has_session = principal.value(&Claim::Session).is_some();
        self.entries.iter().rev().filter(move |entry| match entry.rule {
            Rule::Whole => true,
            Rule::IssuedBefore => issued_at <= entry.at,
            Rule::IssuedBeforeWithoutSession => issued_at <= entry.at && !has_session,
            Rule::SignedInBefore => signed_in_at <= entry.at,
            Rule::Block { .. } => self.end_of(entry).is_none_or(|end| issued_at <= end),
            Rule::Lift => false,
        })
    }

    /// When a block ends or ended. `None` for one with no end, and for any other rule.
    pub fn end_of(&self, block: &Entry) -> Option<Timestamp> {
        let Rule::Block { until } = block.rule else { return None };
        self.entries.iter().filter(|entry| entry.lifts(block)).map(|lift| lift.at).chain(until).min()
    }

    /// One of this record's entries, as the admin API and the audit log show it.
    pub fn describe(&self, entry: &Entry) -> Described {
        Described {
            id: entry.id.map(|id| id.to_string()),
            rule: entry.rule.name(),
            at: entry.at.to_string(),
            ends: self.end_of(entry).map(|end| end.to_string()),
            by: entry.source.to_string(),
            reason: entry.reason.clone(),
        }
    }

    fn blocks(&self) -> impl Iterator<Item = &Entry> {
        self.entries.iter().filter(|entry| matches!(entry.rule, Rule::Block { .. }))
    }

    pub fn is_blocked_at(&self, now: Timestamp) -> bool {
        self.blocks().any(|block| self.end_of(block).is_none_or(|end| end > now))
    }

    pub fn is_whole(&self) -> bool {
        self.entries.iter().any(|entry| entry.rule == Rule::Whole)
    }

    /// A record of lifts or tombstones alone is kept, but keeps nobody out.
    pub fn covers_anything(&self) -> bool {
        self.entries.iter().any(|entry| entry.rule.covers_anything())
    }

    /// When the record may be forgotten; never while a block has no end.
    pub fn expires_at(&self) -> Option<Timestamp> {
        self.blocks().all(|block| self.end_of(block).is_some()).then_some(self.keep_until)
    }

    pub fn is_expired(&self, now: Timestamp) -> bool {
        self.expires_at().is_some_and(|end| end <= now)
    }
}

fn union<T: Clone + Ord>(some: &[T], others: &[T]) -> Vec<T> {
    let mut all = [some, others].concat();
    all.sort();
    all.dedup();
    all
}

/// Bounds a record and uncovers nothing: an entry goes only for one that can never be withdrawn.
fn compacted(all: Vec<Entry>) -> Vec<Entry> {
    if all.len() < 2 {
        return all;
    }
    let is_buried = |entry: &Entry| {
        // A provider's many sign-outs must not take an operator's undo away.
        let is_rival =
            |other: &&Entry| other.id.is_some() && discriminant(&other.source) == discriminant(&entry.source);
        all.iter().filter(is_rival).filter(|rival| rival.supersedes(entry)).count() >= WITHDRAWABLE_IN_A_ROW
    };
    let folded = all.iter().map(|entry| Entry { id: entry.id.filter(|_| !is_buried(entry)), ..entry.clone() });
    let folded = union(&Vec::from_iter(folded), &[]);
    let is_redundant =
        |entry: &Entry| entry.id.is_none() && folded.iter().any(|rival| rival.id.is_none() && rival.supersedes(entry));
    folded.iter().filter(|entry| !is_redundant(entry)).cloned().collect()
}

fn without_old_lifts(all: Vec<Entry>) -> Vec<Entry> {
    if all.len() <= LIFTS_KEPT_PER_SOURCE {
        return all;
    }
    let is_old_lift = |entry: &Entry| {
        let is_newer = |rival: &&Entry| rival.rule == Rule::Lift && rival.same_source(entry) && rival.at > entry.at;
        entry.rule == Rule::Lift && all.iter().filter(is_newer).count() >= LIFTS_KEPT_PER_SOURCE
    };
    all.iter().filter(|entry| !is_old_lift(entry)).cloned().collect()
}
