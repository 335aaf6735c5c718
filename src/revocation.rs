//! What a revocation is: plain types, matching and merging. No I/O, no async.

#[cfg(test)]
pub mod arbitrary;
mod entry;
mod id;
mod intent;
mod lookup;
mod principal;
mod record;
mod selector;

use serde::{Deserialize, Serialize};

pub use self::entry::{Entry, Rule, Source};
pub use self::id::RevocationId;
pub use self::intent::{Action, Intent, Lifetimes, MAX_REASON_BYTES};
pub use self::lookup::{Lookup, Places, TOKEN_PLACE};
pub use self::principal::{Mapping, Names, Principal};
pub use self::record::{Described, Record};
pub use self::selector::{ANY_ISSUER, Claim, MAX_VALUE_BYTES, Selector};

/// A record and whom it is about. Every source's message becomes some of these, and the store keeps them.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Revocation {
    #[serde(flatten)]
    pub selector: Selector,
    #[serde(flatten)]
    pub record: Record,
}

impl Revocation {
    /// About what it takes as JSON, or in memory.
    pub fn bytes(&self) -> usize {
        let source = |entry: &Entry| match &entry.source {
            Source::Operator(name) | Source::Transmitter(name) => name.len(),
            Source::Published | Source::Unreadable => 0,
        };
        let entries = self.record.entries().iter().map(|entry| 140 + entry.reason.len() + source(entry));
        let tombstones = 40 * self.record.withdrawn().len();
        120 + self.selector.issuer.len() + self.selector.value.len() + entries.sum::<usize>() + tombstones
    }
}
