//! Turns what identity providers and other publishers send into revocations, and hands them to the fleet.

mod catalogue;
#[cfg(test)]
mod fuzz;
mod global_revocation;
mod logout;
mod poll;
mod published;
mod routes;
mod set;
mod stream;
mod subject;
mod transmitter;
mod webhook;

use std::sync::Arc;

use arc_swap::ArcSwap;
use serde_json::json;

use self::catalogue::Order;
pub use self::routes::router;
use self::subject::Subject;
pub use self::transmitter::{Settings, Transmitter, Transmitters};
pub use self::webhook::{Reading, Webhook};
use crate::core::{Core, EventMark, NotStored, Submission, Written};
use crate::keys::{JwsError, KeyError};
use crate::revocation::{Action, Claim, Intent, Revocation, Source};
use crate::telemetry::{Metrics, Throttle, Topic};
use crate::text::{clip, short_digest};
use crate::time::Timestamp;

const MAX_EVENT_BYTES: usize = 64 << 10;
const MAX_WEBHOOK_BYTES: usize = 1 << 20;
const BATCHES_AT_ONCE: usize = 8;
const MAX_LOGGED_BYTES: usize = 200;

tokio::task_local! {
    /// Of the request that is being served, for the audit log. What is polled or published has none.
    static SENDER_ADDRESS: std::net::IpAddr;
}

/// Takes what the transmitters send or are asked for, webhooks, and what is published on `auth_events`.
pub struct Receiver {
    core: Arc<Core>,
    metrics: Arc<Metrics>,
    transmitters: ArcSwap<Transmitters>,
    webhooks: ArcSwap<Vec<Webhook>>,
    batches: tokio::sync::Semaphore,
    reloaded: tokio::sync::Notify,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Accepted {
    Stored,
    Repeat,
    Ignored,
    Unmatched,
}

/// Why an event was not accepted.
#[derive(Clone, Debug, PartialEq, Eq)]
enum EventError {
    /// With its code from RFC 8935. A sender does not try again.
    Invalid(&'static str, String),
    TryAgain(String),
}

impl EventError {
    fn request(problem: impl Into<String>) -> Self {
        Self::Invalid("invalid_request", problem.into())
    }
}

impl From<JwsError> for EventError {
    fn from(error: JwsError) -> Self {
        Self::Invalid(
            if matches!(error, JwsError::Algorithm(_)) { "invalid_key" } else { "invalid_request" },
            error.to_string(),
        )
    }
}

impl From<KeyError> for EventError {
    fn from(error: KeyError) -> Self {
        match error {
            KeyError::BadSignature | KeyError::UnknownKey => Self::Invalid("invalid_key", error.to_string()),
            KeyError::HeldBack | KeyError::Unavailable => Self::TryAgain(error.to_string()),
        }
    }
}

type Outcome = Result<Accepted, EventError>;

/// What a verified message asks for.
#[derive(Debug)]
struct Demand {
    /// The event type's short name.
    event: String,
    order: Order,
    subject: Subject,
    at: Timestamp,
    reason: Option<String>,
}

impl Receiver {
    pub fn new(
        transmitters: Transmitters,
        webhooks: Vec<Webhook>,
        core: Arc<Core>,
        metrics: Arc<Metrics>,
    ) -> Arc<Self> {
        Arc::new(Self {
            core,
            metrics,
            transmitters: ArcSwap::from_pointee(transmitters),
            webhooks: ArcSwap::from_pointee(webhooks),
            batches: tokio::sync::Semaphore::new(BATCHES_AT_ONCE),
            reloaded: Default::default(),
        })
    }

    pub fn reconfigure(&self, transmitters: Transmitters, webhooks: Vec<Webhook>) {
        self.webhooks.store(Arc::new(webhooks));
        self.transmitters.store(Arc::new(transmitters));
        self.reloaded.notify_one();
    }

    /// The issuers of the transmitters, and the names of the webhooks.
    pub fn senders(&self) -> (Vec<String>, Vec<String>) {
        let transmitters = self.transmitters.load().all.iter().map(|one| one.issuer().to_owned()).collect();
        (transmitters, self.webhooks.load().iter().map(|webhook| webhook.name.clone()).collect())
    }

    /// `id` is the sender's own name for the message.
    async fn carry_out(&self, transmitter: &Transmitter, id: Option<&str>, demands: &[Demand]) -> Outcome {
        let revocations: Vec<_> = demands.iter().flat_map(|demand| self.revocations(transmitter, demand)).collect();
        if revocations.is_empty() {
            return Ok(if demands.is_empty() { Accepted::Ignored } else { Accepted::Unmatched });
        }
        let types: Vec<_> = demands.iter().map(|demand| &demand.event).collect();
        let source_event = json!({"types": types, "id": id.map(|id| clip(id, MAX_LOGGED_BYTES))});
        // Without the times, which a sender may set anew when it tries again.
        let meaning = json!([types, revocations.iter().map(|revocation| &revocation.selector).collect::<Vec<_>>()]);
        let event = id.map(|id| self.mark(transmitter.issuer(), id, &meaning));
        self.submit(Submission::of_event(revocations, event, source_event)).await
    }

    fn revocations(&self, transmitter: &Transmitter, demand: &Demand) -> Vec<Revocation> {
        static THROTTLE: Throttle = Throttle::per_second(5);
        let warn = |problem: &str, message: &str| {
            if THROTTLE.allows() {
                tracing::warn!(transmitter = transmitter.issuer(), event = demand.event, problem, "{message}");
            }
        };
        let (mut revocations, mut problems) = (Vec::new(), Vec::new());
        let source = Source::Transmitter(transmitter.issuer().into());
        let reason =
            demand.reason.as_ref().map_or(demand.event.clone(), |reason| format!("{}: {reason}", demand.event));
        for realm in transmitter.realms() {
            let targets = demand.subject.targets(&realm, demand.order.reach).map_err(|problem| problems.push(problem));
            for target in targets.unwrap_or_default() {
                let action = match demand.order.action {
                    Action::Lift if target.only_sessionless => continue,
                    _ if target.only_sessionless => Action::CutSessionless,
                    Action::Cut if target.selector.claim == Claim::Session && !demand.order.ends_session => {
                        Action::Refresh
                    }
                    action => action,
                };
                let claim = &target.selector.claim;
                if !target.only_sessionless && self.core.has_never_seen(claim) {
                    warn(
                        &format!("no token so far has had {claim}; map it under issuers.claims"),
                        "an event may match nobody",
                    );
                }
                let intent = Intent { action, source: source.clone(), reason: reason.clone(), at: demand.at };
                revocations.push(intent.against(target.selector, realm.issuer.lifetimes, Timestamp::now()));
            }
        }
        if let Some(problem) = problems.first().filter(|_| revocations.is_empty()) {
            warn(problem, "an event names nobody that tokens can be matched on");
        }
        revocations
    }

    fn mark(&self, sender: &str, id: &str, meaning: &serde_json::Value) -> EventMark {
        let id = if id.len() > MAX_LOGGED_BYTES { short_digest(id.as_bytes()) } else { id.to_owned() };
        EventMark {
            id: format!("{}:{id}", short_digest(sender.as_bytes())),
            digest: short_digest(meaning.to_string().as_bytes()),
            keep: self.core.event_retention(),
        }
    }

    async fn submit(&self, mut submission: Submission) -> Outcome {
        submission.audited["from"] = json!(SENDER_ADDRESS.try_get().ok());
        match self.core.submit(submission).await {
            Ok(Written::Repeat) => Ok(Accepted::Repeat),
            Ok(_) => Ok(Accepted::Stored),
            // The details name hosts, and are in our own log.
            Err(NotStored::Yet { .. }) => Err(EventError::TryAgain("the store is not usable".into())),
            Err(over_limit) => Err(EventError::TryAgain(over_limit.to_string())),
        }
    }

    /// `sender` is from the configuration or a fixed word, never what a request claims.
    fn count(&self, sender: &str, outcome: &Outcome) {
        static THROTTLE: Throttle = Throttle::per_second(5);
        let (name, problem) = match outcome {
            Ok(Accepted::Stored) => ("stored", None),
            Ok(Accepted::Repeat) => ("repeat", None),
            Ok(Accepted::Ignored) => ("ignored", None),
            Ok(Accepted::Unmatched) => ("unmatched", None),
            Err(EventError::Invalid(_, problem)) => ("invalid", Some(problem)),
            Err(EventError::TryAgain(problem)) => ("retry", Some(problem)),
        };
        let (metrics, label) = (&self.metrics, ("sender", Metrics::label(sender)));
        metrics.events.get_or_create(&[label.clone(), ("outcome", name.into())]).inc();
        let topic = || Topic::Sender(sender.to_owned());
        problem.map_or_else(|| metrics.health.heard(topic()), |problem| metrics.health.failed(topic(), problem));
        if *outcome == Ok(Accepted::Unmatched) {
            metrics.health.failed(topic(), "it names nobody that credentials can be matched on");
        }
        match problem {
            None => {
                metrics.transmitter_heard.get_or_create(&[label]).set((Timestamp::now().millis() / 1000) as i64);
            }
            Some(problem) if THROTTLE.allows() => {
                tracing::warn!(sender, outcome = name, problem, "did not accept an event")
            }
            Some(_) => {}
        }
    }
}
