//! Takes a revocation in: applies it here at once, and writes it until the store has it.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Duration;

use serde_json::{Value, json};
use tokio_util::sync::CancellationToken;

use super::{Answer, Fleet, Question, Scope};
use crate::revocation::{Lookup, Record, Revocation, RevocationId, Rule};
use crate::store::{Change, EventMark, Written};
use crate::telemetry::Throttle;
use crate::text::short_digest;
use crate::time::{Timestamp, now};

pub const RECEIPTS_KEPT: Duration = Duration::from_secs(86_400);
/// For a pending write's task.
const WRITE_BYTES: usize = 2 << 10;

/// What one order or one event asks for; or one part of a long list.
#[derive(Debug)]
pub struct Submission {
    pub id: RevocationId,
    pub part: usize,
    pub revocations: Vec<Revocation>,
    pub event: Option<EventMark>,
    /// More fields for its lines in the audit log.
    pub audited: Value,
    /// For an operator, who waits for a receipt.
    pub receipt: Option<Scope>,
    /// For the receipt, which counts the streams that were read otherwise.
    pub lookup: Option<Lookup>,
    pub announce: bool,
}

/// The name of a part in the log, and of its question.
pub(super) fn part_id(id: impl std::fmt::Display, part: usize) -> String {
    if part == 0 { id.to_string() } else { format!("{id}.{part}") }
}

impl Submission {
    pub fn of(revocations: Vec<Revocation>) -> Self {
        let (id, audited) = (RevocationId::random(), json!({}));
        Self { id, part: 0, revocations, event: None, audited, receipt: None, lookup: None, announce: true }
    }

    /// `source_event` is what the sender called it.
    pub fn of_event(revocations: Vec<Revocation>, event: Option<EventMark>, source_event: Value) -> Self {
        // With the reason, since a sender may use an id again for something else.
        let reason = revocations.first().and_then(|first| first.record.entries().first()).map_or("", |one| &one.reason);
        let name = event.as_ref().map(|event| format!("{} {} {reason}", event.id, event.digest));
        let id = name.map_or_else(RevocationId::random, |name| RevocationId::derived_from(name.as_bytes()));
        Self { id, event, audited: json!({"source_event": source_event}), ..Self::of(revocations) }
    }

    fn log_id(&self) -> String {
        part_id(self.id, self.part)
    }

    /// The same for every try of one event. One that has no id is told by whom it names.
    fn retry_key(&self) -> Option<String> {
        let selectors = || json!(self.revocations.iter().map(|revocation| &revocation.selector).collect::<Vec<_>>());
        let by_selectors =
            || (self.announce && self.receipt.is_none()).then(|| short_digest(selectors().to_string().as_bytes()));
        self.event.as_ref().map(|event| format!("{} {}", event.id, event.digest)).or_else(by_selectors)
    }
}

#[derive(Debug, thiserror::Error)]
pub enum NotStored {
    #[error("{problem}; it is in force on this replica, and will be stored when the store is back")]
    Yet { problem: String, streams_cut: usize },
    #[error("this replica has reached limits.{0}, and nothing was done")]
    OverLimit(&'static str),
    #[error("the list was withdrawn while it was being stored")]
    Withdrawn,
}

/// The writes that the store has yet to take.
#[derive(Default)]
pub struct Pending {
    pub count: usize,
    bytes: usize,
    /// Those whose callers have been told to try again.
    overdue: usize,
    /// Each is cancelled when its write is done.
    by_key: HashMap<String, CancellationToken>,
}

/// One write's part of `Pending`.
struct Permit {
    fleet: Arc<Fleet>,
    bytes: usize,
    key: Option<String>,
}

impl Pending {
    fn enter(fleet: &Arc<Fleet>, submission: &Submission, most: usize, max_bytes: usize) -> Result<Permit, NotStored> {
        // A write is held as it came, as a change, and as the store's call.
        let bytes = WRITE_BYTES + 4 * submission.revocations.iter().map(Revocation::bytes).sum::<usize>();
        let (mut pending, key) = (fleet.pending.lock(), submission.retry_key());
        if pending.count >= most {
            return Err(NotStored::OverLimit("pending_writes"));
        }
        if pending.count > 0 && pending.bytes + bytes > max_bytes {
            return Err(NotStored::OverLimit("memory"));
        }
        (pending.count, pending.bytes) = (pending.count + 1, pending.bytes + bytes);
        key.iter().for_each(|key| _ = pending.by_key.entry(key.clone()).or_default());
        Ok(Permit { fleet: fleet.clone(), bytes, key })
    }
}

impl Drop for Permit {
    fn drop(&mut self) {
        let mut pending = self.fleet.pending.lock();
        (pending.count, pending.bytes) = (pending.count - 1, pending.bytes - self.bytes);
        self.key.as_ref().and_then(|key| pending.by_key.remove(key)).inspect(CancellationToken::cancel);
    }
}

impl Fleet {
    /// `Ok` means that the store has it.
    pub async fn submit(self: &Arc<Self>, mut submission: Submission) -> Result<Written, NotStored> {
        if let Some(earlier) = submission.retry_key().and_then(|key| self.pending.lock().by_key.get(&key).cloned()) {
            // A provider retries all through an outage, and the first try is still being written.
            self.with_timeout(earlier.cancelled())
                .await
                .map_err(|error| NotStored::Yet { problem: error.into(), streams_cut: 0 })?;
        }
        let is_new = |revocation: &Revocation| self.enforcer.record(&revocation.selector).is_none();
        // A repeat may bear a later time than the first did, so it must not even be applied here.
        if !submission.revocations.iter().all(is_new) && self.is_known_repeat(submission.event.as_ref()).await {
            return Ok(Written::Repeat);
        }
        if self.is_withdrawn(&submission) {
            static THROTTLE: Throttle = Throttle::per_second(5);
            if THROTTLE.allows() {
                tracing::info!(id = %submission.id, "an event came again after its withdrawal, and is not applied");
            }
            return Ok(Written::Repeat);
        }
        let is_an_operators = submission.receipt.is_some();
        if submission.revocations.iter().any(is_new) {
            if is_an_operators { self.require_room(1, 1) } else { self.require_room_for_events() }?;
        }
        let within = |limit| if is_an_operators { limit } else { limit - reserve_of(limit, 10) };
        let (writes, bytes) = (self.settings.max_pending_writes, self.settings.budget.pending_writes());
        let permit = Pending::enter(self, &submission, within(writes), within(bytes))?;
        let retained_until = Timestamp::now() + self.settings.store.min_retention;
        for Revocation { record, .. } in &mut submission.revocations {
            record.keep_at_least_until(retained_until);
            record.stamp(submission.id);
        }
        submission.audited["id"] = json!(submission.id);

        let selectors = submission.revocations.iter().map(|revocation| revocation.selector.clone()).collect();
        self.debts.lock().unread.insert(submission.log_id(), selectors);
        let mut sweep = self.enforcer.apply(&submission.revocations, None, now());
        let question = submission.receipt.clone().map(|scope| {
            let cut_by_origin = Answer { hits: sweep.hits, ..Answer::default() }.into();
            let (lookup, scope) = (submission.lookup.take(), Scope { origin: self.me.id.clone(), ..scope });
            (json!(Question::Receipt { asked_at: Timestamp::now(), cut_by_origin, lookup, scope }), RECEIPTS_KEPT)
        });
        let (fleet, follow_ups) = (self.clone(), self.take_follow_ups(&mut sweep.follow_ups));
        let write = self.runtime.spawn(async move {
            let written = write_pending(&fleet, submission, question).await;
            // Afterwards, so that the other replicas' cuts are counted and audited under the revocation itself.
            fleet.follow_ups.send(follow_ups);
            drop(permit);
            written
        });
        let written = self
            .with_timeout(write)
            .await
            .map_err(String::from)
            .and_then(|task| task.map_err(|error| error.to_string()));
        written.map_err(|problem| NotStored::Yet { problem, streams_cut: sweep.hits.streams })
    }

    /// For so many more records, of so many bytes together.
    pub fn require_room(&self, records: usize, bytes: usize) -> Result<(), NotStored> {
        if self.enforcer.records_held() + records > self.settings.max_records {
            return Err(NotStored::OverLimit("records"));
        }
        if self.enforcer.bytes_held().saturating_add(bytes) > self.enforcer.max_bytes() {
            return Err(NotStored::OverLimit("memory"));
        }
        Ok(())
    }

    pub fn require_room_for_events(&self) -> Result<(), NotStored> {
        self.require_room(1 + reserve_of(self.settings.max_records, 10), 1 + reserve_of(self.enforcer.max_bytes(), 50))
    }

    pub fn has_overdue_writes(&self) -> bool {
        self.pending.lock().overdue > 0
    }

    /// The store may have forgotten the event, and its sender be trying again.
    fn is_withdrawn(&self, Submission { id, revocations, event, .. }: &Submission) -> bool {
        let has_tombstone = |one: &Revocation| {
            self.enforcer.record(&one.selector).is_some_and(|record| record.withdrawn().contains(id))
        };
        event.is_some() && revocations.iter().all(has_tombstone)
    }

    pub(super) fn audit_revocations(&self, revocations: &[Revocation], more: &Value, stored: bool) {
        for Revocation { selector, record } in revocations {
            let entries = record.entries();
            let mut line = json!({
                "stored": stored,
                "selector": selector,
                "by": entries.first().map(|entry| entry.source.to_string()),
                "from": null,
                "reason": entries.first().map(|entry| &entry.reason),
                "rules": entries.iter().map(|entry| record.describe(entry)).collect::<Vec<_>>(),
                "source_event": null,
            });
            more.as_object().into_iter().flatten().for_each(|(name, value)| line[name] = value.clone());
            self.audit.record(names_of(record).0, line);
        }
    }

    /// Waits only a moment, since a cut is waiting too.
    async fn is_known_repeat(&self, event: Option<&EventMark>) -> bool {
        let Some(event) = event else { return false };
        let look_up = self.call(|contact| async move { contact.link.has_handled(event).await });
        tokio::time::timeout(Duration::from_millis(250), look_up).await.unwrap_or(false)
    }
}

/// Sign-outs come by themselves, and must leave this much of a limit for an operator.
fn reserve_of(limit: usize, share: usize) -> usize {
    limit.div_ceil(share).min(limit - 1)
}

async fn write_pending(fleet: &Fleet, submission: Submission, question: Option<(Value, Duration)>) -> Written {
    let announced = submission.revocations.iter().filter(|_| submission.announce);
    let change = &Change {
        id: Some(submission.log_id()),
        announcements: announced.map(|revocation| announcement(&fleet.me.name, submission.id, revocation)).collect(),
        revocations: submission.revocations.clone(),
        event: submission.event.clone(),
        question,
        refill: None,
    };
    let attempts = AtomicUsize::new(0);
    let mut write = std::pin::pin!(fleet.call(|contact| {
        attempts.fetch_add(1, Ordering::Relaxed);
        async move { contact.link.write(&contact.fence, change).await }
    }));
    let written = match fleet.with_timeout(&mut write).await {
        Ok(written) => written,
        Err(_) => {
            fleet.audit_revocations(&change.revocations, &submission.audited, false);
            fleet.pending.lock().overdue += 1;
            let written = write.await;
            fleet.pending.lock().overdue -= 1;
            written
        }
    };
    if written == Written::Repeat {
        fleet.debts.lock().unread.remove(&submission.log_id());
    }
    // What looks like a repeat may be our own earlier attempt, whose answer was lost.
    if written == Written::Stored || attempts.load(Ordering::Relaxed) > 1 {
        fleet.audit_revocations(&change.revocations, &submission.audited, true);
    }
    written
}

/// What a new record is called in the audit log, and on `auth_events`.
fn names_of(record: &Record) -> (&'static str, &'static str) {
    let has_only = |rule| record.entries().iter().all(|entry| entry.rule == rule);
    match () {
        () if record.entries().is_empty() => ("withdrawal", "revocation-withdrawn"),
        () if has_only(Rule::Lift) => ("lift", "block-lifted"),
        () if has_only(Rule::IssuedBeforeWithoutSession) => ("revocation", "sessionless-tokens-revoked"),
        () => ("revocation", "session-revoked"),
    }
}

/// In the paper's fields, so that its subscribers understand it. `origin` tells streamcut that it is no new revocation.
fn announcement(origin: &str, id: RevocationId, Revocation { selector, record }: &Revocation) -> String {
    let (_, event_type) = names_of(record);
    let mut message = json!({"origin": origin, "event_type": event_type, "event_id": id, "issuer": selector.issuer});
    message[selector.claim.to_string()] = selector.value.clone().into();
    if let Some(withdrawn) = record.withdrawn().first() {
        message["withdraws"] = json!(withdrawn);
    }
    message.to_string()
}
