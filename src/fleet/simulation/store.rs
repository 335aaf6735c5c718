//! A store in memory, behind a network that delays every call and loses some.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::time::Duration;

use async_trait::async_trait;
use futures_util::stream::BoxStream;
use parking_lot::Mutex;
use rand::Rng;
use rand::rngs::StdRng;
use tokio::sync::Notify;
use tokio::time::sleep;

use crate::revocation::{Revocation, Selector};
use crate::store::*;
use crate::time::Timestamp;

const RECORDS_PER_PAGE: usize = 4;

#[derive(Clone)]
pub struct Data {
    pub ledger: Ledger,
    pub records: BTreeMap<Selector, Revocation>,
}

impl Data {
    pub fn empty() -> Self {
        Self { ledger: Ledger::new(1 << 20), records: BTreeMap::new() }
    }
}

pub struct Server {
    pub data: Mutex<Data>,
    pub random: Mutex<StdRng>,
    pub is_disk_full: AtomicBool,
    pub unlogged_writes: AtomicU64,
    pub appended: Notify,
}

/// One process's way to the server.
pub struct Wire {
    pub server: Arc<Server>,
    pub is_down: AtomicBool,
    /// Raising it breaks the links that exist.
    pub generation: AtomicU64,
}

struct WiredLink(Arc<Wire>, u64);

#[async_trait]
impl Store for Arc<Wire> {
    async fn connect(&self) -> Result<Box<dyn Link>> {
        Ok(Box::new(WiredLink(self.clone(), self.generation.load(Ordering::Relaxed))))
    }
}

impl WiredLink {
    async fn travel(&self) -> Result<()> {
        let Self(wire, generation) = self;
        let millis = wire.server.random.lock().random_range(0..8_u64).pow(3);
        sleep(Duration::from_millis(millis / 4)).await;
        let is_sound = !wire.is_down.load(Ordering::Relaxed) && wire.generation.load(Ordering::Relaxed) == *generation;
        is_sound.then_some(()).ok_or(Error::Lost("the link broke".into()))
    }

    /// The link may break before the call, or between it and its reply.
    async fn read<T>(&self, call: impl FnOnce(&mut Data, Timestamp) -> Result<T>) -> Result<T> {
        self.travel().await?;
        let reply = call(&mut self.0.server.data.lock(), Timestamp::now());
        self.travel().await.and(reply)
    }

    async fn change<T>(&self, call: impl FnOnce(&mut Data, Timestamp) -> Result<T>) -> Result<T> {
        let unless_full = |data: &mut Data, now| {
            self.0.server.appended.notify_waiters();
            if self.is_disk_full() { Err(Error::Refused("the disk is full".into())) } else { call(data, now) }
        };
        self.read(unless_full).await
    }

    fn is_disk_full(&self) -> bool {
        self.0.server.is_disk_full.load(Ordering::Relaxed)
    }
}

#[async_trait]
impl Link for WiredLink {
    async fn join(&self, joining: &Joining) -> Result<Joined> {
        self.read(|Data { ledger, .. }, now| {
            Ok(if self.is_disk_full() { ledger.look(now) } else { ledger.join(joining, now) })
        })
        .await
    }

    async fn renew(&self, fence: &Fence) -> Result<Renewal> {
        self.read(|Data { ledger, .. }, now| match ledger.look(now) {
            Joined { epoch, head, floor, .. } if self.is_disk_full() && epoch == fence.epoch => {
                Ok(Renewal { head: head.number, floor, members: None })
            }
            _ => ledger.renew(fence, now),
        })
        .await
    }

    async fn leave(&self, fence: &Fence) -> Result<()> {
        self.change(|data, now| {
            data.ledger.leave(fence, now);
            Ok(())
        })
        .await
    }

    async fn snapshot(&self, from: Option<String>, _: usize) -> Result<Page> {
        self.read(|data, _| {
            let mut rest = data.records.values().filter(|one| Some(&one.selector.value) >= from.as_ref());
            let records = rest.by_ref().take(RECORDS_PER_PAGE).cloned().collect();
            Ok(Page { records, next: rest.next().map(|one| one.selector.value.clone()), ..Page::default() })
        })
        .await
    }

    async fn reread(&self, _: &[Vec<u8>]) -> Result<Page> {
        Ok(Page::default())
    }

    async fn write(&self, fence: &Fence, change: &Change) -> Result<Written> {
        self.change(|Data { ledger, records }, now| {
            ledger.seated(fence, now)?;
            let merge = |incoming: &Revocation| {
                let mut merged = incoming.clone();
                records.get(&merged.selector).inspect(|known| merged.record.merge(&known.record));
                let known = records.insert(merged.selector.clone(), merged.clone());
                (known.as_ref() != Some(&merged) || change.is_news()).then_some(merged)
            };
            let logged: Vec<_> = change.revocations.iter().filter_map(merge).collect();
            if !logged.is_empty() || change.is_news() {
                ledger.record(change, logged, now);
            }
            self.0.server.unlogged_writes.fetch_add(change.is_unlogged().into(), Ordering::Relaxed);
            Ok(Written::Stored)
        })
        .await
    }

    async fn follow(&self, cursor: Cursor) -> Result<Vec<Logged>> {
        let appended = self.0.server.appended.notified();
        if self.0.server.data.lock().ledger.after(cursor).is_empty() {
            let _ = tokio::time::timeout(Duration::from_secs(1), appended).await;
        }
        self.read(|data, _| Ok(data.ledger.after(cursor).into_iter().take(3).collect())).await
    }

    async fn published(&self) -> Result<BoxStream<'static, Result<Vec<u8>>>> {
        Ok(Box::pin(futures_util::stream::pending()))
    }

    async fn answer(&self, question: &str, member: &str, answer: &str, _: Lane) -> Result<()> {
        self.change(|data, now| {
            data.ledger.answer(question, member, answer, now);
            Ok(())
        })
        .await
    }

    async fn poll(&self, question: &str, _: Lane) -> Result<Option<Poll>> {
        self.read(|data, now| Ok(data.ledger.poll(question, now))).await
    }

    async fn close(&self, _: &str) -> Result<()> {
        Ok(())
    }

    async fn has_handled(&self, _: &EventMark) -> Result<bool> {
        Ok(false)
    }

    async fn claim_note(&self, name: &str, text: &str, keep: Duration) -> Result<bool> {
        self.change(|data, now| Ok(data.ledger.claim_note(name, text, keep, now))).await
    }

    async fn note(&self, name: &str) -> Result<Option<String>> {
        self.read(|data, now| Ok(data.ledger.note(name, now))).await
    }

    /// The world trims the log itself, at times of its own choosing.
    async fn tidy(&self) -> Result<()> {
        Ok(())
    }
}
