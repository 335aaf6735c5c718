//! What goes into the store, and what comes back. The serialised types are part of the stored format.

use std::collections::HashMap;
use std::time::Duration;

use serde::{Deserialize, Serialize};
use serde_json::Value;

use crate::revocation::{Claim, Revocation};
use crate::time::Timestamp;

/// One process.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Member {
    pub id: String,
    pub name: String,
    /// Of its processor. Only a successor can have both the same name and the same address.
    pub address: String,
    pub enforcing: bool,
    pub lease_ms: u64,
    /// The first release does not say.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub release: Option<String>,
    /// As text, since a later release names some that this one does not know.
    #[serde(default)]
    pub features: Vec<String>,
    /// Until then it may have records that the store has lost, so a newcomer waits.
    #[serde(default)]
    pub restoring_until: Timestamp,
    /// Whether it may have streams in handover mode, which outlive it.
    #[serde(default)]
    pub watching: bool,
    /// Set once a successor has started: by then its streams have a new holder, or have ended. No lease runs past it.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub gone_at: Option<Timestamp>,
}

/// Something that the first release cannot follow. It is used only while every member can.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Feature {
    KeyThumbprints,
    ClaimLookups,
    UnloggedRefill,
    Handover,
    Withdrawals,
    Inquiries,
}

impl Feature {
    pub const ALL: [Self; 6] = [
        Self::KeyThumbprints,
        Self::ClaimLookups,
        Self::UnloggedRefill,
        Self::Handover,
        Self::Withdrawals,
        Self::Inquiries,
    ];

    pub fn name(self) -> &'static str {
        match self {
            Self::KeyThumbprints => "key_thumbprints",
            Self::ClaimLookups => "claim_lookups",
            Self::UnloggedRefill => "unlogged_refill",
            Self::Handover => "handover",
            Self::Withdrawals => "withdrawals",
            Self::Inquiries => "inquiries",
        }
    }
}

impl Member {
    pub fn has(&self, feature: Feature) -> bool {
        self.features.iter().any(|name| name == feature.name())
    }

    pub fn is_namesake_of(&self, other: &Self) -> bool {
        self.id != other.id && (&self.name, &self.address) == (&other.name, &other.address)
    }
}

pub struct Joining {
    pub member: Member,
    /// The last epoch that the replica knew. `None` for a new process, which displaces its namesakes.
    pub known_epoch: Option<String>,
    /// Put back, with fresh leases, if the epoch has changed or `leases_lapsed`.
    pub known_members: Vec<Member>,
    pub leases_lapsed: bool,
}

pub struct Joined {
    pub epoch: String,
    /// The entry that tells of this very join.
    pub head: Position,
    pub floor: u64,
    /// `None` if the store could write nothing, not even this join. `head` then has no cursor.
    pub members: Option<Vec<Member>>,
    /// Of the epoch; the longest there is if the store does not know it.
    pub age: Duration,
    /// The epoch whose log this one goes on with, and the last entry of that which it has.
    pub fork: Option<(String, Position)>,
}

/// A fencing token: who calls, and under which epoch. A call is refused under another, and for anyone who is not a member.
#[derive(Clone, Debug)]
pub struct Fence {
    pub member: Member,
    pub epoch: String,
}

pub struct Renewal {
    /// The number of the last log entry.
    pub head: u64,
    /// The number of the last entry that has been trimmed away.
    pub floor: u64,
    /// `None` if the store can write nothing at all: no lease is extended, and no revocation is stored either.
    pub members: Option<Vec<Member>>,
}

#[derive(Default)]
pub struct Page {
    pub records: Vec<Revocation>,
    pub unreadable: Vec<Unreadable>,
    /// Where the next page begins.
    pub next: Option<String>,
}

/// A key for records that is damaged, or that a later release wrote.
pub struct Unreadable {
    pub key: Vec<u8>,
    /// The claim and value that it is named for.
    pub subject: Option<(Claim, String)>,
}

/// Where to read on from: a Redis Stream id.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Cursor(pub u64, pub u64);

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Position {
    pub cursor: Cursor,
    /// Counts up by one, so that a gap shows.
    pub number: u64,
}

#[derive(Clone, Debug)]
pub struct Logged {
    pub epoch: String,
    pub position: Position,
    pub message: Message,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Message {
    pub id: Option<String>,
    pub at: Timestamp,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub revocations: Vec<Revocation>,
    /// For every member to answer, under `id`. The store does not read it.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub question: Option<Value>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub joined: Option<Member>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub left: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub refill: Option<Refill>,
}

/// Stands in the log for records that were written back without being logged.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Refill {
    /// A member's id.
    pub by: String,
    pub span: Option<Span>,
    pub is_last: bool,
}

/// The refill has every record of `epoch` up to the entry `to`, and has logged those of the entries after `from`.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Span {
    pub epoch: String,
    pub from: u64,
    pub to: u64,
}

#[derive(Clone, Debug, Default)]
pub struct Change {
    /// Absent on a write-back, which is nothing new.
    pub id: Option<String>,
    pub revocations: Vec<Revocation>,
    /// With how long its answers are kept.
    pub question: Option<(Value, Duration)>,
    pub event: Option<EventMark>,
    /// Messages for `auth_events`.
    pub announcements: Vec<String>,
    /// Is logged in place of the records.
    pub refill: Option<Refill>,
}

impl Change {
    /// The log gets whole records, so that a follower needs nothing that came before.
    pub fn message(&self, merged: Vec<Revocation>, now: Timestamp) -> Message {
        let question = self.question.as_ref().map(|(question, _)| question.clone());
        let revocations = if self.refill.is_some() { Vec::new() } else { merged };
        Message {
            id: self.id.clone(),
            at: now,
            revocations,
            question,
            refill: self.refill.clone(),
            ..Message::default()
        }
    }

    /// Whether it is logged even if the store has its records: a refill may have put them there unannounced.
    pub fn is_news(&self) -> bool {
        self.id.is_some() || self.refill.is_some()
    }

    /// The id of its receipt, and how long that is kept. Other questions come with no record.
    pub fn receipt(&self) -> Option<(&str, &Value, Duration)> {
        let (question, keep) = self.question.as_ref().filter(|_| !self.revocations.is_empty())?;
        Some((self.id.as_deref()?, question, *keep))
    }

    /// Whether every member must have `Feature::UnloggedRefill`.
    pub fn is_unlogged(&self) -> bool {
        self.refill.is_some() && !self.revocations.is_empty()
    }
}

#[derive(Clone, Debug)]
pub struct EventMark {
    /// Includes the sender.
    pub id: String,
    /// Of what the event says, so that a sender that uses an id twice does not lose the second event.
    pub digest: String,
    pub keep: Duration,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Written {
    Stored,
    Repeat,
    /// Nothing was done, since some member would miss records that are not logged.
    NeedsLogging,
}

/// What a receipt waits for never queues behind a listing.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Lane {
    Urgent,
    Bulk,
}

/// A question as it stands.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Poll {
    pub question: Value,
    /// The members when it was asked.
    pub asked: Vec<Member>,
    /// By member id.
    pub answers: HashMap<String, String>,
    /// The members now. `None` under a later epoch, where being absent proves nothing.
    #[serde(skip)]
    pub present: Option<Vec<Member>>,
}
