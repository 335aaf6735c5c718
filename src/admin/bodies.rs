//! What an operator posts, and the order that it makes.

use std::time::Instant;

use serde::Deserialize;
use utoipa::ToSchema;

use super::whom::{self, SELECTORS, Whom};
use super::{Admin, SignedIn};
use crate::core::{Operator, Order};
use crate::keys::Claims;
use crate::revocation::{Action, Claim};
use crate::time::parse_duration;

/// Give exactly one of sub, sid, jti, email, kid, claim and all. An unblock takes no block, for or dry_run.
#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct Revoke {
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
    claim: Option<NamedClaim>,
    /// Every credential of the issuer.
    all: Option<bool>,
    /// A name, a URL or `*`. Required when several issuers are configured.
    issuer: Option<String>,
    /// For the audit log. The first 512 bytes are kept.
    reason: Option<String>,
    /// Keep newer credentials out too.
    pub block: Option<bool>,
    /// The block's length, such as `12h`.
    #[serde(rename = "for")]
    pub duration: Option<String>,
    /// Only count the streams that would be cut.
    pub dry_run: Option<bool>,
    /// Wait for the replicas for less than `admin.receipt_timeout`, such as `1s`.
    wait: Option<String>,
}

/// A claim that is named under `issuers.claims`.
#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
struct NamedClaim {
    name: String,
    /// A string, a number or a boolean.
    value: serde_json::Value,
}

/// The fields after `values` are those of a single revocation.
#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct RevokeEach {
    /// `sub`, `sid`, `jti`, `email`, or a name under `issuers.claims`.
    claim: String,
    /// Up to 200,000, in a body of up to 16 MiB.
    values: Vec<String>,
    issuer: Option<String>,
    reason: Option<String>,
    pub block: Option<bool>,
    #[serde(rename = "for")]
    pub duration: Option<String>,
    pub dry_run: Option<bool>,
    wait: Option<String>,
}

/// The body may be empty.
#[derive(Default, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct Withdraw {
    /// For the audit log.
    reason: Option<String>,
    wait: Option<String>,
}

/// One call, by somebody who has been let in.
pub struct Call<'a> {
    pub admin: &'a Admin,
    pub caller: SignedIn,
    pub received: Instant,
}

impl Call<'_> {
    fn operator(&self, reason: Option<String>, wait: Option<String>) -> Result<Operator, String> {
        let most = self.admin.settings.load().receipt_timeout;
        Ok(Operator {
            name: self.caller.token.name.clone(),
            address: self.caller.address,
            reason: reason.unwrap_or_default(),
            wait: wait.as_deref().map(parse_duration).transpose()?.map_or(most, |wait| wait.min(most)),
            received: self.received,
        })
    }
}

impl Revoke {
    pub fn order(self, call: &Call) -> Result<Order, String> {
        let mut whom = Whom::of_plain([&self.sub, &self.sid, &self.jti, &self.email, &self.kid]);
        whom.add(Claim::All, (self.all == Some(true)).then_some(""));
        if let Some(NamedClaim { name, value }) = &self.claim {
            let value = Claims::scalar(value).or(value.as_bool().map(|flag| flag.to_string()));
            whom.add(Claim::named(name), Some(&value.unwrap_or_default()));
        }
        let issuers = call.admin.core.issuers();
        let scope = issuers.scope(self.issuer.as_deref())?;
        let selector =
            whom.resolve(&scope, &issuers)?.ok_or_else(|| format!("nobody was named; give one of {SELECTORS}"))?;
        Ok(Order {
            selectors: vec![selector],
            lifetimes: scope.lifetimes(),
            operator: call.operator(self.reason, self.wait)?,
        })
    }
}

impl RevokeEach {
    pub fn order(self, call: &Call) -> Result<Order, String> {
        let issuers = call.admin.core.issuers();
        let scope = issuers.scope(self.issuer.as_deref())?;
        let selectors = whom::each(&self.claim, self.values, &scope, &issuers)?;
        Ok(Order { selectors, lifetimes: scope.lifetimes(), operator: call.operator(self.reason, self.wait)? })
    }
}

impl Withdraw {
    pub fn operator(self, call: &Call) -> Result<Operator, String> {
        call.operator(self.reason, self.wait)
    }
}

pub fn action(block: Option<bool>, duration: Option<&str>) -> Result<Action, String> {
    match (block == Some(true), duration.map(parse_duration).transpose()?) {
        (true, Some(duration)) if duration.is_zero() => {
            Err("a block for no time does nothing; give a longer one".into())
        }
        (true, duration) => Ok(Action::Block { duration }),
        (false, Some(_)) => Err("\"for\" is a block's length; add \"block\": true".into()),
        (false, None) => Ok(Action::Cut),
    }
}
