//! Gives the fleet the follow-ups that this replica has made: revocations of single credentials that have no date.

use std::collections::VecDeque;
use std::convert::Infallible;
use std::sync::Arc;

use parking_lot::Mutex;
use serde_json::json;
use tokio::sync::Notify;

use super::session::{Contact, retrying};
use super::writer::RECEIPTS_KEPT;
use super::{Fleet, Question};
use crate::revocation::Revocation;
use crate::store::{Change, Result};
use crate::text::random_id;
use crate::time::Timestamp;

const ID_PREFIX: &str = "follow-up-";
const PER_WRITE: usize = 200;

/// Those that are not yet stored. There is at most one for each credential that the replica remembers.
#[derive(Default)]
pub struct FollowUps {
    queue: Mutex<VecDeque<Arc<Change>>>,
    queued: Notify,
}

impl FollowUps {
    pub fn send(&self, changes: Vec<Arc<Change>>) {
        if !changes.is_empty() {
            self.queue.lock().extend(changes);
            self.queued.notify_one();
        }
    }

    pub fn len(&self) -> usize {
        self.queue.lock().len()
    }
}

impl Fleet {
    /// From now on receipts wait for them, so `send` what this returns.
    pub(super) fn take_follow_ups(&self, follow_ups: &mut Vec<Revocation>) -> Vec<Arc<Change>> {
        let change = |revocations: &[Revocation]| {
            let id = format!("{ID_PREFIX}{}", random_id());
            self.debts.lock().unread.insert(id.clone(), revocations.iter().map(|one| one.selector.clone()).collect());
            let (cut_by_origin, scope) = Default::default();
            let receipt = Question::Receipt { asked_at: Timestamp::now(), cut_by_origin, lookup: None, scope };
            let question = Some((json!(receipt), RECEIPTS_KEPT));
            Arc::new(Change { id: Some(id), revocations: revocations.to_vec(), question, ..Change::default() })
        };
        std::mem::take(follow_ups).chunks(PER_WRITE).map(change).collect()
    }

    pub fn send_follow_up(&self, follow_up: Revocation) {
        self.follow_ups.send(self.take_follow_ups(&mut vec![follow_up]));
    }

    /// Call it on reading the question `id`. Whoever confirms that has applied what came before it in the log.
    pub(super) fn follow_ups_after(&self, id: &str) -> Vec<String> {
        if id.starts_with(ID_PREFIX) {
            return Vec::new();
        }
        self.debts.lock().unread.keys().filter(|unread| unread.starts_with(ID_PREFIX)).cloned().collect()
    }

    pub(super) async fn write_follow_ups(&self, contact: &Contact) -> Result<Infallible> {
        loop {
            let next = self.follow_ups.queue.lock().front().cloned();
            let Some(change) = next else {
                self.follow_ups.queued.notified().await;
                continue;
            };
            retrying(self, || contact.link.write(&contact.fence, &change)).await?;
            self.follow_ups.queue.lock().pop_front();
            self.audit_revocations(&change.revocations, &json!({"id": change.id}), true);
        }
    }
}
