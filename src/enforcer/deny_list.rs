//! Every record that this replica knows. Each is packed into one allocation, since there may be millions.

use std::borrow::Cow;
use std::collections::{BTreeMap, HashSet};
use std::hash::{BuildHasher, RandomState};

use hashbrown::HashTable;

use crate::revocation::{ANY_ISSUER, Claim, Record, Revocation, Selector, Token};
use crate::time::Timestamp;

/// Growing, sweeping and copying happen one shard at a time, so that none holds up admission for long.
pub const SHARDS: usize = 256;

#[derive(Default)]
pub struct DenyList {
    by_issuer: BTreeMap<String, BTreeMap<Claim, Vec<HashTable<Packed>>>>,
    hasher: RandomState,
    len: usize,
}

impl DenyList {
    pub fn len(&self) -> usize {
        self.len
    }

    pub fn get(&self, selector: &Selector) -> Option<Record> {
        self.find(&selector.issuer, &selector.claim, &selector.value)
    }

    pub fn covering(&self, token: &Token) -> Option<Revocation> {
        [&*token.issuer, ANY_ISSUER].into_iter().find_map(|issuer| {
            token.selectable_by().find_map(|(claim, value)| {
                let record = self.find(issuer, claim, value).filter(|record| record.covering(token).is_some())?;
                Some(revocation(issuer, claim, value, record))
            })
        })
    }

    pub fn under_every_issuer(&self, claim: &Claim, value: &str) -> Vec<Revocation> {
        let found = |issuer: &String| Some(revocation(issuer, claim, value, self.find(issuer, claim, value)?));
        self.by_issuer.keys().filter_map(found).collect()
    }

    fn find(&self, issuer: &str, claim: &Claim, value: &str) -> Option<Record> {
        let shards = self.by_issuer.get(issuer)?.get(claim)?;
        let hash = self.hasher.hash_one(value);
        shards[shard_of(hash)].find(hash, |packed| packed.value() == value).map(Packed::record)
    }

    /// Returns the record as it now stands.
    pub fn merge<'a>(&mut self, Revocation { selector, record }: &'a Revocation) -> Cow<'a, Record> {
        let Selector { issuer, claim, value } = selector;
        let claims = self.by_issuer.entry(issuer.clone()).or_default();
        let shards = claims.entry(claim.clone()).or_insert_with(|| vec![HashTable::new(); SHARDS]);
        let hash = self.hasher.hash_one(value.as_str());
        let (shard, mut merged) = (&mut shards[shard_of(hash)], Cow::Borrowed(record));
        if let Some(known) = shard.find_mut(hash, |packed| packed.value() == value) {
            merged.to_mut().merge(&known.record());
            *known = Packed::new(value, &merged);
        } else {
            shard.insert_unique(hash, Packed::new(value, record), |packed| self.hasher.hash_one(packed.value()));
            self.len += 1;
        }
        merged
    }

    pub fn shard(&self, shard: usize, except: &Fingerprints) -> Vec<Revocation> {
        let mut found = Vec::new();
        for (issuer, claims) in &self.by_issuer {
            for (claim, shards) in claims {
                let wanted = shards[shard].iter().filter(|packed| !except.contains(issuer, claim, packed));
                found.extend(wanted.map(|packed| revocation(issuer, claim, packed.value(), packed.record())));
            }
        }
        found
    }

    pub fn forget_expired(&mut self, shard: usize, now: Timestamp) {
        for shards in self.by_issuer.values_mut().flat_map(BTreeMap::values_mut) {
            let table = &mut shards[shard];
            self.len -= table.extract_if(|packed| packed.record().is_expired(now)).count();
            if table.len() < table.capacity() / 4 {
                table.shrink_to_fit(|packed| self.hasher.hash_one(packed.value()));
            }
        }
    }
}

/// Uses bits that the table itself does not.
fn shard_of(hash: u64) -> usize {
    (hash >> 40) as usize % SHARDS
}

fn revocation(issuer: &str, claim: &Claim, value: &str, record: Record) -> Revocation {
    Revocation {
        selector: Selector { issuer: issuer.to_owned(), claim: claim.clone(), value: value.to_owned() },
        record,
    }
}

/// A value and its record. The bytes never leave this process, so they always decode.
#[derive(Clone, Hash)]
struct Packed(Box<[u8]>);

impl Packed {
    fn new(value: &str, record: &Record) -> Self {
        // Room for most records, since growing step by step is slow and leaves holes in the heap.
        let draft = postcard::to_extend(&(value, record), Vec::with_capacity(512));
        Self(draft.expect("plain data serialises")[..].into())
    }

    fn value(&self) -> &str {
        postcard::from_bytes(&self.0).expect("packed by `new`")
    }

    fn record(&self) -> Record {
        postcard::from_bytes::<(&str, Record)>(&self.0).expect("packed by `new`").1
    }
}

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
        self.hasher.hash_one((issuer, claim, packed))
    }
}
