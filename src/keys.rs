//! Discovers, fetches, refreshes and caches signing keys, for tokens and events alike.

mod discovery;
#[cfg(test)]
mod fuzz;
mod jws;
mod key_set;
mod source;

use std::sync::{Arc, Weak};
use std::time::Duration;

use parking_lot::Mutex;
use url::Url;

pub use self::discovery::{oauth_metadata, ssf_metadata};
pub use self::jws::{Claims, Jws, JwsError};
use self::key_set::KeySet;
pub use self::source::{KeyError, KeySource};
use crate::settings::{Section, WatchedFile};
use crate::telemetry::Metrics;
use crate::web::Web;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Purpose {
    AccessTokens,
    /// Found by SSF discovery, then OIDC discovery.
    Events,
    /// Found the other way round, since a provider's SSF and OIDC keys may differ.
    LogoutTokens,
}

impl Purpose {
    pub fn name(self) -> &'static str {
        match self {
            Self::AccessTokens => "access_tokens",
            Self::Events => "events",
            Self::LogoutTokens => "logout_tokens",
        }
    }
}

/// Where one issuer's keys are.
#[derive(Clone, Debug, PartialEq)]
pub struct Settings {
    pub issuer: String,
    pub web: Web,
    origin: Origin,
    refresh: Duration,
}

#[derive(Clone, Debug, PartialEq)]
enum Origin {
    Discovery,
    Url(Url),
    File(WatchedFile),
}

impl Settings {
    pub fn read(section: &mut Section, issuer: &str) -> Self {
        let web = Web::read(section).with_bearer(section.file("jwks_token_file"));
        match [section.has("jwks_url"), section.has("jwks_file")] {
            [true, true] => section.mistake("jwks_file", "give either jwks_url or jwks_file, not both"),
            [false, false] if !issuer.is_empty() => {
                if let Err(problem) = web.url(issuer) {
                    section.mistake("issuer", format!("its keys cannot be discovered (or set jwks_url): {problem}"));
                }
            }
            _ => {}
        }
        let (url, file) = (section.parsed("jwks_url", |url| web.url(url)), section.file("jwks_file"));
        if let Some(Err(problem)) = file.as_ref().map(KeySet::in_file) {
            section.mistake("jwks_file", problem);
        }
        let second = Duration::from_secs(1);
        let refresh =
            section.duration_at_least("jwks_refresh", second).unwrap_or(second * if file.is_some() { 1 } else { 300 });
        let origin = url.map(Origin::Url).or(file.map(Origin::File)).unwrap_or(Origin::Discovery);
        Self { issuer: issuer.to_owned(), web, origin, refresh }
    }
}

/// Every key source in use. A reload gets the same source for the same settings, and so keeps its keys.
pub struct Keys {
    sources: Mutex<Vec<Weak<KeySource>>>,
    metrics: Arc<Metrics>,
}

impl Keys {
    pub fn new(metrics: Arc<Metrics>) -> Self {
        Self { sources: Mutex::default(), metrics }
    }

    pub fn source(&self, purpose: Purpose, settings: &Settings) -> Arc<KeySource> {
        let same = |source: &Arc<KeySource>| source.purpose == purpose && source.settings == *settings;
        self.sources().into_iter().find(same).unwrap_or_else(|| {
            let source = Arc::new(KeySource::new(purpose, settings.clone(), self.metrics.clone()));
            self.sources.lock().push(Arc::downgrade(&source));
            source
        })
    }

    pub fn sources(&self) -> Vec<Arc<KeySource>> {
        let mut sources = self.sources.lock();
        sources.retain(|source| source.strong_count() > 0);
        sources.iter().filter_map(Weak::upgrade).collect()
    }

    /// Of the keys for access tokens that the wanted issuers publish without an id.
    pub fn thumbprints(&self, is_wanted: impl Fn(&str) -> bool) -> Vec<String> {
        let is_meant =
            |keys: &Arc<KeySource>| keys.purpose == Purpose::AccessTokens && is_wanted(&keys.settings.issuer);
        self.sources().into_iter().filter(is_meant).flat_map(|keys| keys.thumbprints()).collect()
    }

    /// Fetches each key set that is due, all at once.
    pub async fn refresh_due(&self) {
        futures_util::future::join_all(self.sources().iter().map(|source| source.refresh_if_due())).await;
    }

    pub async fn keep_fresh(&self) {
        loop {
            tokio::time::sleep(Duration::from_secs(1)).await;
            self.refresh_due().await;
        }
    }

    pub fn update_metrics(&self) {
        self.metrics.key_age.clear();
        for source in self.sources().iter().filter(|source| source.is_wanted()) {
            self.metrics.key_age.get_or_create(&source.labels()).set(source.age().as_secs_f64());
        }
    }
}
