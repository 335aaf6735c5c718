//! What listings, receipts and withdrawals read of the enforcer. None of it changes anything.

use std::sync::Arc;

use super::table::Key;
use super::{Enforcer, Fingerprints, State, Stream};
use crate::revocation::{ANY_ISSUER, Claim, Principal, Record, Revocation, RevocationId, Selector};
use crate::time::Timestamp;

/// Looking for an id unpacks few records, so many can be looked at under one lock.
const RECORDS_PER_LOCK: usize = 1024;

impl Enforcer {
    /// Streams in the order of their ids, from `first_id`.
    pub fn streams(&self, filter: Option<&Selector>, first_id: u64, limit: usize) -> Vec<Arc<Stream>> {
        self.streams_where(filter, |_| true, first_id, limit)
    }

    pub fn streams_where(
        &self,
        filter: Option<&Selector>,
        is_wanted: impl Fn(&Stream) -> bool,
        first_id: u64,
        limit: usize,
    ) -> Vec<Arc<Stream>> {
        let mut streams = Vec::new();
        self.visit(self.state.lock(), State::streams, filter.map_or(Key::Every, Key::from), first_id, |stream| {
            let is_selected = filter.is_none_or(|selector| stream.opening.is_selected_by(selector));
            if streams.len() < limit && is_selected && is_wanted(stream) {
                streams.push(stream.clone());
            }
            streams.len() < limit
        });
        streams
    }

    pub fn each_stream(&self, mut look: impl FnMut(&Stream)) {
        self.visit(self.state.lock(), State::streams, Key::Every, 0, |stream| {
            look(stream);
            true
        });
    }

    /// Those whose streams have ended lately.
    pub fn recent_people(&self) -> impl Iterator<Item = Arc<Principal>> {
        self.recent.people(Timestamp::now())
    }

    /// Whether a stream with this value is held here, or was lately.
    pub fn has_seen_value(&self, selector: &Selector) -> bool {
        let Selector { issuer, claim, value } = selector;
        let is_recent = |one: &Arc<str>| {
            [ANY_ISSUER, one].contains(&&**issuer) && self.recent.has(one, claim, value, Timestamp::now())
        };
        // In this order, since a stream is noted before it leaves the index.
        !self.streams(Some(selector), 0, 1).is_empty() || self.state.lock().profiles.keys().any(is_recent)
    }

    pub fn record(&self, selector: &Selector) -> Option<Record> {
        self.state.lock().deny.get(selector)
    }

    /// The records for one claim and value, under every issuer.
    pub fn records_for(&self, claim: &Claim, value: &str) -> Vec<Revocation> {
        self.state.lock().deny.under_every_issuer(claim, value)
    }

    /// Looks at `visits` records of the wanted issuers, in the order of their selectors. Returns those that are not in
    /// `except`, and the next one's selector.
    pub fn records_from(
        &self,
        first: Option<&Selector>,
        visits: usize,
        is_wanted: impl Fn(&str) -> bool,
        except: &Fingerprints,
    ) -> (Vec<Revocation>, Option<Selector>) {
        self.state.lock().deny.from(first, visits, is_wanted, except)
    }

    /// The records from `first` on in which this revocation is in force or withdrawn. It reads the whole list.
    pub fn records_of(&self, id: RevocationId, first: Option<Selector>) -> impl Iterator<Item = Revocation> {
        let mut from = Some(first);
        let pages = std::iter::from_fn(move || {
            let (found, next) = self.state.lock().deny.mentioning(id.family(), from.take()?.as_ref(), RECORDS_PER_LOCK);
            from = next.map(Some);
            Some(found)
        });
        pages.flatten().filter(move |Revocation { record, .. }| record.has(id) || record.withdrawn().contains(&id))
    }
}
