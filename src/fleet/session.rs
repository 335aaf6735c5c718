//! One contact with the store, from joining until it breaks: follow the log, renew the lease, and heal.

use std::convert::Infallible;
use std::sync::atomic::Ordering;
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use futures_util::TryStreamExt;
use tokio::sync::Notify;
use tokio::time::{Instant, sleep};
use tokio_util::sync::CancellationToken;

use super::healing::heal;
use super::{Fleet, answers};
use crate::store::{Error, Fence, Link, Member, Result, Store};
use crate::telemetry::Throttle;
use crate::time::{Timestamp, backoff, now};

/// How long newcomers wait on a member's word that it is writing back. Each renewal says it again.
const RESTORING_FOR: Duration = Duration::from_secs(5);

pub struct Contact {
    pub link: Box<dyn Link>,
    pub fence: Fence,
    pub renew_now: Notify,
    pub heal_now: Notify,
    /// Set once subscribing has been tried.
    pub is_listening: CancellationToken,
    /// The epoch's age when this replica joined, and when that was.
    joined: (Duration, Instant),
    /// How long after a loss of data the members that knew the store before it can be expected back.
    settling_time: Duration,
    cause_of_loss: OnceLock<Error>,
    lost: CancellationToken,
}

impl Contact {
    pub fn lose(&self, error: Error) {
        self.cause_of_loss.get_or_init(|| error);
        self.lost.cancel();
    }

    pub fn is_lost(&self) -> bool {
        self.lost.is_cancelled()
    }

    pub async fn unless_lost<T>(&self, call: impl Future<Output = Result<T>>) -> Result<T> {
        let outcome = self.lost.run_until_cancelled(call).await;
        outcome.unwrap_or_else(|| Err(self.cause_of_loss.get().expect("set before cancelling").clone()))
    }

    pub fn epoch_age(&self) -> Duration {
        self.joined.0.saturating_add(self.joined.1.elapsed())
    }

    /// A newcomer cannot tell a store that is new from one that has just lost its data and its member list.
    pub async fn settled(&self) {
        if let Some(rest) = self.settling_time.checked_sub(self.epoch_age()) {
            sleep(rest).await;
        }
    }
}

impl Fleet {
    /// Stays in contact with the store. Returns only an error that trying again cannot mend.
    pub async fn keep_current(self: &Arc<Self>, store: &dyn Store) -> Error {
        let anew = || backoff(Duration::from_millis(20), 2.0, self.settings.heartbeat() / 2);
        let mut pauses = anew();
        loop {
            let began = Instant::now();
            match session(self, store).await {
                lasting @ Error::Lasting(_) => return lasting,
                transient => self.report(transient.to_string()),
            }
            if began.elapsed() > Duration::from_secs(1) {
                pauses = anew();
            } else {
                sleep(pauses.next().unwrap_or_default()).await;
            }
        }
    }

    /// Whether this process has yet to be current for the first time.
    pub(super) fn is_newcomer(&self) -> bool {
        self.state.lock().current_at().is_none()
    }

    fn member(&self, may_owe: bool) -> Member {
        let is_restoring = may_owe && !self.is_newcomer();
        Member {
            restoring_until: if is_restoring { Timestamp::now() + RESTORING_FOR } else { Timestamp::default() },
            watching: self.is_watching.load(Ordering::Relaxed),
            ..self.me.clone()
        }
    }
}

async fn session(fleet: &Arc<Fleet>, store: &dyn Store) -> Error {
    let contact = match join(fleet, store).await {
        Ok(contact) => contact,
        Err(error) => return error,
    };
    let open_for_calls = async {
        // Until then a receipt could overlook members.
        if fleet.is_newcomer() {
            contact.settled().await;
        }
        fleet.contact.send_replace(Some(contact.clone()));
        tidy(fleet, &contact).await
    };
    let work = async {
        tokio::try_join!(
            open_for_calls,
            follow(fleet, &contact),
            renew(fleet, &contact),
            listen(fleet, &contact),
            heal(fleet, &contact),
            fleet.watch_unreadable(&contact),
            fleet.write_follow_ups(&contact),
        )
    };
    let Err(error) = contact.unless_lost(work).await;
    contact.lose(error.clone());
    fleet.contact.send_replace(None);
    fleet.metrics.store_synchronised.set(0);
    error
}

/// Registers before loading, so that whatever the snapshot lacks is written with this replica among the members.
async fn join(fleet: &Fleet, store: &dyn Store) -> Result<Arc<Contact>> {
    let (link, me) = (store.connect().await?, fleet.member(true));
    let joined = link.join(&fleet.step(|state| state.joining(me))).await?;
    if joined.members.iter().flatten().any(|member| member.is_namesake_of(&fleet.me) && member.gone_at.is_none()) {
        tracing::warn!(
            name = fleet.me.name,
            "another member has this name and processor address; give each replica its own name"
        );
    }
    let (fence, age, head) = (Fence { member: fleet.me.clone(), epoch: joined.epoch.clone() }, joined.age, joined.head);
    let continuity = fleet.step(|state| state.joined(joined))?;
    tracing::info!(epoch = fence.epoch, next = continuity.next_step(), "joined the fleet");
    fleet.debts.lock().joined(continuity, head.number);
    *fleet.problem.lock() = "it is slow to answer".into();
    Ok(Arc::new(Contact {
        link,
        fence,
        renew_now: Notify::new(),
        heal_now: Notify::new(),
        is_listening: CancellationToken::new(),
        joined: (age, Instant::now()),
        settling_time: fleet.settings.heartbeat() * 2,
        cause_of_loss: OnceLock::new(),
        lost: CancellationToken::new(),
    }))
}

async fn follow(fleet: &Arc<Fleet>, contact: &Contact) -> Result<Infallible> {
    loop {
        for logged in contact.link.follow(fleet.step(|state| state.cursor())).await? {
            let message = &logged.message;
            // As of when it was stored, so that the time to close includes the way here.
            let stored = now().checked_sub(Timestamp::now().since(message.at)).unwrap_or(now());
            let mut sweep = fleet.enforcer.apply(&message.revocations, message.id.as_deref(), stored);
            fleet.follow_ups.send(fleet.take_follow_ups(&mut sweep.follow_ups));
            message.id.as_ref().and_then(|id| fleet.debts.lock().unread.remove(id));
            answers::answer(fleet, message, sweep);
            let is_new = fleet.step(|state| state.advance(&logged))?;
            if is_new && fleet.debts.lock().logged(logged.position.number, message, &fleet.me.id) {
                contact.heal_now.notify_one();
            }
            // It may have displaced this replica, or a crashed one.
            if message.joined.is_some() {
                contact.renew_now.notify_one();
            }
        }
        // The cuts go out before the next read does.
        tokio::task::yield_now().await;
    }
}

async fn renew(fleet: &Fleet, contact: &Contact) -> Result<Infallible> {
    loop {
        renew_once(fleet, contact).await?;
        let _ = tokio::time::timeout(fleet.settings.heartbeat(), contact.renew_now.notified()).await;
    }
}

/// Returns the number of the log's last entry.
pub async fn renew_once(fleet: &Fleet, contact: &Contact) -> Result<u64> {
    let attempt = || async {
        let may_owe = fleet.metrics.store_synchronised.get() == 0;
        let fence = Fence { member: fleet.member(may_owe), epoch: contact.fence.epoch.clone() };
        Ok((now(), fence.member.watching, contact.link.renew(&fence).await?))
    };
    let (sent, is_watching, renewal) = retrying(fleet, attempt).await?;
    if is_watching && renewal.members.is_some() {
        fleet.has_announced_watching.send_replace(true);
    }
    let head = renewal.head;
    fleet.step(|state| state.renewed(sent, renewal))?;
    Ok(head)
}

/// Apart from the rest, so that an ACL without the channel ends no stream.
async fn listen(fleet: &Fleet, contact: &Contact) -> Result<Infallible> {
    loop {
        let problem = match contact.link.published().await {
            Ok(messages) => {
                fleet.metrics.store_subscription_failing.set(0);
                contact.is_listening.cancel();
                messages.map_ok(|message| fleet.queue_published(&message)).try_collect::<()>().await.err()
            }
            Err(problem) => Some(problem),
        };
        static THROTTLE: Throttle = Throttle::once_a_minute();
        if let Some(problem) = problem.filter(|_| THROTTLE.allows()) {
            tracing::error!(%problem, "messages on auth_events are missed");
        }
        fleet.metrics.store_subscription_failing.set(1);
        contact.is_listening.cancel();
        sleep(fleet.settings.heartbeat()).await;
    }
}

async fn tidy(fleet: &Fleet, contact: &Contact) -> Result<Infallible> {
    loop {
        retrying(fleet, || contact.link.tidy()).await?;
        sleep(fleet.settings.heartbeat() * 5).await;
    }
}

/// Waits out a store that refuses.
pub async fn retrying<T, F: Future<Output = Result<T>>>(fleet: &Fleet, attempt: impl Fn() -> F) -> Result<T> {
    loop {
        match attempt().await {
            Err(Error::Refused(problem)) => fleet.back_off(problem).await,
            outcome => return outcome,
        }
    }
}
