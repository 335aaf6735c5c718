//! The member list, the log, questions and notes, in memory. It does what the Redis scripts do, step for step.

use std::collections::{BTreeMap, HashMap, VecDeque};
use std::time::Duration;

use super::*;
use crate::revocation::Revocation;
use crate::text::random_id;
use crate::time::{MAX_TRANSIT, Timestamp};

/// For a question and its place in the maps, without its answers.
const QUESTION_BYTES: usize = 2500;
const MAX_NOTES: usize = 1000;

#[derive(Clone)]
pub struct Ledger {
    epoch: String,
    born: Timestamp,
    fork: Option<(String, Position)>,
    /// With the end of each lease.
    members: BTreeMap<String, (Member, Timestamp)>,
    log: VecDeque<Logged>,
    log_bytes: usize,
    max_log_bytes: usize,
    head: Position,
    /// With the epoch of each.
    questions: Expiring<(String, Poll)>,
    notes: Expiring<String>,
}

impl Ledger {
    /// Half of `max_bytes` is for the log, and half for questions.
    pub fn new(max_bytes: usize) -> Self {
        Self {
            epoch: random_id(),
            born: Timestamp::now(),
            fork: None,
            members: BTreeMap::new(),
            log: VecDeque::new(),
            log_bytes: 0,
            max_log_bytes: MAX_LOG_BYTES.min(max_bytes / 2),
            head: Position::default(),
            questions: Expiring::of_at_most(max_bytes / 2 / QUESTION_BYTES),
            notes: Expiring::of_at_most(MAX_NOTES),
        }
    }

    /// What the first join does on a Redis replica that has been promoted.
    #[cfg(test)]
    pub fn promote(&mut self, now: Timestamp) {
        self.fork = Some((std::mem::replace(&mut self.epoch, random_id()), self.head));
        self.born = now;
        self.members(now).iter().for_each(|member| self.lease(member, now));
    }

    pub fn join(&mut self, joining: &Joining, now: Timestamp) -> Joined {
        let Joining { member, known_epoch, known_members, leases_lapsed } = joining;
        match known_epoch {
            None => {
                self.members.retain(|_, (other, _)| !other.is_namesake_of(member) || other.watching);
                let namesakes = self.members(now).into_iter().filter(|other| other.is_namesake_of(member));
                namesakes.for_each(|predecessor| self.wait_out(predecessor, now));
            }
            Some(epoch) if *epoch != self.epoch || *leases_lapsed => {
                let live = self.members(now);
                for known in known_members {
                    self.lease(live.iter().find(|one| one.id == known.id).unwrap_or(known), now);
                }
            }
            Some(_) => {}
        }
        self.lease(member, now);
        self.append(Message { at: now, joined: Some(member.clone()), ..Message::default() });
        Joined { members: Some(self.members(now)), ..self.look(now) }
    }

    /// Keeps a dead member for as long as its streams may be in transit.
    pub fn wait_out(&mut self, member: Member, now: Timestamp) {
        self.lease(&Member { gone_at: member.gone_at.or(Some(now + MAX_TRANSIT)), ..member }, now);
    }

    /// What a join finds when it can write nothing.
    pub fn look(&self, now: Timestamp) -> Joined {
        let (floor, age) = (self.head.number - self.log.len() as u64, now.since(self.born));
        Joined { epoch: self.epoch.clone(), head: self.head, floor, members: None, age, fork: self.fork.clone() }
    }

    pub fn renew(&mut self, fence: &Fence, now: Timestamp) -> Result<Renewal> {
        self.seated(fence, now)?;
        self.lease(&fence.member, now);
        let head = self.head.number;
        Ok(Renewal { head, floor: head - self.log.len() as u64, members: Some(self.members(now)) })
    }

    pub fn leave(&mut self, fence: &Fence, now: Timestamp) {
        self.members.remove(&fence.member.id);
        self.append(Message { at: now, left: Some(fence.member.id.clone()), ..Message::default() });
    }

    pub fn seated(&self, fence: &Fence, now: Timestamp) -> Result<&Member> {
        if fence.epoch != self.epoch {
            return Err(Error::other_epoch());
        }
        let live = self.members.get(&fence.member.id).filter(|(_, until)| now < *until);
        live.map(|(member, _)| member).ok_or_else(Error::not_a_member)
    }

    /// Logs a change whose records are stored, and opens its question.
    pub fn record(&mut self, change: &Change, merged: Vec<Revocation>, now: Timestamp) {
        if let (Some(id), Some((question, keep))) = (&change.id, &change.question) {
            let answers = self.questions.get(id, now).map(|(_, poll)| poll.answers.clone()).unwrap_or_default();
            let poll = Poll { question: question.clone(), asked: self.members(now), answers, present: None };
            self.questions.insert(id, (self.epoch.clone(), poll), now + *keep);
        }
        self.append(change.message(merged, now));
    }

    pub fn after(&self, cursor: Cursor) -> Vec<Logged> {
        let first = self.log.partition_point(|logged| logged.position.cursor <= cursor);
        self.log.range(first..).take(PAGE).cloned().collect()
    }

    pub fn answer(&mut self, question: &str, member: &str, answer: &str, now: Timestamp) {
        if let Some((_, poll)) = self.questions.get(question, now) {
            poll.answers.entry(member.to_owned()).or_insert_with(|| answer.to_owned());
        }
    }

    pub fn poll(&mut self, question: &str, now: Timestamp) -> Option<Poll> {
        let present = self.members(now);
        let (epoch, poll) = self.questions.get(question, now)?;
        Some(Poll { present: (*epoch == self.epoch).then_some(present), ..poll.clone() })
    }

    pub fn close(&mut self, question: &str) {
        self.questions.remove(question);
    }

    pub fn claim_note(&mut self, name: &str, text: &str, keep: Duration, now: Timestamp) -> bool {
        let is_free = self.note(name, now).is_none_or(|said| said == text);
        if is_free {
            self.notes.insert(name, text.to_owned(), now + keep);
        }
        is_free
    }

    pub fn note(&mut self, name: &str, now: Timestamp) -> Option<String> {
        self.notes.get(name, now).cloned()
    }

    pub fn tidy(&mut self, log_age: Duration, now: Timestamp) {
        while self.log.front().is_some_and(|logged| logged.message.at + log_age <= now) {
            self.trim();
        }
        self.members.retain(|_, (_, until)| now < *until);
        self.questions.forget_expired(now);
        self.notes.forget_expired(now);
    }

    fn lease(&mut self, member: &Member, now: Timestamp) {
        let lease_end = (now + Duration::from_millis(member.lease_ms)).min(member.gone_at.unwrap_or(Timestamp::MAX));
        self.members.insert(member.id.clone(), (member.clone(), lease_end));
    }

    pub fn members(&self, now: Timestamp) -> Vec<Member> {
        self.members.values().filter(|(_, until)| now < *until).map(|(member, _)| member.clone()).collect()
    }

    fn append(&mut self, message: Message) {
        let number = self.head.number + 1;
        self.head = Position { cursor: Cursor(self.head.cursor.0.max(message.at.millis()), number), number };
        self.log_bytes += bytes_of(&message);
        while self.log.len() >= MAX_LOG_ENTRIES || self.log_bytes > self.max_log_bytes && !self.log.is_empty() {
            self.trim();
        }
        self.log.push_back(Logged { epoch: self.epoch.clone(), position: self.head, message });
    }

    fn trim(&mut self) {
        self.log_bytes -= self.log.pop_front().map_or(0, |logged| bytes_of(&logged.message));
    }
}

fn bytes_of(message: &Message) -> usize {
    let question = message.question.as_ref().map_or(0, |question| QUESTION_BYTES.max(2 * question.to_string().len()));
    size_of::<Logged>() + question + message.revocations.iter().map(Revocation::bytes).sum::<usize>()
}

#[derive(Clone)]
struct Expiring<T> {
    /// Past this many, the one nearest to its end goes.
    most: usize,
    items: HashMap<String, (T, Timestamp)>,
    by_end: std::collections::BTreeSet<(Timestamp, String)>,
}

impl<T> Expiring<T> {
    fn of_at_most(most: usize) -> Self {
        Self { most, items: HashMap::new(), by_end: Default::default() }
    }

    fn remove(&mut self, name: &str) {
        if let Some((_, end)) = self.items.remove(name) {
            self.by_end.remove(&(end, name.to_owned()));
        }
    }

    fn get(&mut self, name: &str, now: Timestamp) -> Option<&mut T> {
        self.items.get_mut(name).filter(|(_, until)| now < *until).map(|(item, _)| item)
    }

    fn insert(&mut self, name: &str, item: T, until: Timestamp) {
        self.remove(name);
        if self.items.len() >= self.most {
            self.forget_first();
        }
        self.items.insert(name.to_owned(), (item, until));
        self.by_end.insert((until, name.to_owned()));
    }

    fn forget_expired(&mut self, now: Timestamp) {
        while self.by_end.first().is_some_and(|(until, _)| *until <= now) {
            self.forget_first();
        }
    }

    fn forget_first(&mut self) {
        if let Some((_, name)) = self.by_end.pop_first() {
            self.items.remove(&name);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_log_and_the_receipts_keep_to_their_bounds() {
        let (mut ledger, now) = (Ledger::new(1 << 30), Timestamp::default());
        ledger.max_log_bytes = usize::MAX;
        (0..MAX_LOG_ENTRIES + 5).for_each(|_| ledger.append(Message::default()));
        assert_eq!(ledger.look(now).floor, 5);

        let mut ledger = Ledger::new(20 * QUESTION_BYTES);
        for number in 0..11 {
            let question = Some((serde_json::Value::Null, Duration::from_secs(1 + number)));
            ledger.record(&Change { id: Some(number.to_string()), question, ..Change::default() }, Vec::new(), now);
        }
        assert_eq!(["0", "1", "10"].map(|id| ledger.poll(id, now).is_some()), [false, true, true]);
    }
}
