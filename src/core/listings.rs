//! What is open, and what is in force, a page at a time.

use std::collections::BTreeSet;
use std::time::Duration;

use super::Core;
use crate::enforcer::Fingerprints;
use crate::fleet::{PeoplePage, Person, Rank, Search, StreamPage, Wanted};
use crate::revocation::{ANY_ISSUER, Claim, Entry, Revocation, RevocationId, Selector};
use crate::time::Timestamp;

/// A page ends early once it has passed over this many records that are not wanted.
const MAX_VISITS: usize = 20_000;
pub(super) const NAMINGS_AT_ONCE: usize = 4;
const MAX_NAMES: usize = 1000;
/// Names are only a help, so a silent replica is hardly waited for.
const NAMES_WITHIN: Duration = Duration::from_millis(500);

/// Which page is wanted.
pub struct Page<Cursor> {
    /// With no selector given, that of all tokens.
    pub filter: Selector,
    pub has_selector: bool,
    pub search: Search,
    /// Only the records of this revocation.
    pub id: Option<RevocationId>,
    pub limit: usize,
    pub next: Option<Cursor>,
}

impl Core {
    /// Of the whole fleet.
    pub async fn streams(&self, page: Page<(String, u64)>, wait: Duration) -> StreamPage {
        self.fleet.list_streams(page.filter, page.search, page.next.unwrap_or_default(), page.limit, wait).await
    }

    pub async fn people(&self, page: Page<Rank>, wait: Duration) -> PeoplePage {
        self.fleet.list_people(Wanted::Holding(page.search), page.next, page.limit, wait).await.0
    }

    /// Who the replicas know these records' subjects to be.
    pub async fn people_in(&self, revocations: &[Revocation]) -> Vec<Person> {
        let selectors = revocations.iter().map(|one| &one.selector).filter(|one| one.claim == Claim::Subject);
        match BTreeSet::from_iter(selectors.map(|selector| selector.value.clone())) {
            subjects if subjects.is_empty() => Vec::new(),
            subjects => self.names(Wanted::Subjects(subjects)).await,
        }
    }

    /// The subjects of the people whom `search` finds, since a record has no name in it.
    pub async fn subjects_found_by(&self, search: &Search) -> BTreeSet<String> {
        if search.is_empty() {
            return BTreeSet::new();
        }
        self.names(Wanted::Lately(search.clone())).await.into_iter().map(|person| person.value).collect()
    }

    /// Records are listed with or without the store, so this gives up on it soon.
    async fn names(&self, wanted: Wanted) -> Vec<Person> {
        let fleet = self.fleet.clone();
        let Ok(turn) = self.naming.clone().try_acquire_owned() else { return Vec::new() };
        let asking =
            tokio::spawn(async move { (fleet.list_people(wanted, None, MAX_NAMES, NAMES_WITHIN).await.0, turn) });
        let answered = tokio::time::timeout(NAMES_WITHIN * 2, asking).await;
        answered.ok().and_then(Result::ok).map(|(page, _)| page.items).unwrap_or_default()
    }

    /// Whether this replica knows every revocation that the store had within `store.max_staleness`.
    pub fn is_current(&self) -> bool {
        self.fleet.is_current()
    }

    /// In the order of their selectors, which is the same on every replica. Also returns where the next page begins.
    pub fn revocations(
        &self,
        page: &Page<Selector>,
        found_subjects: &BTreeSet<String>,
    ) -> (Vec<Revocation>, Option<Selector>) {
        let Page { filter, has_selector, search, id, limit, next } = page;
        let is_of_issuer =
            |issuer: &str| filter.issuer == ANY_ISSUER || [&*filter.issuer, ANY_ISSUER].contains(&issuer);
        let has_text = |entry: &Entry| {
            let id = entry.id.map(|id| id.to_string()).unwrap_or_default();
            [&entry.reason, &entry.source.to_string(), &id].into_iter().any(|text| search.is_in(text))
        };
        let is_shown = |Revocation { selector, record }: &Revocation| {
            let is_found = || {
                search.is_in(&selector.value)
                    || found_subjects.contains(&selector.value)
                    || record.entries().iter().any(has_text)
            };
            is_of_issuer(&selector.issuer)
                && record.covers_anything()
                && !record.is_expired(Timestamp::now())
                && Some(selector) >= next.as_ref()
                && id.is_none_or(|id| record.has(id))
                && is_found()
        };
        let (mut found, mut from, mut visited) = (Vec::new(), next.clone(), 0);
        loop {
            let some;
            let visits = if search.is_empty() { (limit + 1 - found.len()).clamp(16, 256) } else { 256 };
            (some, from) = match id {
                _ if *has_selector => (self.enforcer.records_for(&filter.claim, &filter.value), None),
                Some(id) => (self.enforcer.records_of(*id, from).filter(is_shown).take(limit + 1).collect(), None),
                None => self.enforcer.records_from(from.as_ref(), visits, is_of_issuer, &Fingerprints::default()),
            };
            found.extend(some.into_iter().filter(is_shown));
            visited += visits;
            if found.len() > *limit || from.is_none() || visited >= MAX_VISITS {
                let first_left_out = found.drain(found.len().min(*limit)..).next();
                return (found, first_left_out.map(|revocation| revocation.selector).or(from));
            }
        }
    }
}
