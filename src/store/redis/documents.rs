//! How records lie in `deny:*` keys.
//!
//! Each claim and value has a key of our own, which is the only one that is loaded. Three claims also have the paper's
//! key, which gets a copy where another authoriser would read it rightly, and where nobody else has taken it.
//! The paper is the one that `docs/performance.md` cites.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use crate::revocation::{Claim, Revocation};
use crate::store::FORMAT;
use crate::time::Timestamp;

/// How every document of ours begins.
pub const OURS: &str = r#"{"streamcut":"#;
/// What the script reports for a key that somebody else wrote.
const FOREIGN: &str = "!";

#[derive(Serialize, Deserialize)]
struct Document {
    streamcut: u64,
    records: Vec<Revocation>,
}

pub fn decode(text: &[u8]) -> Vec<Revocation> {
    if !text.starts_with(OURS.as_bytes()) {
        return Vec::new();
    }
    serde_json::from_slice(text).map(|document: Document| document.records).unwrap_or_else(|error| {
        tracing::warn!(line = error.line(), column = error.column(), "skipping a damaged deny:* key");
        Vec::new()
    })
}

/// The incoming records, grouped by the keys that they share.
pub struct Batch<'a>(BTreeMap<(&'a Claim, &'a str), Vec<&'a Revocation>>);

/// A key's new contents. Empty text deletes it.
#[derive(Debug, PartialEq)]
pub struct Update {
    pub text: Vec<u8>,
    pub ttl_ms: Option<u64>,
}

impl<'a> Batch<'a> {
    pub fn new(revocations: &'a [Revocation]) -> Self {
        let mut groups = BTreeMap::<_, Vec<_>>::new();
        for revocation in revocations {
            groups.entry((&revocation.selector.claim, &*revocation.selector.value)).or_default().push(revocation);
        }
        Self(groups)
    }

    /// Without the prefix. For each group our own key, then the paper's if it has one.
    pub fn keys(&self) -> Vec<String> {
        let keys = |&(claim, value): &(&Claim, &str)| {
            let papers = has_papers_key(claim).then(|| format!("deny:{claim}:{value}"));
            [format!("deny:streamcut:{claim}:{value}")].into_iter().chain(papers)
        };
        self.0.keys().flat_map(keys).collect()
    }

    /// Merges into what was `found` under `keys`. Returns an update for each key, and the merged records.
    pub fn merge(&self, found: &[Vec<u8>], now: Timestamp) -> (Vec<Update>, Vec<Revocation>) {
        let (mut updates, mut merged) = (Vec::new(), Vec::new());
        let mut found = found.iter().map(Vec::as_slice);
        for (&(claim, _), incoming) in &self.0 {
            let own = found.next().unwrap_or_default();
            let papers = has_papers_key(claim).then(|| found.next().unwrap_or_default());
            let mut by_issuer = BTreeMap::<String, Revocation>::new();
            for revocation in decode(own).into_iter().chain(incoming.iter().copied().cloned()) {
                let slot = by_issuer.entry(revocation.selector.issuer.clone());
                slot.and_modify(|known| known.record.merge(&revocation.record)).or_insert(revocation);
            }
            let is_incoming = |record: &&Revocation| incoming.iter().any(|new| new.selector == record.selector);
            merged.extend(by_issuer.values().filter(is_incoming).cloned());

            let is_free = papers.is_some_and(|text| text != FOREIGN.as_bytes());
            let suits_papers = |record: &&Revocation| is_free && (*claim == Claim::Subject || record.record.is_whole());
            let live: Vec<_> =
                by_issuer.into_values().filter(|revocation| !revocation.record.is_expired(now)).collect();
            let copy = papers.map(|papers| update(papers, live.iter().filter(suits_papers).cloned().collect(), now));
            updates.extend([update(own, live, now)].into_iter().chain(copy));
        }
        (updates, merged)
    }
}

fn has_papers_key(claim: &Claim) -> bool {
    matches!(claim, Claim::Subject | Claim::Session | Claim::Token)
}

fn update(old: &[u8], records: Vec<Revocation>, now: Timestamp) -> Update {
    if records.is_empty() {
        return Update { text: if old == FOREIGN.as_bytes() { old.to_vec() } else { Vec::new() }, ttl_ms: None };
    }
    let ends: Option<Vec<_>> = records.iter().map(|revocation| revocation.record.expires_at()).collect();
    // Relative, so that Redis's clock need not agree with ours.
    let ttl_ms = ends.and_then(|ends| ends.into_iter().max()).map(|end| end.millis() - now.millis());
    let text = serde_json::to_vec(&Document { streamcut: FORMAT, records }).expect("plain data serialises");
    Update { text, ttl_ms }
}
