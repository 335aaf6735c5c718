//! Checks the local provider's signatures, on tokens and on events.

use anyhow::Context;
use jsonwebtoken::jwk::JwkSet;
use jsonwebtoken::{Algorithm, DecodingKey, Validation};
use serde_json::Value;

use crate::provider::CAEP;

pub struct Verifier {
    issuer: String,
    key: DecodingKey,
}

impl Verifier {
    pub async fn of(issuer: String) -> anyhow::Result<Self> {
        let keys: JwkSet = crate::http().get(format!("{issuer}/jwks")).send().await?.json().await?;
        Ok(Self { key: DecodingKey::from_jwk(keys.keys.first().context("the provider has no key")?)?, issuer })
    }

    /// The session of a valid bearer token.
    pub fn session_of(&self, authorization: &str) -> Option<String> {
        let claims = self.claims(authorization.strip_prefix("Bearer ")?, "api", &["iss", "aud", "exp"])?;
        Some(claims["sid"].as_str()?.to_owned())
    }

    /// The session that a valid session-revoked event names.
    pub fn session_revoked_by(&self, set: &str) -> Option<String> {
        let claims = self.claims(set, "streamcut", &["iss", "aud"])?;
        claims["events"].get(format!("{CAEP}/session-revoked"))?;
        Some(claims["sub_id"]["session"]["id"].as_str()?.to_owned())
    }

    fn claims(&self, text: &str, audience: &str, required: &[&str]) -> Option<Value> {
        let mut rules = Validation::new(Algorithm::ES256);
        rules.set_issuer(&[&self.issuer]);
        rules.set_audience(&[audience]);
        rules.set_required_spec_claims(required);
        Some(jsonwebtoken::decode(text, &self.key, &rules).ok()?.claims)
    }
}
