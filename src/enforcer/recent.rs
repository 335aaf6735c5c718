//! Who has been here lately, so that a revocation of a value that nobody has can be told from one that comes in time.

use std::hash::{BuildHasher, RandomState};
use std::sync::Arc;

use quick_cache::sync::Cache;
use quick_cache::{UnitWeighter, Weighter};

use crate::revocation::{Claim, Principal};
use crate::time::{DAY, Timestamp};

/// For an item and its place in a cache, which also remembers some that have left.
const ITEM_BYTES: usize = 64;

/// The last day's callers, as far as they fit. Those whose streams are still held are in the index.
pub struct Recent {
    hasher: RandomState,
    /// By a hash, so that far more values fit than people do.
    values: Cache<u64, Timestamp>,
    people: Cache<u64, (Timestamp, Arc<Principal>), ByBytes>,
}

#[derive(Clone)]
struct ByBytes;

impl Weighter<u64, (Timestamp, Arc<Principal>)> for ByBytes {
    fn weight(&self, _: &u64, (_, principal): &(Timestamp, Arc<Principal>)) -> u64 {
        (ITEM_BYTES + principal.bytes()) as u64
    }
}

impl Recent {
    pub fn new(max_bytes: usize) -> Self {
        let (values, bytes_of_people) = (max_bytes / 2 / ITEM_BYTES, max_bytes / 2);
        Self {
            hasher: RandomState::new(),
            values: Cache::with_weighter(values.min(1024), values as u64, UnitWeighter),
            people: Cache::with_weighter(values.min(1024) / 8, bytes_of_people as u64, ByBytes),
        }
    }

    pub fn note(&self, principal: &Arc<Principal>, now: Timestamp) {
        let person = self.hasher.hash_one((&principal.issuer, principal.value(&Claim::Subject)));
        // A busy client's credential comes again and again.
        let is_fresh = |(at, known): (Timestamp, _)| Arc::ptr_eq(&known, principal) && now.since(at).as_secs() < 60;
        if self.people.get(&person).is_some_and(is_fresh) {
            return;
        }
        self.people.insert(person, (now, principal.clone()));
        for (claim, value) in &principal.values {
            self.values.insert(self.key(&principal.issuer, claim, value), now);
        }
    }

    pub fn has(&self, issuer: &str, claim: &Claim, value: &str, now: Timestamp) -> bool {
        self.values.peek(&self.key(issuer, claim, value)).is_some_and(|at| now < at + DAY)
    }

    /// Each one's last credential.
    pub fn people(&self, now: Timestamp) -> impl Iterator<Item = Arc<Principal>> {
        self.people.iter().filter(move |(_, (at, _))| now < *at + DAY).map(|(_, (_, principal))| principal)
    }

    fn key(&self, issuer: &str, claim: &Claim, value: &str) -> u64 {
        self.hasher.hash_one((issuer, claim, value))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::revocation::arbitrary::{principal_of_session, second};

    #[test]
    fn a_value_is_remembered_for_a_day_under_its_own_issuer() {
        let recent = Recent::new(1 << 20);
        recent.note(&principal_of_session("s").into(), second(1));
        let has = |issuer, at| recent.has(issuer, &Claim::Session, "s", second(at));
        assert_eq!([has("one", 86_400), has("one", 86_401), has("two", 1)], [true, false, false]);
    }

    #[test]
    fn only_so_many_are_remembered() {
        let recent = Recent::new(1 << 20);
        for number in 0..50_000 {
            let values = [(Claim::Subject, number.to_string().into())].into();
            recent.note(&Principal { values, ..principal_of_session("") }.into(), second(1));
        }
        assert!((4000..8300).contains(&recent.values.len()) && recent.people.weight() <= 530_000);
    }
}
