//! How records lie in `deny:*` keys.
//!
//! Each claim and value has a key of our own, and only those are loaded. One that this release could not write back
//! whole is never touched: a spare key beside it takes what is new. Three claims also have the paper's key, which gets
//! a copy where another authoriser would read it rightly, and where nobody else has taken it.
//! The paper is the one that `docs/performance.md` cites.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use crate::revocation::{Claim, Revocation};
use crate::store::FORMAT;
use crate::time::Timestamp;

/// How every document of ours begins.
pub const OURS: &str = r#"{"streamcut":"#;
pub const OWN_KEYS: &str = "deny:streamcut:";
/// What the script reports for a key that somebody else wrote.
const FOREIGN: &[u8] = b"!";
/// Between `OWN_KEYS` and the claim: for the usual key, and for the spares.
const SLOTS: [&str; 3] = ["", "spare1:", "spare2:"];

#[derive(Serialize, Deserialize)]
struct Document {
    streamcut: u64,
    records: Vec<Revocation>,
}

/// `None` if it is damaged, or has something that only a later release knows the meaning of.
pub fn decode(text: &[u8]) -> Option<Vec<Revocation>> {
    let document: Document = serde_json::from_slice(text).ok()?;
    (document.streamcut == FORMAT).then_some(document.records)
}

/// The claim and value that one of our own keys is for. It comes without the prefix.
pub fn subject_of(key: &[u8]) -> Option<(Claim, String)> {
    let rest = str::from_utf8(key).ok()?.strip_prefix(OWN_KEYS)?;
    let rest = SLOTS.iter().rev().find_map(|slot| rest.strip_prefix(slot))?;
    let (at, _) = rest.match_indices(':').nth(rest.starts_with("claim:").into())?;
    Some((Claim::try_from(rest[..at].to_owned()).ok()?, rest[at + 1..].to_owned()))
}

/// The records in `text`, if rewriting them would lose nothing.
fn rewritable(text: &[u8], claim: &Claim, value: &str) -> Option<Vec<Revocation>> {
    if text.is_empty() {
        return Some(Vec::new());
    }
    let document = Document { streamcut: FORMAT, records: decode(text)? };
    let is_whole = serde_json::to_value(&document).ok()? == serde_json::from_slice::<serde_json::Value>(text).ok()?;
    let belongs = |known: &Revocation| known.selector.claim == *claim && known.selector.value == value;
    (is_whole && document.records.iter().all(belongs)).then_some(document.records)
}

/// The incoming records, grouped by the keys that they share.
pub struct Batch<'a> {
    groups: BTreeMap<(&'a Claim, &'a str), Vec<&'a Revocation>>,
    slots: &'static [&'static str],
}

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
        // A lift or a tombstone must reach its entry in whichever key that is, or the entry would outlast it.
        let has_lift = revocations.iter().any(|revocation| !revocation.record.covers_anything());
        Self { groups, slots: if has_lift { &SLOTS } else { &SLOTS[..1] } }
    }

    /// Takes the spare keys in. False if they were already.
    pub fn widen(&mut self) -> bool {
        std::mem::replace(&mut self.slots, &SLOTS).len() < SLOTS.len()
    }

    /// Without the prefix. For each group our own keys, then the paper's if it has one.
    pub fn keys(&self) -> Vec<String> {
        let keys = |&(claim, value): &(&'a Claim, &'a str)| {
            let papers = has_papers_key(claim).then(|| format!("deny:{claim}:{value}"));
            self.slots.iter().map(move |slot| format!("{OWN_KEYS}{slot}{claim}:{value}")).chain(papers)
        };
        self.groups.keys().flat_map(keys).collect()
    }

    /// Merges into what was `found` under `keys`. Returns an update for each key, and the merged records; or `None`
    /// if some group has no key that may be written. Unless they are news, records that were there are left out.
    pub fn merge(&self, found: &[Vec<u8>], is_news: bool, now: Timestamp) -> Option<(Vec<Update>, Vec<Revocation>)> {
        let (mut updates, mut merged) = (Vec::new(), Vec::new());
        let mut found = found.iter().map(Vec::as_slice);
        let unchanged = |text: &[u8]| Update { text: text.to_vec(), ttl_ms: None };
        for (&(claim, value), incoming) in &self.groups {
            let own: Vec<_> =
                found.by_ref().take(self.slots.len()).map(|text| (text, rewritable(text, claim, value))).collect();
            let home = own.iter().position(|(_, records)| records.is_some())?;
            let mut by_issuer = BTreeMap::<&str, Revocation>::new();
            for revocation in
                own.iter().flat_map(|(_, records)| records.iter().flatten()).chain(incoming.iter().copied())
            {
                let slot = by_issuer.entry(&revocation.selector.issuer);
                slot.and_modify(|known| known.record.merge(&revocation.record)).or_insert_with(|| revocation.clone());
            }
            let is_incoming = |record: &&Revocation| incoming.iter().any(|new| new.selector == record.selector);
            let was_there = |record: &Revocation| {
                own.iter().flat_map(|(_, known)| known.iter().flatten()).any(|known| known == record)
            };
            merged
                .extend(by_issuer.values().filter(is_incoming).filter(|record| is_news || !was_there(record)).cloned());

            let live: Vec<_> =
                by_issuer.into_values().filter(|revocation| !revocation.record.is_expired(now)).collect();
            updates.extend(own.iter().enumerate().map(|(slot, (text, records))| match records {
                None => unchanged(text),
                Some(_) => update(if slot == home { live.clone() } else { Vec::new() }, now),
            }));
            if has_papers_key(claim) {
                let papers = found.next().unwrap_or_default();
                // With a key that cannot be read, its copy may say more than we know.
                let is_ours =
                    papers.is_empty() || papers != FOREIGN && own.iter().all(|(_, records)| records.is_some());
                let suits = |record: &Revocation| *claim == Claim::Subject || record.record.is_whole();
                updates.push(if is_ours {
                    update(live.into_iter().filter(suits).collect(), now)
                } else {
                    unchanged(papers)
                });
            }
        }
        Some((updates, merged))
    }
}

fn has_papers_key(claim: &Claim) -> bool {
    matches!(claim, Claim::Subject | Claim::Session | Claim::Token)
}

fn update(records: Vec<Revocation>, now: Timestamp) -> Update {
    if records.is_empty() {
        return Update { text: Vec::new(), ttl_ms: None };
    }
    let ends: Option<Vec<_>> = records.iter().map(|revocation| revocation.record.expires_at()).collect();
    // Relative, so that Redis's clock need not agree with ours.
    let ttl_ms = ends.and_then(|ends| ends.into_iter().max()).map(|end| end.millis() - now.millis());
    let text = serde_json::to_vec(&Document { streamcut: FORMAT, records }).expect("plain data serialises");
    Update { text, ttl_ms }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::revocation::arbitrary;

    proptest! {
        #![proptest_config(arbitrary::seeded(500))]

        #[test]
        fn fuzz_a_key_names_its_value_and_damage_is_never_overwritten(
            mut revocation in arbitrary::revocation(),
            value in "(spare1:|claim:|[:a*é]){1,4}",
            at in any::<prop::sample::Index>(),
            byte in prop::sample::select(br#"x7"{,"#.to_vec()),
        ) {
            revocation.selector.value = value.clone();
            revocation.record.keep_at_least_until(Timestamp::MAX);
            let (claim, revocations) = (revocation.selector.claim.clone(), [revocation]);
            let batch = Batch::new(&revocations);
            prop_assert_eq!(subject_of(batch.keys()[0].as_bytes()), Some((claim, value)));
            let (mut found, now) = (vec![Vec::new(); batch.keys().len()], Timestamp::default());
            found[0] = batch.merge(&found, true, now).unwrap().0.remove(0).text;
            prop_assert_eq!(decode(&found[0]).unwrap(), revocations.to_vec());

            let at = at.index(found[0].len());
            found[0][at] = byte;
            let written = batch.merge(&found, true, now).map(|(mut updates, _)| updates.remove(0).text);
            prop_assert!(decode(&found[0]).is_some() || written.is_none_or(|text| text == found[0]));
        }
    }
}
