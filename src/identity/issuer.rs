//! An issuer of credentials: what is the same for every kind.

use std::sync::Arc;
use std::time::Duration;

use serde_json::Value;

use super::kinds::KINDS;
use super::verifier::{Kind, Place};
use super::{CredentialError, Request, mapping};
use crate::keys::Claims;
use crate::revocation::{Claim, Lifetimes, Mapping, Names, Principal, Selector, TOKEN_PLACE};
use crate::settings::Section;
use crate::text::{clip, hex_digest};
use crate::time::{DAY, Timestamp};

/// A day's token is often dated a few minutes early, as Entra ID's managed identities' are.
const MAX_TOKEN_LIFETIME: Duration = Duration::from_secs(86_400 + 600);
/// A shorter secret may be in a claim by chance.
const LEAST_SECRET_BYTES: usize = 16;
/// Where OpenID Connect, token introspection and some providers have it.
const USERNAME_FIELDS: [&str; 5] = ["preferred_username", "username", "upn", "cognito:username", "nickname"];
const MAX_NAME_BYTES: usize = 128;

/// One `[[issuers]]` table. A value means the same user only under the same issuer.
#[derive(Clone, Debug)]
pub struct Issuer {
    /// What `issuer` says: a JWT's `iss`, or any name.
    pub id: Arc<str>,
    pub name: Option<String>,
    pub lifetimes: Lifetimes,
    pub(super) kind: Arc<dyn Kind>,
    pub(super) places: Vec<Place>,
    pub(super) claims: Arc<Mapping>,
}

impl Issuer {
    pub(super) fn read(section: &mut Section) -> Self {
        let id = section.require("issuer").text("issuer").unwrap_or_default();
        let (second, is_named) = (Duration::from_secs(1), section.has("kind"));
        let read_kind = section.choice("kind", &KINDS);
        if is_named && read_kind.is_none() {
            section.give_up();
        }
        let kind = read_kind.unwrap_or(KINDS[0].1)(section, &id);
        let claims = mapping::read(&mut section.section("claims"), kind.default_claims());
        if !claims.contains_key(&Claim::Subject) {
            section.mistake("claims.subject", "is required: the header that names the user");
        }
        let lifetimes = Lifetimes {
            token: section.duration_at_least("max_token_lifetime", second).unwrap_or(MAX_TOKEN_LIFETIME),
            session: section.duration("max_session_lifetime").unwrap_or(DAY * 30),
            credential: kind
                .credential_lifetime()
                .map(|usual| section.duration_at_least("max_credential_lifetime", second).unwrap_or(usual))
                .unwrap_or_default(),
            clock_skew: section.duration("clock_skew").unwrap_or(second * 5),
        };
        Self {
            id: id.into(),
            name: section.text("name"),
            lifetimes,
            places: kind.places(&claims),
            claims: claims.into(),
            kind,
        }
    }

    pub(super) fn answers_to(&self, name_or_id: &str) -> bool {
        *self.id == *name_or_id || self.name.as_deref() == Some(name_or_id)
    }

    pub(super) fn reads_tokens(&self) -> bool {
        self.places.contains(&Place::Token)
    }

    pub(super) fn has_signing_keys(&self) -> bool {
        self.reads_tokens() && !self.kind.asks_an_authority()
    }

    /// Whether none of its credentials has a date.
    pub fn is_undated(&self) -> bool {
        !self.reads_tokens()
    }

    /// Whether it takes a certificate only from the handshake in which Envoy verified it.
    pub fn refuses_resumed_sessions(&self) -> bool {
        self.kind.refuses_resumed_sessions()
    }

    /// Its name among `Places`.
    pub(super) fn place(&self) -> Arc<str> {
        if self.reads_tokens() { TOKEN_PLACE.into() } else { self.id.clone() }
    }

    pub fn mapped(&self) -> impl Iterator<Item = &Claim> {
        self.claims.keys()
    }

    pub fn maps(&self, claim: &Claim) -> bool {
        self.claims.contains_key(claim) || matches!(claim, Claim::SigningKey | Claim::All)
    }

    /// Makes a principal that another replica has verified share this issuer's memory.
    pub fn intern(&self, principal: &mut Principal) {
        principal.issuer = self.id.clone();
        if principal.mapping == self.claims {
            principal.mapping = self.claims.clone();
        }
    }

    pub fn asks_an_authority(&self) -> bool {
        self.kind.asks_an_authority()
    }

    pub fn maps_like(&self, other: &Self) -> bool {
        self.claims == other.claims
    }

    /// Of claims that have been verified. `more` are values that no field supplies.
    pub(super) fn principal(
        &self,
        claims: &Claims,
        times: Times,
        more: impl IntoIterator<Item = (Claim, String)>,
    ) -> Result<Principal, CredentialError> {
        self.principal_of(mapping::values(&self.claims, claims).chain(more), names_in(claims, |_| false), times)
    }

    fn principal_of(
        &self,
        values: impl Iterator<Item = (Claim, String)>,
        names: Names,
        times: Times,
    ) -> Result<Principal, CredentialError> {
        let values = values.map(|(claim, value)| {
            let Selector { claim, value, .. } =
                Selector::new("", claim, &value).map_err(CredentialError::ClaimTooLong)?;
            Ok((claim, value.into()))
        });
        Ok(Principal {
            issuer: self.id.clone(),
            issued_at: times.issued_at.map(Timestamp::whole_seconds),
            signed_in_at: times.signed_in_at.map(Timestamp::whole_seconds),
            expires_at: times.expires_at,
            values: values.collect::<Result<_, CredentialError>>()?,
            mapping: self.claims.clone(),
            names,
        })
    }

    /// With the secret's SHA-256 as its fingerprint, and without any value that would give the secret away.
    pub(super) fn principal_with_secret(
        &self,
        claims: &Claims,
        times: Times,
        secret: Option<&str>,
    ) -> Result<Principal, CredentialError> {
        let is_leak =
            |value: &str| secret.is_some_and(|secret| secret.len() >= LEAST_SECRET_BYTES && value.contains(secret));
        let values = mapping::values(&self.claims, claims).filter(|(_, value)| !is_leak(value));
        let fingerprint = secret.map(|secret| (Claim::Token, hex_digest(secret.as_bytes())));
        self.principal_of(values.chain(fingerprint), names_in(claims, is_leak), times)
    }

    pub(super) fn maps_any_of(&self, claims: &Claims) -> bool {
        mapping::values(&self.claims, claims).next().is_some()
    }

    /// For an issuer whose fields are the names of headers. A claim of the user's own choosing may be a list.
    pub(super) fn claims_in_headers(&self, head: &Request) -> Claims {
        let field = |(claim, name): (&Claim, &String)| {
            let (lower, is_list) = (name.to_ascii_lowercase(), matches!(claim, Claim::Other(_)));
            let values: Vec<_> = head.values(&lower).collect();
            let items = values.iter().flat_map(|value| value.split(move |c| is_list && c == ','));
            (name.clone(), Value::from_iter(items.map(str::trim)))
        };
        // In reverse, so that a header which is also the subject is not split.
        let fields = self.claims.iter().rev().flat_map(|(claim, names)| names.iter().map(move |name| (claim, name)));
        Claims(fields.map(field).collect())
    }

    pub(super) fn check_expiry(&self, expires_at: Option<Timestamp>, now: Timestamp) -> Result<(), CredentialError> {
        expires_at
            .filter(|&at| now >= at + self.lifetimes.clock_skew)
            .map_or(Ok(()), |at| Err(CredentialError::Expired(at)))
    }

    /// A token that lasts longer would outlive the record that keeps it out.
    pub(super) fn check_lifetime(&self, issued_at: Timestamp, expires_at: Timestamp) -> Result<(), CredentialError> {
        let is_too_long = expires_at.whole_seconds() > issued_at.whole_seconds() + self.lifetimes.token;
        if is_too_long { Err(CredentialError::LifetimeTooLong) } else { Ok(()) }
    }
}

fn names_in(claims: &Claims, is_leak: impl Fn(&str) -> bool) -> Names {
    let read = |field| {
        let text = claims.get(field)?.as_str().filter(|text| !text.is_empty() && !is_leak(text))?;
        Some(clip(text, MAX_NAME_BYTES).into())
    };
    Names { name: read("name"), username: USERNAME_FIELDS.into_iter().find_map(read) }
}

/// As a credential states them.
#[derive(Clone, Copy, Default)]
pub(super) struct Times {
    pub issued_at: Option<Timestamp>,
    pub signed_in_at: Option<Timestamp>,
    pub expires_at: Option<Timestamp>,
}
