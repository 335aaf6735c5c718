//! Applies a revocation: first to the deny list, then to the streams, then to the credentials that have no date.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Instant;

use serde::{Deserialize, Serialize};
use tokio::sync::oneshot;

use super::{Cut, Enforcer, State};
use crate::revocation::{Principal, Record, Revocation, Selector};
use crate::time::Timestamp;

/// How many streams a revocation hit, not counting those that were already being cut.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub struct Hits {
    pub streams: usize,
    /// Of those, the ones whose token could be refreshed past the revocation.
    pub without_auth_time: usize,
    /// The ones whose credential has no date.
    pub undated: usize,
    /// And of those, the ones whose credential cannot be told from a new one.
    pub without_fingerprint: usize,
}

impl std::ops::AddAssign for Hits {
    fn add_assign(&mut self, more: Self) {
        self.streams += more.streams;
        self.without_auth_time += more.without_auth_time;
        self.undated += more.undated;
        self.without_fingerprint += more.without_fingerprint;
    }
}

impl Hits {
    fn count(&mut self, principal: &Principal) {
        let is_undated = principal.is_undated();
        self.streams += 1;
        self.without_auth_time += usize::from(!is_undated && principal.signed_in_at.is_none());
        self.undated += usize::from(is_undated);
        self.without_fingerprint += usize::from(is_undated && principal.fingerprint().is_none());
    }
}

/// What applying some revocations has set going.
pub struct Sweep {
    pub hits: Hits,
    /// In force here already. The other replicas must get them too.
    pub follow_ups: Vec<Revocation>,
    closed: oneshot::Receiver<()>,
}

impl Sweep {
    /// Resolves once Envoy has closed every channel concerned, those already being cut included.
    pub async fn closed(self) {
        // Each stream holds the sender, and none sends: the last to go drops it.
        let _ = self.closed.await;
    }

    #[cfg(test)]
    pub fn is_closed(&mut self) -> bool {
        self.closed.try_recv() == Err(oneshot::error::TryRecvError::Closed)
    }
}

struct Sweeper<'a> {
    enforcer: &'a Enforcer,
    id: Option<&'a str>,
    now: Instant,
    closer: Arc<oneshot::Sender<()>>,
    hits: Hits,
    follow_ups: BTreeMap<Selector, Record>,
}

impl Enforcer {
    /// Merges the revocations into the deny list and cuts what they cover. `id` names them in the audit log.
    pub fn apply(&self, revocations: &[Revocation], id: Option<&str>, now: Instant) -> Sweep {
        let (closer, closed) = oneshot::channel();
        let mut sweeper = Sweeper {
            enforcer: self,
            id,
            now,
            closer: closer.into(),
            hits: Hits::default(),
            follow_ups: BTreeMap::new(),
        };
        revocations.iter().for_each(|revocation| sweeper.apply(revocation));
        let found = std::mem::take(&mut sweeper.follow_ups).into_iter();
        let follow_ups: Vec<_> = found.map(|(selector, record)| Revocation { selector, record }).collect();
        follow_ups.iter().for_each(|revocation| sweeper.apply(revocation));
        Sweep { hits: sweeper.hits, follow_ups, closed }
    }

    /// Counts the streams that `revocation` would cut.
    pub fn would_cut(&self, Revocation { selector, record }: &Revocation) -> Hits {
        let (state, mut hits) = (self.state.lock(), Hits::default());
        let mut merged = state.deny.get(selector).unwrap_or_default();
        merged.merge(record);
        self.visit(state, State::streams, selector.into(), 0, |stream| {
            if let Some((principal, _)) = stream.opening.covered_by(selector, &merged).find(|_| !stream.is_cut()) {
                hits.count(principal);
            }
            true
        });
        hits
    }
}

impl Sweeper<'_> {
    fn apply(&mut self, revocation: &Revocation) {
        let (enforcer, selector) = (self.enforcer, &revocation.selector);
        let mut state = enforcer.state.lock();
        let (record, mut cut) = (state.deny.merge(revocation), None);
        let needs_follow_ups = !record.is_whole() && state.sightings.len() > 0;
        enforcer.visit(state, State::streams, selector.into(), 0, |stream| {
            for (principal, entry) in stream.opening.covered_by(selector, &record) {
                stream.keep_until_closed(self.closer.clone());
                // Before the cut, or the client could be back first.
                self.follow_up(principal, stream.opening.at, selector, &record);
                if stream.cut(cut.get_or_insert_with(|| Cut::revoked(selector, entry, self.id, self.now))) {
                    self.hits.count(principal);
                }
            }
            true
        });
        if needs_follow_ups {
            enforcer.visit(enforcer.state.lock(), State::sightings, selector.into(), 0, |seen| {
                if selector.selects(&seen.principal) {
                    self.follow_up(&seen.principal, seen.at, selector, &record);
                }
                true
            });
        }
    }

    fn follow_up(&mut self, principal: &Principal, seen_at: Timestamp, selector: &Selector, record: &Record) {
        let make = || self.enforcer.state.lock().follow_up(principal, seen_at, selector, record);
        if let Some(Revocation { selector, record }) = principal.is_undated().then(make).flatten() {
            self.follow_ups.entry(selector).or_default().merge(&record);
        }
    }
}
