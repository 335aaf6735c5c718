//! Manages a transmitter's event stream (SSF 1.0 section 8). One replica at a time does, by a lease in the store.

mod health;
mod setup;

use std::collections::HashMap;
use std::convert::Infallible;
use std::time::Duration;

use serde_json::Value;
use tokio::sync::{Notify, watch};
use tokio::time::{Instant, sleep};
use url::Url;

use self::health::{FAILING, HEALTHY};
use super::{Receiver, Transmitter};
use crate::keys::ssf_metadata;
use crate::settings::{Secret, Section};
use crate::text::short_digest;
use crate::time::backoff;
use crate::web::Web;
use crate::web::oauth::{Api, Credentials};

const MAX_REPLY_BYTES: usize = 8 << 20;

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
    PollAt(Url),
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
            Url::parse(url).map(String::from).map_err(|error| format!("not a URL ({error})"))
        });
        let poll_url = section.parsed("poll_url", |url| web.url(url));
        Self {
            delivery: push_url.map(Delivery::Push).or(poll_url.map(Delivery::PollAt)).unwrap_or(Delivery::Poll),
            credentials: Credentials::read(section, web),
            verify_every: section
                .duration_at_least("verify_every", Duration::from_secs(1))
                .unwrap_or(Duration::from_secs(300)),
        }
    }
}

fn note(transmitter: &Transmitter, topic: &str) -> String {
    format!("ssf:{}:{topic}", short_digest(transmitter.issuer().as_bytes()))
}

/// One replica's work on one transmitter's stream.
struct Session<'a> {
    receiver: &'a Receiver,
    transmitter: &'a Transmitter,
    settings: &'a Settings,
    api: Api,
    /// As the stream's management last found it.
    poll_url: &'a watch::Sender<Option<Url>>,
    poll_failed: Notify,
}

impl Receiver {
    /// Starts over after each reload.
    pub async fn manage_streams(&self) {
        // Kept over reloads, so that polling does not wait for a management API that is down.
        let mut poll_urls = HashMap::<String, watch::Sender<_>>::new();
        loop {
            let transmitters = self.transmitters.load_full();
            poll_urls = (transmitters.all.iter().map(|one| one.issuer()))
                .map(|issuer| (issuer.to_owned(), poll_urls.remove(issuer).unwrap_or_default()))
                .collect();
            let sessions = transmitters.all.iter().filter_map(|transmitter| {
                let settings = transmitter.settings.stream.as_ref()?;
                let api =
                    Api::new(transmitter.settings.keys.web.clone(), settings.credentials.clone(), MAX_REPLY_BYTES);
                let poll_url = poll_urls.get(transmitter.issuer())?;
                Some(Session { receiver: self, transmitter, settings, api, poll_url, poll_failed: Notify::new() })
            });
            let manage = async {
                futures_util::future::join_all(sessions.map(Session::run)).await;
                std::future::pending().await
            };
            tokio::select! { () = manage => {}, () = self.reloaded.notified() => {} }
            transmitters.all.iter().for_each(|transmitter| self.set_state(transmitter, None, ""));
        }
    }
}

impl Session<'_> {
    async fn run(self) {
        loop {
            // Each fails by itself, so that no fault in the stream's management holds up its events.
            let work = async { tokio::join!(self.with_backoff(|| self.manage()), self.with_backoff(|| self.poll())) };
            self.receiver.core.as_leader(&note(self.transmitter, "manager"), work).await;
            self.receiver.set_state(self.transmitter, None, "");
        }
    }

    async fn with_backoff<F: Future<Output = Result<Infallible, String>>>(&self, attempt: impl Fn() -> F) {
        let anew = || backoff(Duration::from_secs(1), 2.0, Duration::from_secs(30));
        let mut pauses = anew();
        loop {
            let began = Instant::now();
            let Err(problem) = attempt().await;
            self.set_state(FAILING, &problem);
            if began.elapsed() > Duration::from_secs(60) {
                pauses = anew();
            }
            // A stream that was made anew is polled at once.
            let mut poll_url = self.poll_url.subscribe();
            let _ = tokio::time::timeout(pauses.next().unwrap_or_default(), poll_url.changed()).await;
        }
    }

    async fn manage(&self) -> Result<Infallible, String> {
        if let Delivery::PollAt(_) = self.settings.delivery {
            return std::future::pending().await;
        }
        let metadata = ssf_metadata(&self.transmitter.settings.keys.web, self.transmitter.issuer()).await?;
        let secret = || self.transmitter.settings.authorization.as_ref().map(Secret::reveal);
        let registered = secret();
        let stream = self.set_up(&metadata).await?;
        self.warn_of_silence(&metadata, &stream);
        let rotated = async {
            while secret() == registered {
                sleep(Duration::from_millis(500)).await;
            }
        };
        tokio::select! {
            failed = self.watch(&metadata, &stream) => failed,
            () = rotated => Err("the authorization secret has changed, so the stream is being updated".into()),
            () = self.poll_failed.notified() => Err("a poll failed, so the stream is being looked for again".into()),
        }
    }

    async fn poll(&self) -> Result<Infallible, String> {
        let poll = async |url: &Url| self.receiver.poll(self.transmitter, &self.api, url).await;
        match &self.settings.delivery {
            Delivery::Push(_) => std::future::pending().await,
            Delivery::PollAt(url) => {
                let call_it_healthy = async {
                    sleep(Duration::from_secs(15)).await;
                    self.set_state(HEALTHY, "");
                    std::future::pending().await
                };
                tokio::select! { failed = poll(url) => failed, never = call_it_healthy => never }
            }
            Delivery::Poll => {
                let mut urls = self.poll_url.subscribe();
                loop {
                    let url = urls.borrow_and_update().clone();
                    tokio::select! {
                        Some(failed) = async { Some(poll(url.as_ref()?).await) } => {
                            self.poll_failed.notify_waiters();
                            return failed;
                        }
                        _ = urls.changed() => {}
                    }
                }
            }
        }
    }

    /// A URL in one of the transmitter's documents.
    fn endpoint(&self, document: &Value, name: &str) -> Result<Option<Url>, String> {
        let offered = |url| self.transmitter.settings.keys.web.offered(url, self.transmitter.issuer());
        document[name].as_str().map(offered).transpose().map_err(|problem| format!("its {name}: {problem}"))
    }
}
