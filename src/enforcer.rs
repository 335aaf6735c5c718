//! Admits streams and cuts them. No I/O; the clock is passed in.
//!
//! One lock covers the deny list and the index. Check-and-register is one step, and a record is in the list before its
//! streams are looked up, so a stream is either refused by a revocation or found by it. No one holds the lock for more
//! than a few hundred streams or records, and a stream's messages never take it.

mod deny_list;
mod index;
mod lookups;
mod recent;
mod stream;
mod sweep;
mod table;
#[cfg(test)]
mod tests;
mod transit;
mod undated;

use std::collections::{BTreeMap, BTreeSet};
use std::sync::{Arc, OnceLock};
use std::time::Instant;

use parking_lot::{Mutex, MutexGuard};

use self::deny_list::DenyList;
pub use self::deny_list::Fingerprints;
use self::index::Index;
use self::recent::Recent;
pub use self::stream::{Cause, Cut, Hold, Opening, Stream};
pub use self::sweep::{Hits, Sweep};
use self::table::{Key, Row, Table};
pub use self::transit::TicketId;
use self::transit::Transit;
use self::undated::Sighting;
use crate::revocation::{
    ANY_ISSUER, Claim, Entry, Lifetimes, Lookup, Mapping, Principal, Record, Revocation, Rule, Selector, Source,
};
use crate::time::Timestamp;

const STREAMS_PER_LOCK: usize = 256;
/// Sightings get this share of the memory, up to this much.
const SIGHTINGS: (usize, usize) = (16, 32 << 20);
/// And so do the recent callers.
const RECENT: (usize, usize) = (32, 8 << 20);

type OnClose = Box<dyn Fn(&Stream) + Send + Sync>;

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum AdmitError {
    /// With the record that covers the token.
    #[error("{} is revoked", .0.selector)]
    Revoked(Box<Revocation>),
    #[error("this replica has not loaded the store, or has not heard from it within store.max_staleness")]
    Stale,
    #[error("this replica is shutting down")]
    Draining,
    #[error("this replica holds as many streams as limits.streams or limits.memory allows")]
    Full,
}

impl AdmitError {
    pub fn cause(&self) -> &'static str {
        match self {
            Self::Revoked(_) => "revoked",
            Self::Stale => "stale",
            Self::Draining => "draining",
            Self::Full => "too_many_streams",
        }
    }
}

/// How long the deny list may be relied on.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Trust {
    #[default]
    NotLoaded,
    Until(Instant),
    Always,
}

impl Trust {
    fn holds_at(self, now: Instant) -> bool {
        match self {
            Self::NotLoaded => false,
            Self::Until(deadline) => now < deadline,
            Self::Always => true,
        }
    }
}

/// One replica's deny list and held streams. No stream that the list covers is admitted, or stays uncut.
pub struct Enforcer {
    max_streams: usize,
    /// For streams and records together.
    max_bytes: usize,
    state: Mutex<State>,
    recent: Recent,
    on_close: OnceLock<OnClose>,
}

#[derive(Default)]
struct State {
    deny: DenyList,
    index: Index,
    /// Values whose records cannot be read.
    kept_out: BTreeMap<Claim, BTreeSet<String>>,
    trust: Trust,
    draining: bool,
    sightings: Table<Sighting>,
    transit: Transit,
    profiles: BTreeMap<Arc<str>, Profile>,
}

impl State {
    fn bytes(&self) -> usize {
        self.deny.bytes() + self.index.streams.bytes() + self.sightings.bytes() + self.transit.departures.bytes()
    }

    fn streams(&self) -> &Table<Stream> {
        &self.index.streams
    }

    fn sightings(&self) -> &Table<Sighting> {
        &self.sightings
    }
}

/// How one issuer's credentials are read from now on.
pub struct Profile {
    pub place: Arc<str>,
    pub mapping: Arc<Mapping>,
    pub lifetimes: Lifetimes,
}

impl Enforcer {
    pub fn new(max_streams: usize, max_bytes: usize) -> Arc<Self> {
        let recent = Recent::new((max_bytes / RECENT.0).min(RECENT.1));
        Arc::new(Self { max_streams, max_bytes, state: Mutex::default(), recent, on_close: OnceLock::new() })
    }

    /// `tell` is called for each stream that is over, and not for one that moves to another replica.
    pub fn on_close(&self, tell: impl Fn(&Stream) + Send + Sync + 'static) {
        self.on_close.get_or_init(|| Box::new(tell));
    }

    pub fn admit(self: &Arc<Self>, opening: Opening, now: Instant) -> Result<Hold, AdmitError> {
        let mut state = self.state.lock();
        self.check(&state, &opening.principals, opening.at, now)?;
        Ok(self.register(&mut state, opening))
    }

    fn register(self: &Arc<Self>, state: &mut State, opening: Opening) -> Hold {
        for principal in &opening.principals {
            state.sightings.remember(principal, opening.at, (self.max_bytes / SIGHTINGS.0).min(SIGHTINGS.1));
        }
        Hold::new(self.clone(), state.index.insert(opening))
    }

    /// What `admit` would say at `at`.
    pub fn would_admit(&self, principals: &[Arc<Principal>], at: Timestamp, now: Instant) -> Result<(), AdmitError> {
        self.check(&self.state.lock(), principals, at, now)
    }

    fn check(
        &self,
        state: &State,
        principals: &[Arc<Principal>],
        at: Timestamp,
        now: Instant,
    ) -> Result<(), AdmitError> {
        let is_kept_out =
            |(claim, value): &(&Claim, &str)| state.kept_out.get(claim).is_some_and(|all| all.contains(*value));
        let covering = |principal: &Arc<Principal>| {
            let kept_out = || principal.selectable_by().find(is_kept_out).map(|(claim, value)| stand_in(claim, value));
            state.deny.covering(principal, at).or_else(kept_out)
        };
        if let Some(revocation) = principals.iter().find_map(covering) {
            Err(AdmitError::Revoked(Box::new(revocation)))
        } else if !state.trust.holds_at(now) {
            Err(AdmitError::Stale)
        } else if state.draining {
            Err(AdmitError::Draining)
        } else if state.streams().len() >= self.max_streams || self.room_in(state) == 0 {
            // The last tenth is for records, so that a full replica still takes revocations.
            Err(AdmitError::Full)
        } else {
            Ok(())
        }
    }

    /// Shows `go_on` each row that `key` nominates, of those that are there now, without the lock.
    fn visit<T: Row>(
        &self,
        state: MutexGuard<State>,
        table: fn(&State) -> &Table<T>,
        key: Key,
        first_id: u64,
        mut go_on: impl FnMut(&Arc<T>) -> bool,
    ) {
        let (end, mut rows) = (table(&state).next_id(), table(&state).nominated(key, first_id, STREAMS_PER_LOCK));
        drop(state);
        while rows.iter().all(|row| row.id() < end && go_on(row)) && rows.len() == STREAMS_PER_LOCK {
            let next = rows[STREAMS_PER_LOCK - 1].id() + 1;
            rows = table(&self.state.lock()).nominated(key, next, STREAMS_PER_LOCK);
        }
    }

    fn cut_chosen(
        &self,
        state: MutexGuard<State>,
        key: Key,
        cut: &Arc<Cut>,
        is_chosen: impl Fn(&Stream) -> bool,
    ) -> usize {
        let mut count = 0;
        self.visit(state, State::streams, key, 0, |stream| {
            count += usize::from(is_chosen(stream) && stream.cut(cut));
            true
        });
        count
    }

    /// Cuts and refuses every token with this value, until `let_in`.
    pub fn keep_out(&self, claim: &Claim, value: &str, now: Instant) {
        let (mut state, Revocation { selector, record }) = (self.state.lock(), stand_in(claim, value));
        state.kept_out.entry(claim.clone()).or_default().insert(value.to_owned());
        let cut = Cut::revoked(&selector, &record.entries()[0], None, now);
        self.cut_chosen(state, (&selector).into(), &cut, |stream| stream.opening.is_selected_by(&selector));
    }

    pub fn let_in(&self, claim: &Claim, value: &str) {
        self.state.lock().kept_out.get_mut(claim).map(|values| values.remove(value));
    }

    /// Cuts the streams that `is_chosen` picks, and counts them. It visits every stream.
    pub fn cut_where(&self, cause: Cause, now: Instant, is_chosen: impl Fn(&Stream) -> bool) -> usize {
        self.cut_chosen(self.state.lock(), Key::Every, &Cut::new(cause, now), is_chosen)
    }

    pub fn cut_selected(&self, selector: &Selector, cause: Cause, now: Instant) -> usize {
        let is_selected = |stream: &Stream| stream.opening.is_selected_by(selector);
        self.cut_chosen(self.state.lock(), selector.into(), &Cut::new(cause, now), is_selected)
    }

    pub fn cut_marked(&self, mark: &str, cause: Cause, now: Instant) -> usize {
        let is_marked = |stream: &Stream| stream.opening.canary.as_deref() == Some(mark);
        self.cut_chosen(self.state.lock(), Key::Mark(mark), &Cut::new(cause, now), is_marked)
    }

    pub fn trust(&self, trust: Trust) {
        self.state.lock().trust = trust;
    }

    /// Cuts every stream if the deny list may no longer be relied on.
    pub fn enforce_staleness(&self, now: Instant) -> usize {
        let state = self.state.lock();
        if state.trust.holds_at(now) {
            return 0;
        }
        self.cut_chosen(state, Key::Every, &Cut::for_replica(Cause::Stale, now), |_| true)
    }

    /// Ends every stream here, as the replica stops.
    pub fn cut_all(&self, cut: &Arc<Cut>) -> usize {
        self.cut_chosen(self.state.lock(), Key::Every, cut, |_| true)
    }

    pub fn is_trusted(&self, now: Instant) -> bool {
        self.state.lock().trust.holds_at(now)
    }

    pub fn stop_admitting(&self) {
        self.state.lock().draining = true;
    }

    pub fn streams_held(&self) -> usize {
        self.state.lock().streams().len()
    }

    pub fn bytes_held(&self) -> usize {
        self.state.lock().bytes()
    }

    pub fn room_for_streams(&self) -> usize {
        self.room_in(&self.state.lock())
    }

    /// The last tenth is for records.
    fn room_in(&self, state: &State) -> usize {
        (self.max_bytes / 10 * 9).saturating_sub(state.bytes())
    }

    pub fn max_bytes(&self) -> usize {
        self.max_bytes
    }

    /// Whether any admitted token has had this claim.
    pub fn has_seen(&self, claim: &Claim) -> bool {
        self.state.lock().index.has_seen(claim)
    }

    pub fn set_profiles(&self, profiles: BTreeMap<Arc<str>, Profile>) {
        self.state.lock().profiles = profiles;
    }

    /// How many held streams were read otherwise than `lookup` expects.
    pub fn unjudged(&self, lookup: &Lookup) -> usize {
        self.state.lock().index.unjudged(lookup)
    }

    /// Whether new tokens are read otherwise than `lookup` expects.
    pub fn maps_otherwise(&self, lookup: &Lookup) -> bool {
        let profiles = &self.state.lock().profiles;
        profiles.iter().any(|(issuer, profile)| lookup.is_foreign_to(issuer, &profile.mapping))
            || lookup.places.iter().any(|place| profiles.values().all(|profile| profile.place != *place))
    }

    pub fn records_held(&self) -> usize {
        self.state.lock().deny.len()
    }

    /// Looks at `visits` records, and returns the next one's selector.
    pub fn forget_expired(&self, first: Option<&Selector>, visits: usize, now: Timestamp) -> Option<Selector> {
        self.state.lock().deny.forget_expired(first, visits, now)
    }

    fn release(&self, stream: &Arc<Stream>, has_ended: bool) {
        stream.opening.principals.iter().for_each(|principal| self.recent.note(principal, Timestamp::now()));
        if let Some(tell) = self.on_close.get().filter(|_| has_ended || stream.opening.ticket.is_none()) {
            tell(stream);
        }
        // In one step, so that a revocation finds the stream either held or in transit.
        let mut state = self.state.lock();
        state.index.remove(stream);
        state.let_go(stream, has_ended, self.max_bytes, crate::time::now());
    }
}

/// The most that a record which cannot be read could say.
fn stand_in(claim: &Claim, value: &str) -> Revocation {
    let reason = "the store's key for this value cannot be read";
    let entry = Entry::new(Rule::Whole, Timestamp::default(), Source::Unreadable, reason);
    let selector = Selector { issuer: ANY_ISSUER.into(), claim: claim.clone(), value: value.to_owned() };
    Revocation { selector, record: Record::new(vec![entry], Timestamp::MAX) }
}
