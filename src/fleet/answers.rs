//! The questions that travel through the log, and this replica's answers.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::{Fleet, OpenStream, Person, Rank, STORE_TIMEOUT, Search, Wanted};
use crate::enforcer::{Enforcer, Hits, Sweep, TicketId};
use crate::revocation::{Lookup, Revocation, Selector};
use crate::store::{Lane, Message};
use crate::text::sha256;
use crate::time::Timestamp;

/// Answers that wait for Envoy, for their turn or for the store. Past this many, a question goes unanswered.
pub const MAX_WAITING_ANSWERS: usize = 10_000;

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(tag = "ask", rename_all = "snake_case")]
pub enum Question {
    /// Have you applied the revocation that this came with, and has Envoy closed its streams?
    Receipt {
        asked_at: Timestamp,
        cut_by_origin: Box<Answer>,
        lookup: Option<Lookup>,
        #[serde(default)]
        scope: Scope,
    },
    DryRun {
        revocation: Revocation,
        lookup: Option<Lookup>,
    },
    /// The same, with each of `values` in place of the revocation's own.
    DryRunEach {
        revocation: Revocation,
        values: Vec<String>,
        lookup: Option<Lookup>,
    },
    /// Streams are listed by member id, then by stream id, starting at `from`.
    Streams {
        filter: Option<Selector>,
        from: (String, u64),
        limit: usize,
        /// By member id, how many to send. Each counts up to `limit` all the same.
        shares: Option<BTreeMap<String, usize>>,
    },
    /// As `Streams`, under another name so that the first release does not answer with everything.
    Search {
        search: Search,
        filter: Option<Selector>,
        from: (String, u64),
        limit: usize,
        shares: Option<BTreeMap<String, usize>>,
    },
    People {
        wanted: Wanted,
        from: Option<Rank>,
        limit: usize,
    },
    /// How are you?
    Status,
    /// Cut the stream with this mark.
    Canary {
        mark: String,
    },
    /// Which of these streams do you hold uncut, or have you seen end?
    Settled {
        tickets: Vec<TicketId>,
    },
}

/// What a receipt is for.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Scope {
    /// The id of the member that took it.
    pub origin: String,
    /// How many values an operator named. With any, the members say which they have seen.
    pub values: usize,
    /// A long list goes through the log in parts, each with a question of its own.
    pub further_parts: usize,
    /// The id of the revocation that this takes back.
    pub withdraws: Option<String>,
    pub unblocks: bool,
}

/// Stands for a value in an answer, where the values themselves would take too much room.
pub fn digest_of(value: &str) -> u64 {
    sha256(value.as_bytes())[..6].iter().fold(0, |digest, &byte| digest << 8 | u64::from(byte))
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Answer {
    pub at: Timestamp,
    #[serde(flatten)]
    pub hits: Hits,
    /// Whether any token admitted here has had the claim concerned.
    pub claim_seen: bool,
    /// The digests of the values that streams here have had lately. The first release cannot say.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub seen: Option<Vec<u64>>,
    /// Held streams whose tokens were read without that claim, so that nobody knows whether they are covered.
    pub unjudged: usize,
    /// Whether new tokens are read without it too.
    pub maps_otherwise: bool,
    /// The ids of this member's follow-ups that come after the question in the log. Everyone must confirm those too.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub follow_ups: Vec<String>,
    /// Whether it has yet to store or to confirm a follow-up.
    #[serde(skip)]
    pub is_behind: bool,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub settled: Vec<TicketId>,
    pub items: Vec<(u64, OpenStream)>,
    /// The first stream that `items` leaves out.
    pub next: Option<u64>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub people: Vec<(u8, Person)>,
    /// Whether `people` was cut short for its size.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub has_more_people: bool,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub report: Option<serde_json::Value>,
}

impl Answer {
    pub fn counting(streams: usize) -> Self {
        Self { hits: Hits { streams, ..Hits::default() }, ..Self::default() }
    }

    pub(super) fn judging(self, enforcer: &Enforcer, lookup: Option<&Lookup>) -> Self {
        let Some(lookup) = lookup else { return self };
        Self { unjudged: enforcer.unjudged(lookup), maps_otherwise: enforcer.maps_otherwise(lookup), ..self }
    }

    pub(super) fn seeing<'a>(self, enforcer: &Enforcer, selectors: impl Iterator<Item = &'a Selector>) -> Self {
        let seen = selectors.filter(|selector| enforcer.has_seen_value(selector));
        Self { seen: Some(seen.map(|selector| digest_of(&selector.value)).collect()), ..self }
    }

    pub fn confirms(&self) -> bool {
        self.unjudged == 0 && !self.maps_otherwise && !self.is_behind
    }
}

/// Answers the message's question, if it has one, once the streams of `sweep` are closed, and none of its is in transit.
pub fn answer(fleet: &Arc<Fleet>, message: &Message, sweep: Sweep) {
    let Some((id, question)) = message.id.clone().zip(message.question.as_ref()) else { return };
    // A question from a later release stays unanswered, so that the asker names this replica.
    let (Ok(question), Ok(permit)) = (Question::deserialize(question), fleet.answering.clone().try_acquire_owned())
    else {
        return;
    };
    let claim_seen = message.revocations.iter().any(|revocation| fleet.enforcer.has_seen(&revocation.selector.claim));
    let (fleet, follow_ups) = (fleet.clone(), fleet.follow_ups_after(&id));
    let selectors: Vec<_> = message.revocations.iter().map(|revocation| revocation.selector.clone()).collect();
    tokio::spawn(async move {
        let (_permit, lane) = (permit, question.lane());
        let answer = match question {
            Question::Receipt { lookup, scope, .. } => {
                let answer = Answer { hits: sweep.hits, claim_seen, follow_ups, ..Answer::default() };
                sweep.closed().await;
                fleet.until_settled(Some(&selectors)).await;
                let answer = if scope.values > 0 { answer.seeing(&fleet.enforcer, selectors.iter()) } else { answer };
                Some(answer.judging(&fleet.enforcer, lookup.as_ref()))
            }
            quick @ (Question::Settled { .. } | Question::Status) => Some(fleet.look_up_now(quick)),
            query => fleet.look_up(query).await,
        };
        let Some(answer) = answer else { return };
        let (id, text) = (&id, &serde_json::to_string(&Answer { at: Timestamp::now(), ..answer }).unwrap_or_default());
        let send =
            fleet.call(|contact| async move { contact.link.answer(id, &contact.fence.member.id, text, lane).await });
        // Nobody waits long for a query's answer, which may be large.
        let kept = if lane == Lane::Urgent { Duration::from_millis(fleet.me.lease_ms) } else { STORE_TIMEOUT };
        let _ = tokio::time::timeout(kept, send).await;
    });
}

impl Question {
    pub(super) fn lane(&self) -> Lane {
        if matches!(self, Self::Receipt { .. } | Self::Settled { .. } | Self::Status) {
            Lane::Urgent
        } else {
            Lane::Bulk
        }
    }

    pub(super) fn lookup(&self) -> Option<&Lookup> {
        match self {
            Self::Receipt { lookup, .. } | Self::DryRun { lookup, .. } | Self::DryRunEach { lookup, .. } => {
                lookup.as_ref()
            }
            _ => None,
        }
    }
}
