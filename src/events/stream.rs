//! Manages a transmitter's event stream (SSF 1.0 section 8). One replica at a time does, by a lease in the store.

use std::convert::Infallible;
use std::time::Duration;

use http::{Method, StatusCode};
use serde_json::{Value, json};
use tokio::time::{Instant, sleep};

use super::credentials::{Api, Credentials};
use super::{MAX_LOGGED_BYTES, Receiver, Refused, Transmitter};
use crate::keys::{Claims, Web, ssf_metadata};
use crate::settings::{Secret, Section};
use crate::telemetry::Metrics;
use crate::text::{clip, random_id, short_digest};

const PUSH: &str = "urn:ietf:rfc:8935";
const POLL: &str = "urn:ietf:rfc:8936";
/// By which our stream is told from the account's other streams.
const DESCRIPTION: &str = "streamcut";
const LEASE: Duration = Duration::from_secs(6);
const STATES_KEPT: Duration = Duration::from_secs(86_400);
const VERIFICATION_PATIENCE: Duration = Duration::from_secs(60);

#[derive(Clone, Debug)]
pub struct Settings {
    delivery: Delivery,
    credentials: Option<Credentials>,
    verify_every: Duration,
}

#[derive(Clone, Debug)]
enum Delivery {
    Push(String),
    Poll,
    /// A stream that was made by hand: poll it, and manage nothing.
    PollAt(String),
}

impl Settings {
    pub fn read(section: &mut Section, web: &Web) -> Self {
        let is_push = section.choice("delivery", &[("push", true), ("poll", false)]).unwrap_or(section.has("push_url"));
        let unused = if is_push { "poll_url" } else { "push_url" };
        if section.has(unused) {
            section.mistake(unused, "does not go with this delivery");
        }
        if is_push {
            section.require("push_url");
        }
        let push_url = section.parsed("push_url", |url| {
            url::Url::parse(url).map(String::from).map_err(|error| format!("not a URL ({error})"))
        });
        let poll_url = section.parsed("poll_url", |url| web.url(url).map(String::from));
        Self {
            delivery: push_url.map(Delivery::Push).or(poll_url.map(Delivery::PollAt)).unwrap_or(Delivery::Poll),
            credentials: Credentials::read(section, web),
            verify_every: section
                .duration_at_least("verify_every", Duration::from_secs(1))
                .unwrap_or(Duration::from_secs(300)),
        }
    }
}

const HEALTHY: &str = "healthy";
const PAUSED: &str = "paused";
const QUIET: &str = "quiet";
const FAILING: &str = "failing";

fn note(transmitter: &Transmitter, topic: &str) -> String {
    format!("ssf:{}:{topic}", short_digest(transmitter.issuer().as_bytes()))
}

impl Receiver {
    /// Starts over after each reload.
    pub async fn manage_streams(&self) {
        loop {
            let transmitters = self.transmitters.load_full();
            let managed =
                transmitters.all.iter().filter_map(|one| Some(self.take_turns(one, one.settings.stream.as_ref()?)));
            let manage = async {
                futures_util::future::join_all(managed).await;
                std::future::pending().await
            };
            tokio::select! { () = manage => {}, () = self.reloaded.notified() => {} }
            self.fleet.metrics.transmitter_state.clear();
        }
    }

    async fn take_turns(&self, transmitter: &Transmitter, settings: &Settings) {
        let (lease, me) = (note(transmitter, "manager"), format!("{} {}", self.fleet.me.name, self.fleet.me.address));
        let claim = || self.fleet.claim_note(&lease, &me, LEASE);
        loop {
            while claim().await != Ok(true) {
                sleep(LEASE / 6).await;
            }
            // While the store is away nobody else can take over, so the work goes on.
            let hold_lease = async {
                while claim().await != Ok(false) {
                    sleep(LEASE / 6).await;
                }
            };
            let work = async {
                let mut pause = Duration::ZERO;
                loop {
                    let began = Instant::now();
                    let Err(problem) = self.manage(transmitter, settings).await;
                    self.set_state(transmitter, Some(FAILING), &problem);
                    let longer = (pause * 2).clamp(Duration::from_secs(1), Duration::from_secs(30));
                    pause = if began.elapsed() > Duration::from_secs(60) { Duration::from_secs(1) } else { longer };
                    sleep(pause).await;
                }
            };
            tokio::select! { () = hold_lease => {}, () = work => {} }
            self.set_state(transmitter, None, "");
        }
    }

    async fn manage(&self, transmitter: &Transmitter, settings: &Settings) -> Result<Infallible, String> {
        let web = &transmitter.settings.keys.web;
        let api = Api::new(web, settings.credentials.as_ref());
        if let Delivery::PollAt(url) = &settings.delivery {
            let call_it_healthy = async {
                sleep(Duration::from_secs(15)).await;
                self.set_state(transmitter, Some(HEALTHY), "");
                std::future::pending().await
            };
            return tokio::select! { failed = self.poll(transmitter, &api, url) => failed, never = call_it_healthy => never };
        }
        let metadata = ssf_metadata(web, transmitter.issuer()).await?;
        let secret = || transmitter.settings.authorization.as_ref().map(Secret::reveal);
        let registered = secret();
        let stream = set_up(transmitter, settings, &api, &metadata).await?;
        warn_of_silence(transmitter, &metadata, &stream);
        let watch = self.watch(transmitter, settings, &api, &metadata, &stream);
        if matches!(settings.delivery, Delivery::Push(_)) {
            let rotated = async {
                while secret() == registered {
                    sleep(Duration::from_millis(500)).await;
                }
                Err("the authorization secret has changed, so the stream is being updated".to_owned())
            };
            return tokio::select! { failed = watch => failed, rotated = rotated => rotated };
        }
        let url = stream["delivery"]["endpoint_url"].as_str().ok_or("the stream has no endpoint_url to poll")?;
        tokio::select! { failed = self.poll(transmitter, &api, url) => failed, failed = watch => failed }
    }

    /// Reads the stream's status, and has a verification event sent, from time to time.
    async fn watch(
        &self,
        transmitter: &Transmitter,
        settings: &Settings,
        api: &Api<'_>,
        metadata: &Value,
        stream: &Value,
    ) -> Result<Infallible, String> {
        let id = Claims::scalar(&stream["stream_id"]).unwrap_or_default();
        let least = Duration::from_secs(stream["min_verification_interval"].as_u64().unwrap_or(0).min(86_400));
        let period = settings.verify_every.max(least);
        loop {
            let mut next = Instant::now() + period;
            let status = match metadata["status_endpoint"].as_str() {
                Some(url) => api.call(Method::GET, url, |call| call.query(&[("stream_id", &id)])).await?.json()?,
                None => json!({"status": "enabled"}),
            };
            match metadata["verification_endpoint"].as_str() {
                Some(url) if status["status"] == "enabled" => {
                    if !self.verify(transmitter, api, url, &id, period.min(VERIFICATION_PATIENCE)).await? {
                        next = next.min(Instant::now() + least.max(LEASE));
                    }
                }
                _ => self.stream_updated(transmitter, &status),
            }
            tokio::time::sleep_until(next).await;
        }
    }

    /// False if the transmitter says that it is too soon to ask.
    async fn verify(
        &self,
        transmitter: &Transmitter,
        api: &Api<'_>,
        url: &str,
        id: &str,
        patience: Duration,
    ) -> Result<bool, String> {
        let state = random_id();
        self.fleet.claim_note(&note(transmitter, &format!("asked:{state}")), "yes", STATES_KEPT).await?;
        let reply = api.call(Method::POST, url, |call| call.json(&json!({"stream_id": id, "state": state}))).await?;
        if reply.status == StatusCode::TOO_MANY_REQUESTS {
            return Ok(false);
        }
        reply.success()?;
        let deadline = Instant::now() + patience;
        // A push may reach any replica.
        while self.fleet.note(&note(transmitter, &format!("heard:{state}"))).await?.is_none() {
            if Instant::now() >= deadline {
                self.set_state(transmitter, Some(QUIET), "the verification event that was asked for has not come");
                return Ok(true);
            }
            sleep(Duration::from_millis(200)).await;
        }
        self.set_state(transmitter, Some(HEALTHY), "");
        Ok(true)
    }

    pub(super) async fn verified(&self, transmitter: &Transmitter, state: Option<String>) -> Result<(), Refused> {
        let Some(state) = state else { return Ok(()) };
        let state = clip(&state, MAX_LOGGED_BYTES);
        let store_is_away = |_| Refused::TryAgain("the store is not usable".into());
        if self.fleet.note(&note(transmitter, &format!("asked:{state}"))).await.map_err(store_is_away)?.is_none() {
            return Err(Refused::Invalid(
                "invalid_state",
                "no replica asked for a verification with this state".into(),
            ));
        }
        let heard = note(transmitter, &format!("heard:{state}"));
        self.fleet.claim_note(&heard, "yes", VERIFICATION_PATIENCE * 2).await.map(drop).map_err(store_is_away)
    }

    pub(super) fn stream_updated(&self, transmitter: &Transmitter, update: &Value) {
        let [status, reason] =
            ["status", "reason"].map(|name| clip(update[name].as_str().unwrap_or_default(), MAX_LOGGED_BYTES));
        let state = if status == "enabled" { HEALTHY } else { PAUSED };
        self.set_state(transmitter, Some(state), &format!("the stream is {status}: {reason}"));
    }

    /// With `None`, this replica no longer knows.
    fn set_state(&self, transmitter: &Transmitter, state: Option<&'static str>, problem: &str) {
        let (family, issuer) = (&self.fleet.metrics.transmitter_state, transmitter.issuer());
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

/// Finds our stream and brings it up to date, or creates it.
async fn set_up(
    transmitter: &Transmitter,
    settings: &Settings,
    api: &Api<'_>,
    metadata: &Value,
) -> Result<Value, String> {
    let url = metadata["configuration_endpoint"].as_str().ok_or("the transmitter has no configuration_endpoint")?;
    let mut delivery = match &settings.delivery {
        Delivery::Push(url) => json!({"method": PUSH, "endpoint_url": url}),
        Delivery::Poll | Delivery::PollAt(_) => json!({"method": POLL}),
    };
    if let (Delivery::Push(_), Some(secret)) = (&settings.delivery, &transmitter.settings.authorization) {
        let secret = secret.reveal();
        delivery["authorization_header"] =
            if secret.contains(' ') { secret.to_string() } else { format!("Bearer {secret}") }.into();
    }
    let mut wanted = json!({"delivery": delivery, "events_requested": transmitter.settings.actions.wanted(), "description": DESCRIPTION});
    let list = || async {
        let listed = api.call(Method::GET, url, |call| call).await?;
        Ok::<_, String>(match if listed.status.is_client_error() { Value::Null } else { listed.json()? } {
            Value::Array(streams) => streams,
            one => Some(one).filter(Value::is_object).into_iter().collect(),
        })
    };
    // Where an account may have several streams, creating never conflicts, so look first.
    let is_ours = |stream: &Value| {
        stream["description"] == DESCRIPTION
            || delivery.get("endpoint_url").is_some_and(|ours| stream["delivery"]["endpoint_url"] == *ours)
    };
    let existing = match list().await?.into_iter().find(is_ours) {
        Some(ours) => ours,
        None => {
            let created = api.call(Method::POST, url, |call| call.json(&wanted)).await?;
            if created.status != StatusCode::CONFLICT {
                return created.json();
            }
            list().await?.into_iter().next().ok_or("the transmitter says that a stream exists, and lists none")?
        }
    };
    wanted["stream_id"] = existing["stream_id"].clone();
    api.call(Method::PATCH, url, |call| call.json(&wanted)).await?.json()
}

/// Each of these sends nothing of use, although verification may pass.
fn warn_of_silence(transmitter: &Transmitter, metadata: &Value, stream: &Value) {
    let claims = Claims(stream.as_object().cloned().unwrap_or_default());
    let risks = [
        (
            *stream.get("default_subjects").unwrap_or(&metadata["default_subjects"]) == "NONE",
            "default_subjects is NONE: add the users to the stream at the transmitter",
        ),
        (
            stream["events_delivered"].as_array().is_some_and(Vec::is_empty),
            "it delivers none of the event types that were asked for",
        ),
        (
            claims.get("aud").is_some() && !claims.is_for(&transmitter.settings.audiences),
            "its aud is not among transmitters.audiences",
        ),
    ];
    for (_, problem) in risks.into_iter().filter(|(is_there, _)| *is_there) {
        tracing::warn!(transmitter = transmitter.issuer(), problem, aud = %stream["aud"], "the event stream may stay silent");
    }
}
