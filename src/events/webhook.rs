//! Turns any authenticated JSON hook into revocations, by the rules of one `[[webhooks]]` table.

mod authentication;
mod rules;

use futures_util::future::join_all;
use serde_json::json;

pub use self::rules::{Reading, Webhook};
use super::{Accepted, EventError, MAX_LOGGED_BYTES, Outcome, Receiver};
use crate::core::Submission;
use crate::revocation::{Intent, Source};
use crate::telemetry::Throttle;
use crate::text::clip;
use crate::time::Timestamp;

impl Receiver {
    /// Counts each event. `Ok` means that all are stored; `delivery` is the sender's name for the whole body.
    pub(super) async fn receive_webhook(
        &self,
        webhook: &Webhook,
        readings: Vec<Reading>,
        delivery: Option<&str>,
    ) -> Result<(), EventError> {
        let each = readings.into_iter().enumerate().map(async |(place, mut reading)| {
            reading.id = reading.id.or(delivery.map(|delivery| format!("{delivery}/{place}")));
            let outcome = self.carry_out_reading(webhook, reading).await;
            self.count(&webhook.sender(), &outcome);
            outcome
        });
        join_all(each).await.into_iter().try_for_each(|outcome| outcome.map(drop))
    }

    async fn carry_out_reading(&self, webhook: &Webhook, reading: Reading) -> Outcome {
        static THROTTLE: Throttle = Throttle::per_second(5);
        if let Some(problem) = reading.problem.as_ref().filter(|_| THROTTLE.allows()) {
            tracing::warn!(webhook = webhook.name, rule = reading.rule, problem, "an event is not as its rule expects");
        }
        let Some(action) = reading.action else { return Ok(Accepted::Ignored) };
        if reading.targets.is_empty() {
            return Ok(Accepted::Unmatched);
        }
        let unseen =
            reading.targets.iter().map(|(selector, _)| &selector.claim).find(|claim| self.core.has_never_seen(claim));
        if let Some(claim) = unseen.filter(|_| THROTTLE.allows()) {
            let problem = format!("no token so far has had {claim}; map it under issuers.claims");
            tracing::warn!(webhook = webhook.name, rule = reading.rule, problem, "an event may match nobody");
        }
        let intent = Intent { action, source: Source::webhook(&webhook.name), reason: reading.reason, at: reading.at };
        let meaning = json!([reading.rule, Vec::from_iter(reading.targets.iter().map(|(selector, _)| selector))]);
        // A repeat must be known for one, or it would be audited again, and might get a later time.
        let name = reading.id.clone().or(reading.stated_time.map(|time| format!("{meaning} {time}")));
        let event = name.map(|name| self.mark(&webhook.sender(), &name, &json!([meaning, reading.stated_time])));
        let id = reading.id.as_deref().map(|id| clip(id, MAX_LOGGED_BYTES));
        let source_event = json!({"types": [intent.reason], "id": id});
        let revocations = reading
            .targets
            .into_iter()
            .map(|(selector, lifetimes)| intent.against(selector, lifetimes, Timestamp::now()));
        self.submit(Submission::of_event(revocations.collect(), event, source_event)).await
    }
}
