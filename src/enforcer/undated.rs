//! Credentials with no date, such as cookies and keys.
//!
//! A record for their user cannot tell them from a new sign-in. So each replica remembers those that it has admitted,
//! and when a revocation covers one, it makes a follow-up: a revocation of that one credential, by its fingerprint.

use std::sync::Arc;

use super::State;
use super::table::{KEY_BYTES, Key, Row, Table, keys_of};
use crate::revocation::{Entry, Principal, Record, Revocation, Rule, Selector};
use crate::time::Timestamp;

/// For a sighting and its place in the table.
const SIGHTING_BYTES: usize = 150;

/// When this replica first admitted a credential.
pub struct Sighting {
    id: u64,
    pub principal: Arc<Principal>,
    pub at: Timestamp,
}

impl Row for Sighting {
    fn id(&self) -> u64 {
        self.id
    }

    fn keys(&self) -> impl Iterator<Item = Key<'_>> {
        keys_of(&self.principal)
    }

    fn bytes(&self) -> usize {
        SIGHTING_BYTES + self.principal.bytes() + KEY_BYTES * self.principal.values.len()
    }
}

impl Table<Sighting> {
    /// Past `max_bytes` the oldest go. One that is still in use comes back with its next request.
    pub fn remember(&mut self, principal: &Arc<Principal>, at: Timestamp, max_bytes: usize) {
        let Some((claim, value)) = principal.fingerprint().filter(|_| principal.is_undated()) else { return };
        let known = self.nominated(Key::Value(claim, value), 0, usize::MAX);
        match known.iter().find(|known| {
            known.principal.issuer == principal.issuer && known.principal.fingerprint() == Some((claim, value))
        }) {
            Some(known) if known.principal == *principal => return,
            // Its claims have changed, and it is no newer for that.
            Some(known) => {
                self.remove(known);
                self.insert(|id| Sighting { id, principal: principal.clone(), at: known.at })
            }
            None => self.insert(|id| Sighting { id, principal: principal.clone(), at }),
        };
        while let Some(oldest) = self.nominated(Key::Every, 0, usize::from(self.bytes() > max_bytes)).pop() {
            self.remove(&oldest);
        }
    }
}

impl State {
    /// Keeps out the credential that `record` covers, by its fingerprint, and returns what that has added to the list.
    ///
    /// Each revocation gets an entry of its own, so that withdrawing one leaves the others in force.
    pub(super) fn follow_up(
        &mut self,
        principal: &Principal,
        seen_at: Timestamp,
        selector: &Selector,
        record: &Record,
    ) -> Option<Revocation> {
        // A whole record keeps out whatever it selects, of any date.
        let (claim, value) = principal.fingerprint().filter(|_| principal.is_undated() && !record.is_whole())?;
        let own = Selector { issuer: principal.issuer.to_string(), claim: claim.clone(), value: value.to_owned() };
        let known = self.deny.get(&own).unwrap_or_default();
        let is_out_for_good = known.entries().iter().any(|entry| entry.rule == Rule::Whole && entry.id.is_none());
        let is_followed = |id| {
            known.withdrawn().contains(&id)
                || known.entries().iter().any(|entry| entry.rule == Rule::Whole && entry.id == Some(id))
        };
        let mut new = Vec::from_iter(record.all_covering(principal, seen_at));
        new.retain(|entry| !is_out_for_good && !entry.id.is_some_and(is_followed));
        new.sort_by_key(|entry| entry.id);
        new.dedup_by_key(|entry| entry.id);
        if new.is_empty() {
            return None;
        }
        let following = |entry: &Entry| {
            let reason =
                format!("follows {selector}{}{}", if entry.reason.is_empty() { "" } else { ": " }, entry.reason);
            Entry { rule: Rule::Whole, reason, ..entry.clone() }
        };
        let lifetimes = self.profiles.get(&principal.issuer).map(|profile| profile.lifetimes).unwrap_or_default();
        let dies = principal.expires_at.unwrap_or(Timestamp::now() + lifetimes.credential) + lifetimes.clock_skew * 2;
        let follow_up =
            Revocation { selector: own, record: Record::new(new.into_iter().map(following).collect(), dies) };
        self.deny.merge(&follow_up);
        Some(follow_up)
    }
}
