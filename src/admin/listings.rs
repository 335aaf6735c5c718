//! What is open, and what is in force, a page at a time.

use std::collections::BTreeMap;
use std::sync::Arc;

use axum::Json;
use axum::extract::{RawQuery, State};
use axum::response::IntoResponse;
use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use http::StatusCode;
use serde::de::DeserializeOwned;
use serde_json::{Value, json};

use super::whom::Whom;
use super::{Admin, Problem, Reply};
use crate::enforcer::{Enforcer, Fingerprints, SHARDS};
use crate::fleet::Question;
use crate::identity::Issuers;
use crate::revocation::{ANY_ISSUER, Claim, Revocation, Selector};
use crate::text::quoted;
use crate::time::Timestamp;

const DEFAULT_PAGE: usize = 100;
const MAX_PAGE: usize = 1000;

struct Page<Cursor> {
    /// With no selector given, that of all tokens.
    filter: Selector,
    has_selector: bool,
    limit: usize,
    next: Option<Cursor>,
}

impl<Cursor: DeserializeOwned> Page<Cursor> {
    fn parse(query: Option<String>, issuers: &Issuers) -> Result<Self, String> {
        let (mut whom, mut issuer, mut limit, mut next) = (Whom::default(), ANY_ISSUER.to_owned(), DEFAULT_PAGE, None);
        for (name, value) in url::form_urlencoded::parse(query.unwrap_or_default().as_bytes()) {
            match &*name {
                "sub" | "sid" | "jti" | "email" | "kid" => whom.add(Claim::try_from(name.into_owned())?, Some(&value)),
                "all" => whom.add(Claim::All, Some("")),
                "claim" => {
                    let (name, value) = value.split_once('=').ok_or("write the claim as NAME=VALUE")?;
                    whom.add(Claim::named(name), Some(value));
                }
                "issuer" => issuer = value.into_owned(),
                "limit" => {
                    limit = value
                        .parse()
                        .ok()
                        .filter(|limit| (1..=MAX_PAGE).contains(limit))
                        .ok_or(format!("limit must be from 1 to {MAX_PAGE}"))?
                }
                "next" => {
                    let cursor =
                        URL_SAFE_NO_PAD.decode(&*value).ok().and_then(|json| serde_json::from_slice(&json).ok());
                    next = Some(cursor.ok_or("next is not from an earlier page; leave it out to start again")?);
                }
                _ => return Err(format!("unknown parameter {}; use a selector, issuer, limit or next", quoted(&name))),
            }
        }
        let scope = issuers.scope(Some(&issuer))?;
        let selector = whom.resolve(&scope, issuers)?;
        Ok(Self {
            has_selector: selector.is_some(),
            filter: selector.unwrap_or(Selector::new(scope.issuer, Claim::All, "")?),
            limit,
            next,
        })
    }
}

fn cursor(position: Value) -> String {
    URL_SAFE_NO_PAD.encode(position.to_string())
}

pub async fn streams(State(admin): State<Arc<Admin>>, RawQuery(query): RawQuery) -> Reply {
    let Page { filter, limit, next, .. } = Page::parse(query, &admin.identity.load().settings.issuers)?;
    // One more than a page tells where the next begins.
    let question = Question::Streams { filter: Some(filter), from: next.unwrap_or_default(), limit: limit + 1 };
    let tally = admin.fleet.ask(question, admin.settings.load_full().receipt_timeout).await;
    let mut all = tally
        .answers
        .iter()
        .flat_map(|(member, answer)| answer.items.iter().map(move |(id, stream)| (member, id, stream)));
    let item = |(member, _, stream): (&crate::store::Member, _, _)| {
        let mut item = json!(stream);
        item["replica"] = member.name.clone().into();
        item
    };
    let items: Vec<_> = all.by_ref().take(limit).map(item).collect();
    let next = all.next().map(|(member, id, _)| cursor(json!([member.id, id])));
    let page = json!({"items": items, "next": next, "complete": tally.is_complete(), "replicas_unconfirmed": tally.unconfirmed_names()});
    Ok(Json(page).into_response())
}

pub async fn revocations(State(admin): State<Arc<Admin>>, RawQuery(query): RawQuery) -> Reply {
    let page = Page::<Selector>::parse(query, &admin.identity.load().settings.issuers)?;
    let (limit, enforcer) = (page.limit, admin.fleet.enforcer.clone());
    let found = tokio::task::spawn_blocking(move || first_in_force(&enforcer, &page)).await;
    let found = found.map_err(|error| Problem(StatusCode::INTERNAL_SERVER_ERROR, error.to_string()))?;
    let items: Vec<_> = found.iter().take(limit).map(describe).collect();
    let next = found.get(limit).map(|revocation| cursor(json!(revocation.selector)));
    Ok(Json(json!({"items": items, "next": next, "complete": admin.fleet.is_current()})).into_response())
}

/// In the order of their selectors, which is the same on every replica. Without a selector it visits every record.
fn first_in_force(enforcer: &Enforcer, Page { filter, has_selector, limit, next }: &Page<Selector>) -> Vec<Revocation> {
    let (now, mut first) = (Timestamp::now(), BTreeMap::new());
    let mut offer = |revocation: Revocation| {
        let Revocation { selector, record } = &revocation;
        let is_of_issuer = filter.issuer == ANY_ISSUER || [&*filter.issuer, ANY_ISSUER].contains(&&*selector.issuer);
        if is_of_issuer && record.covers_anything() && !record.is_expired(now) && Some(selector) >= next.as_ref() {
            first.insert(selector.clone(), revocation);
            if first.len() > limit + 1 {
                first.pop_last();
            }
        }
    };
    if *has_selector {
        enforcer.records_for(&filter.claim, &filter.value).into_iter().for_each(offer);
    } else {
        (0..SHARDS).flat_map(|shard| enforcer.records_in(shard, &Fingerprints::default())).for_each(&mut offer);
    }
    first.into_values().collect()
}

pub fn describe(Revocation { selector, record }: &Revocation) -> Value {
    json!({
        "issuer": selector.issuer,
        "claim": selector.claim,
        "value": selector.value,
        "blocked": record.is_blocked_at(Timestamp::now()),
        "kept_until": record.expires_at().map(|end| end.to_string()),
        "rules": record.entries().iter().map(|entry| record.describe(entry)).collect::<Vec<_>>(),
    })
}
