//! Keeps records, the log and the member list: in Redis, or in an embedded file.

mod embedded;
mod file;
#[cfg(test)]
mod fuzz;
mod ledger;
mod redis;
#[cfg(test)]
mod tests;
mod types;

use std::path::PathBuf;
use std::time::Duration;

use async_trait::async_trait;
use futures_util::stream::BoxStream;

#[cfg(test)]
pub use self::ledger::Ledger;
pub use self::types::*;
use crate::memory::Budget;
use crate::settings::Section;

/// The version of the stored data. Raise it, and migrate, when an older release would misread what is written.
const FORMAT: u64 = 1;
/// The log serves replicas that are in contact. One that falls further behind loads a snapshot.
const MAX_LOG_AGE: Duration = Duration::from_secs(600);
const MAX_LOG_ENTRIES: usize = 100_000;
const MAX_LOG_BYTES: usize = 32 << 20;
/// How many records or log entries one call returns.
pub const PAGE: usize = 1000;

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Error {
    /// The link is of no more use, and anything may have been missed. Connect again.
    #[error("{0}")]
    Lost(String),
    /// The link is sound, but the store refuses this call for now.
    #[error("{0}")]
    Refused(String),
    /// Trying again cannot help.
    #[error("{0}")]
    Lasting(String),
}

impl Error {
    fn newer_format(place: impl std::fmt::Display, found: impl std::fmt::Display) -> Self {
        Self::Lasting(format!(
            "{place} holds data of format {found}, and this streamcut reads format {FORMAT}; upgrade it"
        ))
    }

    fn other_epoch() -> Self {
        Self::Lost("the store has a new epoch: it was flushed, restarted or replaced".into())
    }

    fn not_a_member() -> Self {
        Self::Lost("this replica is no longer a member: its lease ran out, or a namesake took its place".into())
    }
}

pub type Result<T> = std::result::Result<T, Error>;

#[derive(Clone, Debug)]
pub struct Settings {
    redis: Option<redis::Settings>,
    path: PathBuf,
    pub min_retention: Duration,
    pub accept_published: bool,
}

impl Settings {
    pub fn read(section: &mut Section) -> Self {
        Self {
            redis: redis::Settings::read(section),
            path: section.text("path").unwrap_or("streamcut.db".into()).into(),
            min_retention: section.duration("min_retention").unwrap_or(Duration::from_secs(86_400)),
            accept_published: section.flag("accept_published").unwrap_or(true),
        }
    }

    fn log_age(&self) -> Duration {
        self.min_retention.clamp(Duration::from_secs(1), MAX_LOG_AGE)
    }

    /// Opens the embedded file at once, so that its faults show before a port is bound. Redis is not yet called.
    pub fn open(&self, budget: Budget) -> Result<Box<dyn Store>> {
        Ok(match &self.redis {
            Some(redis) => Box::new(redis::Redis::new(redis.clone(), self.log_age(), self.accept_published)),
            None => Box::new(embedded::Embedded::open(&self.path, self.log_age(), budget.store())?),
        })
    }

    pub fn kind(&self) -> &'static str {
        if self.redis.is_some() { "redis" } else { "embedded" }
    }

    /// Tries the store without changing it. Returns what was found, and warnings.
    pub async fn probe(&self) -> Result<(String, Vec<String>)> {
        match &self.redis {
            Some(redis) => redis::Redis::new(redis.clone(), self.log_age(), self.accept_published).probe().await,
            None => Ok((file::probe(&self.path)?, Vec::new())),
        }
    }
}

#[async_trait]
pub trait Store: Send + Sync {
    async fn connect(&self) -> Result<Box<dyn Link>>;
}

/// One unbroken contact with one server. It never reconnects by itself, so that nothing is missed in silence.
#[async_trait]
pub trait Link: Send + Sync {
    async fn join(&self, joining: &Joining) -> Result<Joined>;

    async fn renew(&self, fence: &Fence) -> Result<Renewal>;

    async fn leave(&self, fence: &Fence) -> Result<()>;

    /// A page of records, from about `size` keys. One may come twice.
    async fn snapshot(&self, from: Option<String>, size: usize) -> Result<Page>;

    /// Reads keys again that a page gave as unreadable.
    async fn reread(&self, keys: &[Vec<u8>]) -> Result<Page>;

    /// Merges, logs, announces and marks, in one step.
    async fn write(&self, fence: &Fence, change: &Change) -> Result<Written>;

    /// The log entries after `cursor`. Waits up to a second for the first.
    async fn follow(&self, cursor: Cursor) -> Result<Vec<Logged>>;

    /// Subscribes to `auth_events`.
    async fn published(&self) -> Result<BoxStream<'static, Result<Vec<u8>>>>;

    /// A member's first answer stands.
    async fn answer(&self, question: &str, member: &str, answer: &str, lane: Lane) -> Result<()>;

    async fn poll(&self, question: &str, lane: Lane) -> Result<Option<Poll>>;

    /// Removes a question whose answers have been read.
    async fn close(&self, question: &str) -> Result<()>;

    async fn has_handled(&self, event: &EventMark) -> Result<bool>;

    /// Keeps a short text for a while, unless the note already says something else. Returns whether it did.
    async fn claim_note(&self, name: &str, text: &str, keep: Duration) -> Result<bool>;

    async fn note(&self, name: &str) -> Result<Option<String>>;

    /// Removes what has expired.
    async fn tidy(&self) -> Result<()>;
}
