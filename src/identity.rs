//! Says who is calling: finds a request's credentials, verifies them, and maps their claims.

mod audience;
mod authority;
mod carrier;
mod cookies;
mod error;
#[cfg(test)]
mod fuzz;
mod issuer;
mod issuers;
mod kinds;
mod mapping;
mod rechecks;
mod request;
mod routes;
mod sample;
mod sources;
mod stray;
mod token;
mod verifier;

use std::sync::Arc;
use std::time::Duration;

use self::authority::Authority;
pub use self::error::CredentialError;
pub use self::issuer::Issuer;
pub use self::issuers::{Issuers, Scope};
pub use self::kinds::mtls::ATTRIBUTES as CERTIFICATE_ATTRIBUTES;
use self::kinds::{jwt, mtls};
pub use self::rechecks::{Lease, LeaseSet, Rechecks};
pub use self::request::{Proxy, Request};
use self::routes::{Need, Routes};
pub use self::sample::Sample;
use self::sources::TokenSource;
use self::token::Token;
pub use self::verifier::{Place, Verified};
use self::verifier::{Presented, Shared, Verifier};
use crate::enforcer::Enforcer;
use crate::keys::{Claims, Keys};
use crate::memory::Budget;
use crate::revocation::{Claim, Places, Principal};
use crate::settings::Section;
use crate::telemetry::Metrics;
use crate::time::Timestamp;

pub const MAX_TOKEN_BYTES: usize = 32 << 10;
pub const JWT_AUTHN: &str = "envoy.filters.http.jwt_authn";

#[derive(Clone, Debug)]
pub struct Settings {
    pub issuers: Issuers,
    token_from: Vec<TokenSource>,
    routes: Routes,
    cache_bytes: usize,
}

impl Settings {
    pub fn read(root: &mut Section, streams: &mut Section, budget: Budget) -> Self {
        let (issuers, is_given) = (Issuers::read(root), streams.has("token_from"));
        let mut token_from = streams.list("token_from", str::parse).unwrap_or(vec![TokenSource::Authorization]);
        if !issuers.iter().any(Issuer::reads_tokens) {
            token_from.clear();
            if is_given && !issuers.is_empty() {
                streams.warn("token_from", "is not read, since no issuer is of the kind jwt or introspection");
            }
        }
        Self { cache_bytes: budget.token_cache(), issuers, token_from, routes: Routes::read(root, streams) }
    }

    /// Whether the token is ignored on every path that begins with `prefix`.
    pub fn is_public(&self, prefix: &str) -> bool {
        self.routes.is_public(prefix)
    }

    pub fn signed_out_url(&self, request: &Request) -> Option<&str> {
        self.routes.signed_out_url(request)
    }

    /// The headers in which a client's credential or its route may be.
    pub fn headers_read(&self) -> Vec<&str> {
        let carriers = self.issuers.places().filter_map(|place| match place {
            Place::Cookie(_) => Some("cookie"),
            Place::Header(name) => Some(name),
            _ => None,
        });
        self.token_from
            .iter()
            .filter_map(TokenSource::header)
            .chain(carriers)
            .chain(self.routes.headers_read())
            .collect()
    }

    /// Whether `place`, as `token_from` would spell it, is read.
    pub fn reads(&self, place: &str) -> bool {
        place
            .replace("header:authorization", "authorization")
            .parse()
            .is_ok_and(|source| self.token_from.contains(&source))
    }

    pub fn allows_anonymous(&self) -> bool {
        self.routes.has_optional()
    }

    pub fn reads_jwt_authn(&self) -> bool {
        self.token_from.contains(&TokenSource::JwtAuthn)
    }
}

pub enum Verdict {
    /// Never empty.
    Guard(Vec<Verified>),
    /// With the reason why it needs no credential.
    Pass(&'static str),
    /// Passes with no credential, but must not turn into a stream.
    Preflight,
}

/// One configuration's verifiers. Built anew on a reload, so that nothing verified under the old settings is remembered.
pub struct Identity {
    pub settings: Settings,
    verifiers: Vec<Box<dyn Verifier>>,
    jwts: Arc<jwt::Cache>,
    /// Where it looks: through a wiring that does not report certificates, and through one that does.
    places: [Arc<Places>; 2],
}

impl Identity {
    pub fn new(settings: Settings, keys: &Keys, rechecks: &Rechecks) -> Self {
        let issuers = &settings.issuers;
        // Keys first, so that a JWT which they can verify is shown to no authority.
        let (asking, others): (Vec<_>, Vec<_>) = issuers.iter().partition(|issuer| issuer.kind.asks_an_authority());
        let cache_bytes =
            settings.cache_bytes / (asking.len() + usize::from(issuers.iter().any(Issuer::has_signing_keys))).max(1);
        let shared = Shared { issuers, keys, rechecks, jwts: jwt::cache(cache_bytes), cache_bytes };
        let verifiers = others.iter().chain(&asking).map(|issuer| issuer.kind.verifier(issuer, &shared)).collect();
        let places = [false, true].map(|sees_certificates| {
            let seen =
                issuers.iter().filter(|issuer| sees_certificates || !issuer.places.contains(&Place::Certificate));
            Arc::new(seen.map(Issuer::place).collect())
        });
        Self { jwts: shared.jwts, settings, verifiers, places }
    }

    #[cfg(test)]
    pub fn for_test(toml: &str) -> Self {
        let settings = crate::settings::read_for_test(toml, |root| {
            let mut streams = root.section("streams");
            Settings::read(root, &mut streams, Budget { total: 1 << 20 })
        });
        Self::detached(settings, &Keys::new(Metrics::new().into()))
    }

    /// For a command, which holds no stream.
    pub fn detached(settings: Settings, keys: &Keys) -> Self {
        Self::new(settings, keys, &Rechecks::new(Enforcer::new(0, 0), Metrics::new().into(), Duration::ZERO))
    }

    pub async fn identify(&self, request: &Request<'_>, now: Timestamp) -> Result<Verdict, CredentialError> {
        let need = self.settings.routes.need(request);
        if need == Need::Ignored {
            return Ok(Verdict::Pass("public"));
        }
        match self.verify_all(request, None, now).await? {
            // A browser sends its certificate with a preflight too, and that is then held like any request.
            found if !found.is_empty() => Ok(Verdict::Guard(found)),
            _ if need == Need::Optional => Ok(Verdict::Pass("anonymous")),
            _ if request.is_cors_preflight() => Ok(Verdict::Preflight),
            _ => Err(CredentialError::Missing),
        }
    }

    /// Every credential of the request, or `token` in place of its own. One bad one refuses it, since the service
    /// might take that one.
    pub async fn verify_all(
        &self,
        request: &Request<'_>,
        token: Option<String>,
        now: Timestamp,
    ) -> Result<Vec<Verified>, CredentialError> {
        let mut found = Vec::from_iter(self.bearer(request, token, now).await?);
        for verifier in &self.verifiers {
            found.extend(verifier.verify(Presented::Request(request), now).await?);
        }
        Ok(found)
    }

    /// Whose token the request has. Every copy must say the same.
    async fn bearer(
        &self,
        request: &Request<'_>,
        given: Option<String>,
        now: Timestamp,
    ) -> Result<Option<Verified>, CredentialError> {
        let is_ours = |payload: &str| {
            Claims::of_payload(payload).is_ok_and(|claims| self.verifiers.iter().any(|one| one.recognises(&claims)))
        };
        let text = given.or(sources::find(&self.settings.token_from, request, is_ours)?);
        let (payloads, kid) = if self.settings.reads_jwt_authn() { request.jwt_authn() } else { Default::default() };
        let verified = payloads.iter().map(|claims| Token::Verified { claims, kid: kid.clone() });
        let tokens: Vec<_> = text.as_deref().map(Token::new).transpose()?.into_iter().chain(verified).collect();
        let mut found: Option<Verified> = None;
        for token in &tokens {
            let verified = self.verify_token(token, now).await?;
            if found.as_ref().is_some_and(|first| !is_same(&first.principal, &verified.principal)) {
                return Err(CredentialError::TwoTokens);
            }
            found.get_or_insert(verified);
        }
        Ok(found)
    }

    async fn verify_token(&self, token: &Token<'_>, now: Timestamp) -> Result<Verified, CredentialError> {
        let mut unsure = None;
        for verifier in &self.verifiers {
            match verifier.verify(Presented::Token(token), now).await {
                Ok(Some(verified)) => return Ok(verified),
                Ok(None) => {}
                // An opaque token does not say whose it is, so the next authority may know it.
                Err(error @ CredentialError::Inactive) => unsure = unsure.or(Some(error)),
                Err(error @ CredentialError::AuthorityUnavailable(_)) => unsure = Some(error),
                Err(error) => return Err(error),
            }
        }
        Err(unsure.unwrap_or_else(|| token.unclaimed()))
    }

    pub fn places_read_in(&self, request: &Request) -> Arc<Places> {
        self.places[usize::from(mtls::are_reported(request))].clone()
    }

    pub fn intern(&self, places: Arc<Places>) -> Arc<Places> {
        self.places.iter().find(|known| **known == places).cloned().unwrap_or(places)
    }

    pub fn authorities(&self) -> impl Iterator<Item = Arc<Authority>> {
        self.verifiers.iter().filter_map(|verifier| verifier.authority())
    }

    pub fn cache_bytes(&self) -> usize {
        self.jwts.weight() as usize + self.authorities().map(|authority| authority.cache_bytes()).sum::<usize>()
    }
}

/// Envoy's metadata need not say which key signed.
fn is_same(one: &Principal, other: &Principal) -> bool {
    let claims = |principal| Principal::selectable_by(principal).filter(|(claim, _)| **claim != Claim::SigningKey);
    (&one.issuer, one.expires_at) == (&other.issuer, other.expires_at)
        && one.issued_at.zip(other.issued_at).is_none_or(|(one, other)| one == other)
        && claims(one).eq(claims(other))
}
