//! Takes each user's turn: once a round in the whole fleet, and within this replica's share of the rate.

use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use serde_json::json;
use tokio::task::{JoinError, JoinSet};
use tokio::time::{Instant, sleep, sleep_until, timeout};

use super::doubt::Verdict;
use super::roster::{Outcome, Turn, User};
use super::{Directory, Status};
use crate::core::{NotStored, Submission};
use crate::revocation::{Action, Intent, Source};
use crate::telemetry::{Throttle, Topic};
use crate::text::short_digest;
use crate::time::Timestamp;

const CALLS_AT_ONCE: usize = 64;
/// A store that is slower is not waited for: asking twice does less harm than not asking.
pub(super) const STORE_WITHIN: Duration = Duration::from_millis(250);
/// A claim outlasts its round by this much, for a replica whose clock is behind.
const CLAIM_MARGIN: Duration = Duration::from_secs(5);
const UPKEEP_EVERY: Duration = Duration::from_secs(1);
/// Beyond twice as many users as held a stream at the last count, this many may wait who no longer do.
const IDLE_USERS: usize = 1000;
const USERS_PER_LOCK: usize = 64;

impl Directory {
    /// Returns only if a lookup has panicked.
    pub(super) async fn run(self: Arc<Self>) -> JoinError {
        tokio::select! { panic = self.take_turns() => panic, never = self.keep_up() => match never {} }
    }

    async fn take_turns(self: &Arc<Self>) -> JoinError {
        let mut running = JoinSet::new();
        loop {
            let (client, next_due) = (self.client.load_full(), self.roster.lock().next_due());
            let until_due = next_due.filter(|_| running.len() < CALLS_AT_ONCE).map(|due| due.since(Timestamp::now()));
            let ready_at = client.pace.next_turn().max(Instant::now() + until_due.unwrap_or(UPKEEP_EVERY));
            if ready_at > Instant::now() {
                tokio::select! {
                    Some(Err(panic)) = running.join_next() => return panic,
                    () = self.has_news.notified() => {},
                    () = sleep_until(ready_at.min(Instant::now() + UPKEEP_EVERY)) => {},
                }
            } else if let Some(turn) = self.next_turn() {
                client.pace.wait().await;
                running.spawn(self.clone().take(turn));
            }
            while let Some(done) = running.try_join_next() {
                if let Err(panic) = done {
                    return panic;
                }
            }
            tokio::task::coop::consume_budget().await;
        }
    }

    /// Under one lock, so that a stream which opens meanwhile either counts here or enters its user anew.
    fn next_turn(&self) -> Option<Turn> {
        let mut roster = self.roster.lock();
        let turn = roster.take_due(Timestamp::now())?;
        if !self.holds_a_stream(&turn.user) {
            roster.forget(&turn.user);
            return None;
        }
        Some(turn)
    }

    fn holds_a_stream(&self, user: &str) -> bool {
        self.client.load().settings.selectors(user).any(|(selector, _)| self.core.holds_any(&selector))
    }

    async fn take(self: Arc<Self>, Turn { user, is_repeat }: Turn) {
        let asked_at = Timestamp::now();
        let outcome = if self.claim(&user, asked_at).await || is_repeat {
            self.judge(&user).await
        } else {
            self.client.load().pace.give_back();
            Outcome::LeftToAnother
        };
        self.roster.lock().settle(&user, outcome, asked_at, Timestamp::now());
        self.has_news.notify_one();
    }

    /// Whether it is for this replica to make the user's call in this round.
    async fn claim(&self, user: &str, now: Timestamp) -> bool {
        if self.core.replicas() == 1 {
            return true;
        }
        let (round, end) = self.roster.lock().round(user, now);
        let note = self.note(format_args!("{}:{round}", &short_digest(user.as_bytes())[..20]));
        let claim = async {
            // Few at once, since revocations wait in the same line for the store.
            let _turn = self.claims.acquire().await;
            self.core.claim_note(&note, &format!("{:x}", rand::random::<u32>()), end.since(now) + CLAIM_MARGIN).await
        };
        timeout(STORE_WITHIN, claim).await != Ok(Ok(false))
    }

    async fn judge(&self, user: &User) -> Outcome {
        let mut status = self.call(user).await;
        if status.is_out() {
            match self.try_witnesses(user, &status).await {
                Verdict::Doubted => return Outcome::HeldBack,
                // The first answer may be from a fault that has just ended.
                Verdict::Sound => status = self.ask(user).await,
                Verdict::Alone | Verdict::Confirmed => {}
            }
        }
        match status {
            Status::Active => {
                self.offer_as_witness(user).await;
                Outcome::Active
            }
            Status::Disabled | Status::Gone => self.revoke(user, &status).await,
            Status::Unclear(_) | Status::Failed(_) => Outcome::Unsettled,
        }
    }

    /// Out of turn, and within the rate all the same.
    pub(super) async fn ask(&self, user: &str) -> Status {
        self.client.load_full().pace.wait().await;
        self.call(user).await
    }

    async fn call(&self, user: &str) -> Status {
        static THROTTLE: Throttle = Throttle::once_a_minute();
        let client = self.client.load_full();
        let (status, _) = client.look_up(user).await;
        self.metrics.directory_lookups.get_or_create(&[self.label(), ("outcome", status.name().into())]).inc();
        let (health, topic) = (&self.metrics.health, Topic::Directory(client.settings.name.clone()));
        match status.problem() {
            Some(problem) => health.failed(topic, &problem),
            None => health.heard(topic),
        }
        if let Some(problem) = status.problem().filter(|_| THROTTLE.allows()) {
            tracing::warn!(directory = client.settings.name, problem, "a lookup settled nothing, and cuts nobody");
        }
        self.has_known_anybody.fetch_or(matches!(status, Status::Active | Status::Disabled), Ordering::Relaxed);
        status
    }

    async fn revoke(&self, user: &str, status: &Status) -> Outcome {
        let (client, now) = (self.client.load_full(), Timestamp::now());
        let source = Source::directory(&client.settings.name);
        let intent = Intent { action: Action::Cut, source, reason: status.name().into(), at: now };
        let selectors = client.settings.selectors(user);
        let revocations = selectors.map(|(selector, issuer)| intent.against(selector, issuer.lifetimes, now)).collect();
        let source_event = json!({"types": [status.name()], "id": null});
        match self.core.submit(Submission::of_event(revocations, None, source_event)).await {
            Ok(_) | Err(NotStored::Yet { .. }) => Outcome::Revoked,
            Err(problem) => {
                tracing::error!(directory = client.settings.name, %problem, "cannot revoke a user yet");
                Outcome::Unsettled
            }
        }
    }

    async fn keep_up(&self) -> std::convert::Infallible {
        let mut counted = 0;
        loop {
            let client = self.client.load_full();
            client.pace.set_rate(client.settings.calls_per_second as f64 / self.core.replicas() as f64);
            if self.roster.lock().len() > 2 * counted + IDLE_USERS {
                counted = self.forget_the_idle().await;
            }
            counted = counted.min(self.roster.lock().len());
            self.await_confirmation().await;
            sleep(UPKEEP_EVERY).await;
        }
    }

    /// Turns do this too, but none is taken while the directory has asked for a pause. Returns how many are left.
    async fn forget_the_idle(&self) -> usize {
        let mut last = User::default();
        loop {
            tokio::task::yield_now().await;
            let mut roster = self.roster.lock();
            let users = Vec::from_iter(roster.waiting_after(&last).take(USERS_PER_LOCK).cloned());
            users.iter().filter(|user| !self.holds_a_stream(user)).for_each(|user| roster.forget(user));
            match users.last() {
                Some(user) => last = user.clone(),
                None => return roster.len(),
            }
        }
    }
}
