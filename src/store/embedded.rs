//! The store of a single replica: records and receipts in a file, and the rest in memory.

use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use parking_lot::Mutex;
use tokio::sync::Notify;

use super::file::{File, Merged};
use super::ledger::Ledger;
use super::*;
use crate::text::random_id;
use crate::time::Timestamp;

#[derive(Clone)]
pub struct Embedded(Arc<Shared>);

struct Shared {
    file: Mutex<File>,
    ledger: Mutex<Ledger>,
    /// As the file has it.
    is_watching: AtomicBool,
    appended: Notify,
    log_age: Duration,
}

impl Embedded {
    pub fn open(path: &Path, log_age: Duration, max_bytes: usize) -> Result<Self> {
        let (mut file, mut ledger) = (File::open(path)?, Ledger::new(max_bytes));
        let is_watching = file.is_watching()?;
        if is_watching {
            let (id, name) = (random_id(), "this replica's last run".into());
            let last_run =
                Member { id, name, enforcing: true, lease_ms: u64::MAX, watching: true, ..Member::default() };
            ledger.wait_out(last_run, Timestamp::now());
        }
        let (file, ledger, is_watching) = (file.into(), ledger.into(), is_watching.into());
        Ok(Self(Arc::new(Shared { file, ledger, is_watching, appended: Notify::new(), log_age })))
    }

    /// Members are kept in memory, so this is all that the next run learns of them.
    async fn note_watchers(&self) -> Result<()> {
        let is_watching = self.0.ledger.lock().members(Timestamp::now()).iter().any(|member| member.watching);
        if is_watching != self.0.is_watching.load(Ordering::Relaxed) {
            self.on_disk(move |file| file.set_watching(is_watching)).await?;
            self.0.is_watching.store(is_watching, Ordering::Relaxed);
        }
        Ok(())
    }

    async fn on_disk<T: Send + 'static>(
        &self,
        work: impl FnOnce(&mut File) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        let shared = self.0.clone();
        let done = tokio::task::spawn_blocking(move || work(&mut shared.file.lock())).await;
        done.map_err(|error| Error::Lost(error.to_string()))?
    }
}

impl Shared {
    fn append<T>(&self, step: impl FnOnce(&mut Ledger, Timestamp) -> T) -> T {
        let done = step(&mut self.ledger.lock(), Timestamp::now());
        self.appended.notify_waiters();
        done
    }
}

#[async_trait]
impl Store for Embedded {
    async fn connect(&self) -> Result<Box<dyn Link>> {
        Ok(Box::new(self.clone()))
    }
}

#[async_trait]
impl Link for Embedded {
    async fn join(&self, joining: &Joining) -> Result<Joined> {
        // No other replica could have records that the file has lost.
        Ok(Joined { age: Duration::MAX, ..self.0.append(|ledger, now| ledger.join(joining, now)) })
    }

    async fn renew(&self, fence: &Fence) -> Result<Renewal> {
        let renewal = self.0.ledger.lock().renew(fence, Timestamp::now())?;
        // A full disk ends no stream: the renewal counts, and says that nothing was written.
        Ok(if self.note_watchers().await.is_ok() { renewal } else { Renewal { members: None, ..renewal } })
    }

    async fn leave(&self, fence: &Fence) -> Result<()> {
        self.0.append(|ledger, now| ledger.leave(fence, now));
        self.note_watchers().await
    }

    async fn snapshot(&self, from: Option<String>, size: usize) -> Result<Page> {
        let (records, next) = self.on_disk(move |file| file.page(from.as_deref(), size)).await?;
        Ok(Page { records, next, ..Page::default() })
    }

    /// A file with a record that cannot be read does not load at all.
    async fn reread(&self, _: &[Vec<u8>]) -> Result<Page> {
        Ok(Page::default())
    }

    async fn write(&self, fence: &Fence, change: &Change) -> Result<Written> {
        self.0.ledger.lock().seated(fence, Timestamp::now())?;
        let (shared, change) = (self.0.clone(), change.clone());
        let members = shared.ledger.lock().members(Timestamp::now());
        // Logged from the same thread, so that a caller who gives up cannot leave a record stored and not logged.
        let write = move |file: &mut File| match file.merge(&change, &members, Timestamp::now())? {
            Merged::Repeat => Ok(Written::Repeat),
            Merged::Records { records, changed } => {
                if changed || change.is_news() {
                    shared.append(|ledger, now| ledger.record(&change, records, now));
                }
                Ok(Written::Stored)
            }
        };
        self.on_disk(write).await
    }

    async fn follow(&self, cursor: Cursor) -> Result<Vec<Logged>> {
        let appended = self.0.appended.notified();
        if self.0.ledger.lock().after(cursor).is_empty() {
            let _ = tokio::time::timeout(Duration::from_secs(1), appended).await;
        }
        Ok(self.0.ledger.lock().after(cursor))
    }

    async fn published(&self) -> Result<BoxStream<'static, Result<Vec<u8>>>> {
        Ok(Box::pin(futures_util::stream::pending()))
    }

    async fn answer(&self, question: &str, member: &str, answer: &str, lane: Lane) -> Result<()> {
        if lane == Lane::Urgent {
            let (question, member, answer) = (question.to_owned(), member.to_owned(), answer.to_owned());
            // On a full disk the receipt is true all the same, and after a restart lacks only its counts.
            let _ = self.on_disk(move |file| file.confirm(&question, &member, &answer)).await;
        }
        self.0.ledger.lock().answer(question, member, answer, Timestamp::now());
        Ok(())
    }

    async fn poll(&self, question: &str, _: Lane) -> Result<Option<Poll>> {
        if let Some(poll) = self.0.ledger.lock().poll(question, Timestamp::now()) {
            return Ok(Some(poll));
        }
        let (id, members) = (question.to_owned(), self.0.ledger.lock().members(Timestamp::now()));
        let kept = self.on_disk(move |file| file.receipt(&id, Timestamp::now())).await?;
        // An earlier run is excused only once its streams can no longer be in transit.
        let present = members.iter().all(|member| member.gone_at.is_none()).then_some(members);
        Ok(kept.map(|poll| Poll { present, ..poll }))
    }

    async fn close(&self, question: &str) -> Result<()> {
        self.0.ledger.lock().close(question);
        Ok(())
    }

    async fn has_handled(&self, event: &EventMark) -> Result<bool> {
        let event = event.clone();
        self.on_disk(move |file| file.has_handled(&event, Timestamp::now())).await
    }

    async fn claim_note(&self, name: &str, text: &str, keep: Duration) -> Result<bool> {
        Ok(self.0.ledger.lock().claim_note(name, text, keep, Timestamp::now()))
    }

    async fn note(&self, name: &str) -> Result<Option<String>> {
        Ok(self.0.ledger.lock().note(name, Timestamp::now()))
    }

    async fn tidy(&self) -> Result<()> {
        self.0.ledger.lock().tidy(self.0.log_age, Timestamp::now());
        self.on_disk(|file| file.remove_expired(Timestamp::now())).await
    }
}
