//! Which page of a listing is wanted.

use axum::extract::Query;
use axum::extract::rejection::QueryRejection;
use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use utoipa::IntoParams;

use super::whom::Whom;
use crate::core::{Page, Search};
use crate::identity::Issuers;
use crate::revocation::{ANY_ISSUER, Claim, MAX_VALUE_BYTES, Selector};
use crate::text::clip;

const DEFAULT_PAGE: usize = 100;
const MAX_PAGE: usize = 1000;

#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
#[serde(deny_unknown_fields)]
pub struct Parameters {
    /// A user.
    sub: Option<String>,
    /// A session.
    sid: Option<String>,
    /// One token; or one cookie, key or certificate, by its SHA-256.
    jti: Option<String>,
    /// A user, by address in any letter case.
    email: Option<String>,
    /// Every token that this key signed.
    kid: Option<String>,
    /// `NAME=VALUE`.
    claim: Option<String>,
    /// Selects the whole issuer, whatever its value.
    all: Option<String>,
    /// A name, a URL or `*`, which is the default.
    issuer: Option<String>,
    /// A part of any claim or name, in any letter case.
    search: Option<String>,
    /// For revocations: only the records that this one is in.
    id: Option<String>,
    /// The size of a page.
    #[param(value_type = Option<usize>, minimum = 1, maximum = 1000, default = 100)]
    limit: Option<String>,
    /// From the page before.
    next: Option<String>,
}

pub type Asked = Result<Query<Parameters>, QueryRejection>;

pub fn page<Cursor: DeserializeOwned>(asked: Asked, issuers: &Issuers) -> Result<Page<Cursor>, String> {
    let Query(Parameters { sub, sid, jti, email, kid, claim, all, issuer, search, id, limit, next }) =
        asked.map_err(|rejection| clip(&rejection.body_text(), 400).to_owned())?;
    let mut whom = Whom::of_plain([&sub, &sid, &jti, &email, &kid]);
    whom.add(Claim::All, all.map(|_| ""));
    if let Some(claim) = claim {
        let (name, value) = claim.split_once('=').ok_or("write the claim as NAME=VALUE")?;
        whom.add(Claim::named(name), Some(value));
    }
    let scope = issuers.scope(Some(issuer.as_deref().unwrap_or(ANY_ISSUER)))?;
    let selector = whom.resolve(&scope, issuers)?;
    let limit = limit.map_or(Some(DEFAULT_PAGE), |limit| limit.parse().ok());
    let position = |next: String| {
        let cursor = URL_SAFE_NO_PAD.decode(next).ok().and_then(|json| serde_json::from_slice(&json).ok());
        cursor.ok_or("next is not from an earlier page; leave it out to start again")
    };
    Ok(Page {
        has_selector: selector.is_some(),
        filter: selector.unwrap_or(Selector::new(scope.issuer, Claim::All, "")?),
        search: Search::new(clip(&search.unwrap_or_default(), MAX_VALUE_BYTES)),
        id: id.map(|id| id.parse()).transpose().map_err(|error| format!("id: {error}"))?,
        limit: limit
            .filter(|limit| (1..=MAX_PAGE).contains(limit))
            .ok_or(format!("limit must be from 1 to {MAX_PAGE}"))?,
        next: next.map(position).transpose()?,
    })
}

pub fn cursor(position: impl Serialize) -> String {
    URL_SAFE_NO_PAD.encode(serde_json::json!(position).to_string())
}
