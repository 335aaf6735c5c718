//! One rule in a record: what it covers, who made it, and which other rules it makes redundant.

use std::fmt;

use serde::ser::SerializeStruct;
use serde::{Deserialize, Serialize, Serializer};

use super::RevocationId;
use crate::time::Timestamp;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Rule {
    /// Every token, whenever issued.
    Whole,
    IssuedBefore,
    IssuedBeforeWithoutSession,
    /// By `auth_time`, so that refreshing does not help; by `iat` where the token has none.
    SignedInBefore,
    /// Every token issued up to the block's end: `until`, or the first later lift.
    Block {
        until: Option<Timestamp>,
    },
    /// Ends earlier blocks, and covers nothing.
    Lift,
}

impl Rule {
    pub fn covers_anything(self) -> bool {
        self != Self::Lift
    }

    pub fn name(self) -> &'static str {
        match self {
            Self::Whole => "whole",
            Self::IssuedBefore => "issued_before",
            Self::IssuedBeforeWithoutSession => "issued_before_without_session",
            Self::SignedInBefore => "signed_in_before",
            Self::Block { .. } => "block",
            Self::Lift => "lift",
        }
    }
}

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Source {
    /// The name of an admin token.
    Operator(String),
    /// A transmitter's issuer; or a directory or a webhook, since the first release skips a kind that it does not know.
    Transmitter(String),
    /// A message on `auth_events`.
    Published,
    /// Stands in for a record that cannot be read, and is never stored.
    #[serde(skip)]
    Unreadable,
}

const DIRECTORY: &str = "directory ";
const WEBHOOK: &str = "webhook ";

impl Source {
    pub fn directory(name: &str) -> Self {
        Self::Transmitter(format!("{DIRECTORY}{name}"))
    }

    pub fn webhook(name: &str) -> Self {
        Self::Transmitter(format!("{WEBHOOK}{name}"))
    }

    /// Operators act as one: any of them undoes what another did.
    fn transmitter(&self) -> Option<&str> {
        match self {
            Self::Transmitter(issuer) => Some(issuer),
            Self::Operator(_) | Self::Published | Self::Unreadable => None,
        }
    }

    pub fn is_directory(&self) -> bool {
        self.transmitter().is_some_and(|name| name.starts_with(DIRECTORY))
    }

    pub fn is_operator(&self) -> bool {
        self.transmitter().is_none()
    }
}

impl fmt::Display for Source {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Operator(name) => write!(f, "operator {name}"),
            Self::Transmitter(name) if name.starts_with(DIRECTORY) || name.starts_with(WEBHOOK) => f.write_str(name),
            Self::Transmitter(issuer) => write!(f, "transmitter {issuer}"),
            Self::Published => f.write_str("auth_events"),
            Self::Unreadable => f.write_str("an unreadable key"),
        }
    }
}

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Deserialize)]
pub struct Entry {
    pub rule: Rule,
    /// The cut-off, or when the block began or the lift was made.
    pub at: Timestamp,
    pub source: Source,
    pub reason: String,
    /// Without one it may stand for several revocations, as the first release's do, and cannot be withdrawn.
    #[serde(default)]
    pub id: Option<RevocationId>,
}

/// The first release's JSON must come out as it went in, while the deny list's packing can leave no field out.
impl Serialize for Entry {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let has_id = self.id.is_some() || !serializer.is_human_readable();
        let mut fields = serializer.serialize_struct("Entry", 4 + usize::from(has_id))?;
        fields.serialize_field("rule", &self.rule)?;
        fields.serialize_field("at", &self.at)?;
        fields.serialize_field("source", &self.source)?;
        fields.serialize_field("reason", &self.reason)?;
        if has_id {
            fields.serialize_field("id", &self.id)?;
        }
        fields.end()
    }
}

impl Entry {
    pub fn new(rule: Rule, at: Timestamp, source: Source, reason: &str) -> Self {
        Self { rule, at, source, reason: reason.to_owned(), id: None }
    }

    /// Whether `other` adds nothing beside this entry, whatever else is merged in later.
    fn includes(&self, other: &Self) -> bool {
        use Rule::*;
        let no_earlier = self.at >= other.at;
        match (self.rule, other.rule) {
            (Whole, Whole) => self.at <= other.at,
            (Whole, SignedInBefore | IssuedBefore | IssuedBeforeWithoutSession) => true,
            (SignedInBefore, SignedInBefore | IssuedBefore | IssuedBeforeWithoutSession)
            | (IssuedBefore, IssuedBefore | IssuedBeforeWithoutSession)
            | (IssuedBeforeWithoutSession, IssuedBeforeWithoutSession) => no_earlier,
            (Block { until: mine }, Block { until: theirs }) => {
                let ends_no_sooner = mine.is_none() || theirs.is_some() && mine >= theirs;
                self.same_source(other) && no_earlier && ends_no_sooner
            }
            (Lift, Lift) => self.same_source(other) && self.at == other.at,
            _ => false,
        }
    }

    /// Between entries that say the same, the greater stays, so that every replica keeps the same one.
    pub(super) fn supersedes(&self, other: &Self) -> bool {
        self.includes(other) && (!other.includes(self) || self > other)
    }

    pub(super) fn same_source(&self, other: &Self) -> bool {
        self.source.transmitter() == other.source.transmitter()
    }

    pub(super) fn lifts(&self, block: &Self) -> bool {
        self.rule == Rule::Lift && self.at > block.at && (self.source.is_operator() || self.same_source(block))
    }
}
