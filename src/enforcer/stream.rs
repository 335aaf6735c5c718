//! A held stream, and how it learns that it is cut.

use std::sync::{Arc, OnceLock};
use std::task::{Context, Poll};
use std::time::Instant;

use futures_util::task::AtomicWaker;
use parking_lot::Mutex;
use tokio::sync::oneshot;

use super::{Enforcer, TicketId};
use crate::revocation::{Entry, Places, Principal, Record, Selector, Source};
use crate::time::Timestamp;

/// Every reason for which streamcut ends a stream.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Cause {
    Revoked,
    /// Its authority no longer vouches for its credential.
    Inactive,
    Expired,
    Stale,
    Shutdown,
    /// The channel broke, or its task died.
    Lost,
    IssuerRemoved,
    Canary,
}

impl Cause {
    pub const ALL: [Self; 8] = [
        Self::Revoked,
        Self::Inactive,
        Self::Expired,
        Self::Stale,
        Self::Shutdown,
        Self::Lost,
        Self::IssuerRemoved,
        Self::Canary,
    ];

    pub fn name(self) -> &'static str {
        match self {
            Self::Revoked => "revoked",
            Self::Inactive => "inactive",
            Self::Expired => "expired",
            Self::Stale => "stale",
            Self::Shutdown => "shutdown",
            Self::Lost => "lost",
            Self::IssuerRemoved => "issuer_removed",
            Self::Canary => "canary",
        }
    }
}

#[derive(Debug)]
pub struct Cut {
    pub cause: Cause,
    pub at: Instant,
    pub revoked: Option<RevokedBy>,
    /// Nothing is wrong with the stream, so one with a ticket is handed over instead.
    pub may_move: bool,
}

#[derive(Debug)]
pub struct RevokedBy {
    /// Unknown for an entry of the first release that came with a snapshot.
    pub id: Option<String>,
    pub selector: Selector,
    pub source: Source,
    pub reason: String,
}

impl Cut {
    pub fn new(cause: Cause, at: Instant) -> Arc<Self> {
        Arc::new(Self { cause, at, revoked: None, may_move: false })
    }

    /// For a cause that lies with this replica alone.
    pub fn for_replica(cause: Cause, at: Instant) -> Arc<Self> {
        Arc::new(Self { cause, at, revoked: None, may_move: true })
    }

    pub(super) fn revoked(selector: &Selector, entry: &Entry, id: Option<&str>, at: Instant) -> Arc<Self> {
        let by = RevokedBy {
            id: entry.id.map(|id| id.to_string()).or(id.map(str::to_owned)),
            selector: selector.clone(),
            source: entry.source.clone(),
            reason: entry.reason.clone(),
        };
        Arc::new(Self { cause: Cause::Revoked, at, revoked: Some(by), may_move: false })
    }
}

/// What is known of a stream when it opens.
#[derive(Clone, Debug)]
pub struct Opening {
    /// One for each credential that the request had. Revoking any of them ends the stream.
    pub principals: Box<[Arc<Principal>]>,
    pub places: Arc<Places>,
    /// What others keep for as long as the stream is held.
    pub bytes_beside: usize,
    pub host: Box<str>,
    /// Without the query string, which may hold a token.
    pub path: Box<str>,
    pub at: Timestamp,
    /// These two are as Envoy gives them.
    pub client_address: Option<Box<str>>,
    pub request_id: Option<Box<str>>,
    /// The mark by which `streamcut check --canary` finds its own stream.
    pub canary: Option<Box<str>>,
    /// With one, the stream outlives its `Hold`.
    pub ticket: Option<TicketId>,
}

impl Opening {
    /// About what it takes in memory, or in a listing.
    pub fn bytes(&self) -> usize {
        let principals: usize = self.principals.iter().map(|principal| principal.bytes()).sum();
        let others =
            [&self.canary, &self.client_address, &self.request_id].into_iter().flatten().map(|text| text.len());
        principals + self.host.len() + self.path.len() + others.sum::<usize>()
    }

    pub fn is_selected_by(&self, selector: &Selector) -> bool {
        self.principals.iter().any(|principal| selector.selects(principal))
    }

    /// Each principal that `record` covers under `selector`, with the entry that does.
    pub(super) fn covered_by<'a>(
        &'a self,
        selector: &'a Selector,
        record: &'a Record,
    ) -> impl Iterator<Item = (&'a Principal, &'a Entry)> {
        let selected = self.principals.iter().filter(|principal| selector.selects(principal));
        selected.filter_map(|principal| Some((&**principal, record.covering(principal, self.at)?)))
    }
}

pub struct Stream {
    pub id: u64,
    pub opening: Opening,
    cut: OnceLock<Arc<Cut>>,
    waker: AtomicWaker,
    /// `None` once it is closed: a sweep may still have it in hand.
    closers: Mutex<Option<Vec<Arc<oneshot::Sender<()>>>>>,
}

impl Stream {
    pub(super) fn new(id: u64, opening: Opening) -> Self {
        Self { id, opening, cut: OnceLock::new(), waker: AtomicWaker::new(), closers: Mutex::new(Some(Vec::new())) }
    }

    /// False if the stream was cut before: the first cause stands.
    pub fn cut(&self, cut: &Arc<Cut>) -> bool {
        let first = self.cut.set(cut.clone()).is_ok();
        if first {
            self.waker.wake();
        }
        first
    }

    pub fn cause(&self) -> Option<Cause> {
        self.cut.get().map(|cut| cut.cause)
    }

    pub fn is_cut(&self) -> bool {
        self.cut.get().is_some()
    }

    pub(super) fn keep_until_closed(&self, closer: Arc<oneshot::Sender<()>>) {
        if let Some(closers) = &mut *self.closers.lock() {
            closers.retain(|waiting| !waiting.is_closed());
            closers.push(closer);
        }
    }
}

/// A stream's place in the index. Drop it when Envoy has closed the channel, and no sooner.
pub struct Hold {
    enforcer: Arc<Enforcer>,
    stream: Arc<Stream>,
    has_ended: bool,
}

impl Hold {
    pub(super) fn new(enforcer: Arc<Enforcer>, stream: Arc<Stream>) -> Self {
        Self { enforcer, stream, has_ended: false }
    }

    /// Envoy has ended the stream. Without this, one with a ticket counts as in transit once this is dropped.
    pub fn mark_ended(&mut self) {
        self.has_ended = true;
    }

    pub fn stream(&self) -> &Stream {
        &self.stream
    }

    pub fn cut(&self) -> Option<&Cut> {
        self.stream.cut.get().map(|cut| &**cut)
    }

    pub fn poll_cut(&self, cx: &mut Context<'_>) -> Poll<&Cut> {
        // Register, then check, so that a cut in between is not missed.
        self.stream.waker.register(cx.waker());
        self.cut().map_or(Poll::Pending, Poll::Ready)
    }
}

impl Drop for Hold {
    fn drop(&mut self) {
        self.enforcer.release(&self.stream, self.has_ended);
        self.stream.closers.lock().take();
    }
}
