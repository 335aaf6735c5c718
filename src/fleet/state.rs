//! What a replica knows of its place in the fleet. No I/O; the clock is passed in. It mirrors the model in `tla/`.

use std::time::{Duration, Instant};

use crate::enforcer::Trust;
use crate::store::{Cursor, Joined, Joining, Logged, Member, Position, Renewal};

/// Something may have been missed: join again, and merge in both directions.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("the log has a gap, or a new epoch")]
pub struct Gap;

#[derive(Clone)]
pub struct State {
    me: Member,
    max_staleness: Duration,
    cuts_when_stale: bool,
    epoch: Option<String>,
    members: Vec<Member>,
    /// How far the log has been read. After a reconnect it is behind `applied`, until missed questions are answered.
    cursor: Option<Cursor>,
    /// Everything up to here is applied, or is in the snapshot.
    applied: Position,
    head: u64,
    loaded: bool,
    /// The oldest and the newest renewal that do not count yet: the head that each returned, and when it was sent.
    awaited: Vec<(u64, Instant)>,
    /// When the last renewal that counted was sent.
    current_at: Option<Instant>,
}

impl State {
    pub fn new(me: Member, max_staleness: Duration, cuts_when_stale: bool) -> Self {
        Self {
            me,
            max_staleness,
            cuts_when_stale,
            epoch: None,
            members: Vec::new(),
            cursor: None,
            applied: Position::default(),
            head: 0,
            loaded: false,
            awaited: Vec::new(),
            current_at: None,
        }
    }

    pub fn joining(&self) -> Joining {
        Joining { member: self.me.clone(), known_epoch: self.epoch.clone(), known_members: self.members.clone() }
    }

    pub fn joined(&mut self, Joined { epoch, head, members }: Joined) {
        self.cursor = Some(self.cursor.map_or(head.cursor, |cursor| cursor.min(head.cursor)));
        (self.epoch, self.members) = (Some(epoch), members);
        (self.applied, self.head) = (head, head.number);
        self.loaded = false;
        self.awaited.clear();
    }

    pub fn cursor(&self) -> Cursor {
        self.cursor.unwrap_or_default()
    }

    /// The whole snapshot has been applied.
    pub fn loaded(&mut self) {
        self.loaded = true;
        self.count_renewals();
    }

    /// A log entry has been applied.
    pub fn advance(&mut self, Logged { epoch, position, message }: &Logged) -> Result<(), Gap> {
        self.cursor = Some(position.cursor);
        if position.cursor <= self.applied.cursor {
            return Ok(());
        }
        if self.epoch.as_ref() != Some(epoch) || position.number != self.applied.number + 1 {
            return Err(Gap);
        }
        self.applied = *position;
        self.members.retain(|member| Some(&member.id) != message.left.as_ref());
        if let Some(newcomer) = &message.joined {
            self.members.retain(|member| member.id != newcomer.id);
            self.members.push(newcomer.clone());
        }
        self.count_renewals();
        Ok(())
    }

    pub fn renewed(&mut self, sent: Instant, Renewal { head, floor, members }: Renewal) -> Result<(), Gap> {
        if floor > self.applied.number {
            return Err(Gap);
        }
        // An answer that the log has overtaken may lack a newcomer.
        if head >= self.applied.number {
            self.members = members;
        }
        self.head = head;
        self.awaited.truncate(1);
        self.awaited.push((head, sent));
        self.count_renewals();
        Ok(())
    }

    fn count_renewals(&mut self) {
        let counted = self.awaited.extract_if(.., |&mut (head, _)| self.loaded && head <= self.applied.number);
        self.current_at = self.current_at.max(counted.map(|(_, sent)| sent).max());
    }

    /// `None` before the first load.
    pub fn stale_at(&self) -> Option<Instant> {
        self.current_at.map(|sent| sent + self.max_staleness)
    }

    pub fn trust(&self) -> Trust {
        match self.stale_at() {
            None => Trust::NotLoaded,
            Some(deadline) if self.cuts_when_stale => Trust::Until(deadline),
            Some(_) => Trust::Always,
        }
    }

    pub fn current_at(&self) -> Option<Instant> {
        self.current_at
    }

    pub fn lag(&self) -> u64 {
        self.head.saturating_sub(self.applied.number)
    }

    pub fn members(&self) -> &[Member] {
        &self.members
    }
}
