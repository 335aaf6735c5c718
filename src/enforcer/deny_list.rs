//! Every record that this replica knows, in the order of their selectors. Each is packed into one allocation, since
//! there may be millions.

use std::borrow::{Borrow, Cow};
use std::cmp::Ordering;
use std::collections::{BTreeMap, BTreeSet, HashSet};
use std::hash::{BuildHasher, RandomState};
use std::ops::Bound;

use crate::revocation::{ANY_ISSUER, Claim, Principal, Record, Revocation, Selector};
use crate::time::Timestamp;

/// For a record's place in the tree, the allocator's rounding, and its fingerprint during a scan.
const OVERHEAD_BYTES: usize = 80;

#[derive(Default)]
pub struct DenyList {
    by_issuer: BTreeMap<String, BTreeMap<Claim, BTreeSet<Packed>>>,
    len: usize,
    bytes: usize,
}

impl DenyList {
    pub fn len(&self) -> usize {
        self.len
    }

    pub fn bytes(&self) -> usize {
        self.bytes + self.len * OVERHEAD_BYTES
    }

    pub fn get(&self, selector: &Selector) -> Option<Record> {
        self.find(&selector.issuer, &selector.claim, &selector.value)
    }

    pub fn covering(&self, principal: &Principal, now: Timestamp) -> Option<Revocation> {
        [&*principal.issuer, ANY_ISSUER].into_iter().find_map(|issuer| {
            principal.selectable_by().find_map(|(claim, value)| {
                let record =
                    self.find(issuer, claim, value).filter(|record| record.covering(principal, now).is_some())?;
                Some(Revocation { selector: selector(issuer, claim, value), record })
            })
        })
    }

    pub fn under_every_issuer(&self, claim: &Claim, value: &str) -> Vec<Revocation> {
        let found = |issuer: &String| {
            Some(Revocation { record: self.find(issuer, claim, value)?, selector: selector(issuer, claim, value) })
        };
        self.by_issuer.keys().filter_map(found).collect()
    }

    fn find(&self, issuer: &str, claim: &Claim, value: &str) -> Option<Record> {
        self.by_issuer.get(issuer)?.get(claim)?.get(value.as_bytes()).map(Packed::record)
    }

    /// Returns the record as it now stands.
    pub fn merge<'a>(&mut self, Revocation { selector, record }: &'a Revocation) -> Cow<'a, Record> {
        let Selector { issuer, claim, value } = selector;
        let records = self.by_issuer.entry(issuer.clone()).or_default().entry(claim.clone()).or_default();
        let (mut merged, mut packed) = (Cow::Borrowed(record), Packed::new(value, record));
        self.bytes += packed.0.len();
        // Most records are new, and this way take one descent of the tree.
        let Some(known) = records.replace(packed) else {
            self.len += 1;
            return merged;
        };
        merged.to_mut().merge(&known.record());
        packed = Packed::new(value, &merged);
        self.bytes += packed.0.len();
        self.bytes -= known.0.len() + records.replace(packed).map_or(0, |unmerged| unmerged.0.len());
        merged
    }

    /// Looks at `visits` records of the wanted issuers. Returns those that are not in `except`, and the next one's selector.
    pub fn from(
        &self,
        first: Option<&Selector>,
        visits: usize,
        is_wanted: impl Fn(&str) -> bool,
        except: &Fingerprints,
    ) -> (Vec<Revocation>, Option<Selector>) {
        self.walk(first, visits, is_wanted, |issuer, claim, packed| !except.contains(issuer, claim, packed))
    }

    /// The same, for those whose packed form has these bytes.
    pub fn mentioning(
        &self,
        bytes: &[u8],
        first: Option<&Selector>,
        visits: usize,
    ) -> (Vec<Revocation>, Option<Selector>) {
        let finder = memchr::memmem::Finder::new(bytes);
        self.walk(first, visits, |_| true, |_, _, packed| finder.find(&packed.0).is_some())
    }

    fn walk(
        &self,
        first: Option<&Selector>,
        visits: usize,
        is_wanted: impl Fn(&str) -> bool,
        is_found: impl Fn(&str, &Claim, &Packed) -> bool,
    ) -> (Vec<Revocation>, Option<Selector>) {
        let issuers = self.by_issuer.iter().filter(|(issuer, _)| is_wanted(issuer));
        let groups =
            issuers.flat_map(|(issuer, claims)| claims.iter().map(move |(claim, records)| (issuer, claim, records)));
        let mut all = groups.flat_map(|(issuer, claim, records)| {
            let start = match first.map(|first| ((issuer, claim).cmp(&(&first.issuer, &first.claim)), first)) {
                Some((Ordering::Less, _)) => None,
                Some((Ordering::Equal, first)) => Some(first.value.as_bytes()),
                _ => Some(&[][..]),
            };
            let rest = start.map(|start| records.range::<[u8], _>((Bound::Included(start), Bound::Unbounded)));
            rest.into_iter().flatten().map(move |packed| (issuer, claim, packed))
        });
        let named = |(issuer, claim, packed): (&String, &Claim, &Packed)| {
            selector(issuer, claim, &String::from_utf8_lossy(packed.value()))
        };
        let found = all.by_ref().take(visits).filter(|(issuer, claim, packed)| is_found(issuer, claim, packed));
        let found = found.map(|found| Revocation { selector: named(found), record: found.2.record() }).collect();
        (found, all.next().map(named))
    }

    /// Looks at `visits` records, and returns the next one's selector.
    pub fn forget_expired(&mut self, first: Option<&Selector>, visits: usize, now: Timestamp) -> Option<Selector> {
        let (found, next) = self.from(first, visits, |_| true, &Fingerprints::default());
        for Revocation { selector, .. } in found.iter().filter(|revocation| revocation.record.is_expired(now)) {
            let records = self.by_issuer.get_mut(&selector.issuer).and_then(|claims| claims.get_mut(&selector.claim));
            if let Some(packed) = records.and_then(|records| records.take(selector.value.as_bytes())) {
                (self.len, self.bytes) = (self.len - 1, self.bytes - packed.0.len());
            }
        }
        next
    }
}

fn selector(issuer: &str, claim: &Claim, value: &str) -> Selector {
    Selector { issuer: issuer.to_owned(), claim: claim.clone(), value: value.to_owned() }
}

/// The length of a value, the value, and its record. It compares as its value does.
struct Packed(Box<[u8]>);

impl Packed {
    const START: usize = size_of::<u32>();

    fn new(value: &str, record: &Record) -> Self {
        // Room for most records, since growing step by step is slow and leaves holes in the heap.
        let mut draft = Vec::with_capacity(512);
        draft.extend((value.len() as u32).to_ne_bytes());
        draft.extend(value.as_bytes());
        Self(postcard::to_extend(record, draft).expect("plain data serialises")[..].into())
    }

    fn value(&self) -> &[u8] {
        let (length, rest) = self.0.split_first_chunk().expect("packed by `new`");
        &rest[..u32::from_ne_bytes(*length) as usize]
    }

    fn record(&self) -> Record {
        postcard::from_bytes(&self.0[Self::START + self.value().len()..]).expect("packed by `new`")
    }
}

impl Borrow<[u8]> for Packed {
    fn borrow(&self) -> &[u8] {
        self.value()
    }
}

impl Ord for Packed {
    fn cmp(&self, other: &Self) -> Ordering {
        self.value().cmp(other.value())
    }
}

impl PartialOrd for Packed {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

impl PartialEq for Packed {
    fn eq(&self, other: &Self) -> bool {
        self.value() == other.value()
    }
}

impl Eq for Packed {}

/// Remembers which records the store has, exactly as they are, in eight bytes each.
#[derive(Default)]
pub struct Fingerprints {
    hasher: RandomState,
    hashes: HashSet<u64>,
}

impl Fingerprints {
    pub fn insert(&mut self, Revocation { selector, record }: &Revocation) {
        self.hashes.insert(self.hash(&selector.issuer, &selector.claim, &Packed::new(&selector.value, record)));
    }

    fn contains(&self, issuer: &str, claim: &Claim, packed: &Packed) -> bool {
        !self.hashes.is_empty() && self.hashes.contains(&self.hash(issuer, claim, packed))
    }

    fn hash(&self, issuer: &str, claim: &Claim, packed: &Packed) -> u64 {
        self.hasher.hash_one((issuer, claim, &packed.0))
    }
}
