//! The held streams, and how their requests were read.

use std::collections::btree_map::Entry;
use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use super::table::{KEY_BYTES, Key, Row, Table, keys_of};
use super::{Opening, Stream};
use crate::revocation::{Claim, Lookup, Mapping, Places};

/// For a held stream's task, its channel and its places here, beside its `Opening`.
const STREAM_BYTES: usize = 2850;

impl Row for Stream {
    fn id(&self) -> u64 {
        self.id
    }

    fn keys(&self) -> impl Iterator<Item = Key<'_>> {
        let Opening { principals, canary, ticket, .. } = &self.opening;
        let own = canary.as_deref().map(Key::Mark).into_iter().chain(ticket.map(Key::Ticket));
        principals.iter().flat_map(|principal| keys_of(principal)).chain(own)
    }

    fn bytes(&self) -> usize {
        let values: usize = self.opening.principals.iter().map(|principal| principal.values.len()).sum();
        STREAM_BYTES + self.opening.bytes() + self.opening.bytes_beside + KEY_BYTES * values
    }
}

#[derive(Default)]
pub struct Index {
    pub streams: Table<Stream>,
    claims_seen: BTreeSet<Claim>,
    /// How many streams were read in each way, those in transit included.
    readings: BTreeMap<Reading, usize>,
}

#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct Reading {
    places: Arc<Places>,
    /// For each principal: its issuer, its mapping, and whether it is known which key signed, as with `jwt_authn` it
    /// need not be.
    principals: Vec<(Arc<str>, Arc<Mapping>, bool)>,
}

impl Reading {
    fn of(Opening { principals, places, .. }: &Opening) -> Self {
        let principals = principals.iter().map(|principal| {
            (principal.issuer.clone(), principal.mapping.clone(), principal.value(&Claim::SigningKey).is_some())
        });
        Self { places: places.clone(), principals: principals.collect() }
    }

    fn can_judge(&self, lookup: &Lookup) -> bool {
        let has_claim = |(issuer, mapping, knows_key): &(Arc<str>, Arc<Mapping>, bool)| match lookup.claim {
            Claim::SigningKey => *knows_key || !lookup.fields.contains_key(issuer),
            _ => !lookup.is_foreign_to(issuer, mapping),
        };
        lookup.places.is_subset(&self.places) && self.principals.iter().all(has_claim)
    }
}

impl Index {
    pub fn insert(&mut self, opening: Opening) -> Arc<Stream> {
        for (claim, _) in opening.principals.iter().flat_map(|principal| principal.selectable_by()) {
            if !self.claims_seen.contains(claim) {
                self.claims_seen.insert(claim.clone());
            }
        }
        self.count_reading(&opening);
        self.streams.insert(|id| Stream::new(id, opening))
    }

    pub fn remove(&mut self, stream: &Stream) {
        self.streams.remove(stream);
        self.uncount_reading(&stream.opening);
    }

    pub fn count_reading(&mut self, opening: &Opening) {
        *self.readings.entry(Reading::of(opening)).or_default() += 1;
    }

    pub fn uncount_reading(&mut self, opening: &Opening) {
        if let Entry::Occupied(mut count) = self.readings.entry(Reading::of(opening)) {
            *count.get_mut() -= 1;
            if *count.get() == 0 {
                count.remove();
            }
        }
    }

    pub fn unjudged(&self, lookup: &Lookup) -> usize {
        self.readings.iter().filter(|(reading, _)| !reading.can_judge(lookup)).map(|(_, count)| count).sum()
    }

    pub fn has_seen(&self, claim: &Claim) -> bool {
        self.claims_seen.contains(claim)
    }
}
