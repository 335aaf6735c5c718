//! Whether a managed stream delivers: its status, verification events, and the metric that shows the outcome.

use std::convert::Infallible;
use std::time::Duration;

use http::{Method, StatusCode};
use serde_json::{Value, json};
use tokio::time::{Instant, sleep};
use url::Url;

use super::{Session, note};
use crate::events::{EventError, MAX_LOGGED_BYTES, Receiver, Transmitter};
use crate::keys::Claims;
use crate::telemetry::{Metrics, Topic};
use crate::text::{clip, random_id};

const STATES_KEPT: Duration = Duration::from_secs(86_400);
const RETRY_AFTER: Duration = Duration::from_secs(6);
const VERIFICATION_TIMEOUT: Duration = Duration::from_secs(60);

pub const HEALTHY: &str = "healthy";
const PAUSED: &str = "paused";
const QUIET: &str = "quiet";
pub const FAILING: &str = "failing";

impl Session<'_> {
    /// Reads the stream's status, and has a verification event sent, from time to time.
    pub(super) async fn watch(&self, metadata: &Value, stream: &Value) -> Result<Infallible, String> {
        let id = Claims::scalar(&stream["stream_id"]).unwrap_or_default();
        let least = Duration::from_secs(stream["min_verification_interval"].as_u64().unwrap_or(0).min(86_400));
        let period = self.settings.verify_every.max(least);
        loop {
            let mut next = Instant::now() + period;
            let status = match self.endpoint(metadata, "status_endpoint")? {
                Some(url) => {
                    self.api.call(Method::GET, &url, |call| call.query(&[("stream_id", &id)])).await?.json()?
                }
                None => json!({"status": "enabled"}),
            };
            match self.endpoint(metadata, "verification_endpoint")? {
                Some(url) if status["status"] == "enabled" => {
                    if !self.verify(&url, &id, period.min(VERIFICATION_TIMEOUT)).await? {
                        next = next.min(Instant::now() + least.max(RETRY_AFTER));
                    }
                }
                _ => self.receiver.stream_updated(self.transmitter, &status),
            }
            tokio::time::sleep_until(next).await;
        }
    }

    /// False if the transmitter says that it is too soon to ask.
    async fn verify(&self, url: &Url, id: &str, timeout: Duration) -> Result<bool, String> {
        let (core, state) = (&self.receiver.core, random_id());
        core.claim_note(&note(self.transmitter, &format!("asked:{state}")), "yes", STATES_KEPT).await?;
        let reply =
            self.api.call(Method::POST, url, |call| call.json(&json!({"stream_id": id, "state": state}))).await?;
        if reply.status == StatusCode::TOO_MANY_REQUESTS {
            return Ok(false);
        }
        reply.success()?;
        let deadline = Instant::now() + timeout;
        // A push may reach any replica.
        while core.note(&note(self.transmitter, &format!("heard:{state}"))).await?.is_none() {
            if Instant::now() >= deadline {
                self.set_state(QUIET, "the verification event that was asked for has not come");
                return Ok(true);
            }
            sleep(Duration::from_millis(200)).await;
        }
        self.set_state(HEALTHY, "");
        Ok(true)
    }

    pub(super) fn set_state(&self, state: &'static str, problem: &str) {
        self.receiver.set_state(self.transmitter, Some(state), problem);
    }
}

impl Receiver {
    pub(in crate::events) async fn verified(
        &self,
        transmitter: &Transmitter,
        state: Option<String>,
    ) -> Result<(), EventError> {
        let Some(state) = state else { return Ok(()) };
        let state = clip(&state, MAX_LOGGED_BYTES);
        let store_is_away = |_| EventError::TryAgain("the store is not usable".into());
        if self.core.note(&note(transmitter, &format!("asked:{state}"))).await.map_err(store_is_away)?.is_none() {
            return Err(EventError::Invalid(
                "invalid_state",
                "no replica asked for a verification with this state".into(),
            ));
        }
        let heard = note(transmitter, &format!("heard:{state}"));
        self.core.claim_note(&heard, "yes", VERIFICATION_TIMEOUT * 2).await.map(drop).map_err(store_is_away)
    }

    pub(in crate::events) fn stream_updated(&self, transmitter: &Transmitter, update: &Value) {
        let [status, reason] =
            ["status", "reason"].map(|name| clip(update[name].as_str().unwrap_or_default(), MAX_LOGGED_BYTES));
        let state = if status == "enabled" { HEALTHY } else { PAUSED };
        self.set_state(transmitter, Some(state), &format!("the stream is {status}: {reason}"));
    }

    /// With `None`, this replica no longer knows.
    pub(super) fn set_state(&self, transmitter: &Transmitter, state: Option<&'static str>, problem: &str) {
        let (family, issuer) = (&self.metrics.transmitter_state, transmitter.issuer());
        let (health, topics) =
            (&self.metrics.health, [Topic::EventStream, Topic::Pause].map(|of| of(issuer.to_owned())));
        topics.iter().for_each(|topic| health.forget(topic));
        if let Some(state) = state.filter(|&state| state != HEALTHY) {
            health.failed(
                topics[usize::from(state == PAUSED)].clone(),
                &format!("its event stream is {state}: {problem}"),
            );
        }
        let mut changed = false;
        for known in [HEALTHY, PAUSED, QUIET, FAILING] {
            let labels = [("sender", Metrics::label(issuer)), ("state", known.to_owned())];
            match state {
                Some(state) => {
                    changed |= family.get_or_create(&labels).set((known == state).into()) == 0 && known == state
                }
                None => drop(family.remove(&labels)),
            }
        }
        match state {
            Some(HEALTHY) if changed => tracing::info!(transmitter = issuer, "the event stream is healthy"),
            Some(HEALTHY) | None => {}
            Some(state) => {
                tracing::warn!(transmitter = issuer, state, problem, "events from this transmitter may not be arriving")
            }
        }
    }
}
