//! Finds out, through the store, what has become of the streams that this replica has let go.

use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use tokio::time::{sleep, timeout};

use super::{Fleet, Question};
use crate::enforcer::TicketId;
use crate::revocation::Selector;
use crate::store::{Feature, Member};
use crate::telemetry::{Throttle, Topic};
use crate::time::{MAX_TRANSIT, backoff, now};

/// A question of about 40 KB.
pub const TICKETS_PER_QUESTION: usize = 2000;
/// A member that is slower is asked again.
const ANSWER_WITHIN: Duration = Duration::from_millis(250);
const SETTLE_EVERY: Duration = Duration::from_secs(2);
const ANNOUNCE_WITHIN: Duration = Duration::from_secs(1);

fn can_hold(member: &Member) -> bool {
    member.has(Feature::Handover) && member.gone_at.is_none()
}

impl Fleet {
    /// Whether the store knows that this replica's streams may outlive it, so that no successor excuses it at once.
    pub fn has_announced_watching(&self) -> bool {
        *self.has_announced_watching.borrow()
    }

    /// The same. If the store does not know, it is told.
    pub fn is_known_to_watch(&self) -> bool {
        let is_known = self.has_announced_watching();
        if !is_known {
            self.is_watching.store(true, Ordering::Relaxed);
            self.contact.borrow().iter().for_each(|contact| contact.renew_now.notify_one());
        }
        is_known
    }

    /// Like `is_known_to_watch`, but gives the store a moment.
    pub async fn announce_watching(&self) -> bool {
        if self.is_known_to_watch() {
            return true;
        }
        let is_in_contact = self.contact.borrow().is_some();
        is_in_contact
            && timeout(ANNOUNCE_WITHIN, self.has_announced_watching.subscribe().wait_for(|&has| has)).await.is_ok()
    }

    /// Whether any other member could take a stream over.
    pub fn has_peers(&self) -> bool {
        self.state.lock().members().iter().any(|member| member.id != self.me.id && can_hold(member))
    }

    /// Asks once about each, and returns whether that settled any.
    pub async fn settle(self: &Arc<Self>, tickets: &[TicketId]) -> bool {
        let (known_before, mut has_settled_any) = (self.enforcer.next_departure(), false);
        for tickets in tickets.chunks(TICKETS_PER_QUESTION).take_while(|_| self.has_peers()) {
            let tally = self.ask(Question::Settled { tickets: tickets.to_vec() }, ANSWER_WITHIN, can_hold).await;
            for (_, answer) in &tally.answers {
                self.enforcer.settle(&answer.settled, known_before);
                has_settled_any |= !answer.settled.is_empty();
            }
        }
        has_settled_any
    }

    /// Resolves once no stream that these select is in transit from here. With `None`, no stream at all.
    pub async fn until_settled(self: &Arc<Self>, selectors: Option<&[Selector]>) {
        let (began, mut pauses) = (now(), backoff(Duration::from_millis(1), 2.0, ANSWER_WITHIN * 2));
        loop {
            let in_transit = |selector| self.enforcer.in_transit(selector, now());
            let tickets = match selectors {
                Some(selectors) => selectors.iter().map(Some).flat_map(in_transit).collect(),
                None => in_transit(None),
            };
            if tickets.is_empty() && (!self.enforcer.has_lost_track(now()) || now() >= began + MAX_TRANSIT) {
                return;
            }
            if !self.settle(&tickets).await {
                sleep(pauses.next().unwrap_or_default()).await;
            }
        }
    }

    /// So that departures take little memory, and one that never arrives is noticed.
    pub async fn keep_settling(self: &Arc<Self>) {
        static THROTTLE: Throttle = Throttle::once_a_minute();
        loop {
            sleep(SETTLE_EVERY).await;
            self.settle(&self.enforcer.in_transit(None, now())).await;
            let streams = self.enforcer.give_up_overdue(now());
            self.metrics.handovers.get_or_create(&[("step", "unaccounted")]).inc_by(streams as u64);
            if streams > 0 && THROTTLE.allows() {
                self.metrics.health.failed(Topic::Handovers, "no replica has confirmed taking some streams over");
                tracing::warn!(
                    streams,
                    "no replica has confirmed taking some streams over; unless a replica or the store has just \
                     failed, the watch may be off on their route, so run `streamcut check --envoy-admin`"
                );
            }
        }
    }
}
