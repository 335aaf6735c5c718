//! The routes that list streams, the people who hold them, and revocations.

use std::sync::Arc;

use axum::Json;
use axum::extract::State;
use axum::response::IntoResponse;
use http::StatusCode;
use serde::Serialize;
use tokio::sync::Semaphore;
use utoipa::ToSchema;

use super::paging::{Asked, Parameters, cursor, page};
use super::{Admin, Problem, ProblemBody, Reply};
use crate::core::{OpenStream, Pacer, Page, Person, Unseen};
use crate::revocation::{ANY_ISSUER, Claim, Described, Revocation};
use crate::time::Timestamp;

const MAX_WAITING: usize = 256;

/// Keeps listings from taking the time and the memory that revocations need.
pub struct Listings {
    /// Bounds those that wait.
    callers: Semaphore,
    /// Bounds the pages that are in the store at once.
    turns: Arc<Semaphore>,
    pacer: Pacer,
}

impl Default for Listings {
    fn default() -> Self {
        Self { callers: Semaphore::new(MAX_WAITING), turns: Semaphore::new(2).into(), pacer: Pacer::default() }
    }
}

impl Listings {
    /// Once asked, it runs on without its caller, so that its answers leave the store.
    async fn ask_the_fleet<T>(&self, listing: impl Future<Output = T> + Send + 'static) -> Reply
    where
        T: Serialize + Send + 'static,
    {
        let _waiting = self.callers.try_acquire().map_err(busy)?;
        let turn = self.turns.clone().acquire_owned().await.map_err(busy)?;
        let (page, _turn) = tokio::spawn(async move { (listing.await, turn) }).await.map_err(|_| failed())?;
        self.pacer.run(move || Json(page).into_response()).await.ok_or_else(failed)
    }
}

fn busy<E>(_: E) -> Problem {
    Problem(StatusCode::TOO_MANY_REQUESTS, format!("{MAX_WAITING} listings are waiting already; try again"))
}

fn failed() -> Problem {
    Problem(StatusCode::INTERNAL_SERVER_ERROR, "the listing failed; see the replica's log".into())
}

#[derive(Serialize, ToSchema)]
struct StreamPage {
    items: Vec<ListedStream>,
    /// The cursor of the next page.
    next: Option<String>,
    /// Every replica answered.
    complete: bool,
    /// The names of the replicas that have not answered.
    replicas_unconfirmed: Vec<String>,
    /// Says so if the list is empty, and no replica has seen the selector's value lately.
    warnings: Vec<String>,
    /// Whom that value may have been meant for.
    near_matches: Vec<Person>,
}

#[derive(Serialize, ToSchema)]
#[schema(as = Stream)]
struct ListedStream {
    #[serde(flatten)]
    stream: OpenStream,
    replica: String,
}

/// List the open streams of all replicas
#[utoipa::path(get, path = "/v1/streams", operation_id = "listStreams", params(Parameters),
    responses((status = 200, description = "A page.", body = StreamPage)))]
pub async fn streams(State(admin): State<Arc<Admin>>, asked: Asked) -> Reply {
    let (wanted, core) = (page(asked, &admin.core.issuers())?, admin.core.clone());
    if wanted.id.is_some() {
        return Err("id is for revocations; leave it out".to_owned().into());
    }
    let timeout = admin.settings.load().receipt_timeout;
    let listing = async move {
        let named = (wanted.filter.claim != Claim::All && wanted.next.is_none()).then(|| wanted.filter.clone());
        let page = core.streams(wanted, timeout).await;
        let unseen = match named.filter(|_| page.items.is_empty()) {
            Some(selector) => core.if_unseen(&selector).await,
            None => None,
        };
        let (warning, near_matches) = unseen.map(|Unseen { warning, near_matches }| (warning, near_matches)).unzip();
        StreamPage {
            items: page
                .items
                .into_iter()
                .map(|(member, stream)| ListedStream { stream, replica: member.name })
                .collect(),
            next: page.next.map(cursor),
            complete: page.is_complete,
            replicas_unconfirmed: page.unconfirmed,
            warnings: warning.into_iter().collect(),
            near_matches: near_matches.unwrap_or_default(),
        }
    };
    admin.listings.ask_the_fleet(listing).await
}

#[derive(Serialize, ToSchema)]
struct PeoplePage {
    /// In the order of their values.
    items: Vec<Person>,
    next: Option<String>,
    /// How many streams match, on all pages.
    streams: usize,
    /// Every replica answered.
    complete: bool,
    replicas_unconfirmed: Vec<String>,
}

/// List the people who hold streams, with how many
#[utoipa::path(get, path = "/v1/people", operation_id = "listPeople",
    params(
        ("search" = Option<String>, Query, description = "A part of any claim or name, in any letter case."),
        ("limit" = Option<usize>, Query, description = "The size of a page, up to 1000."),
        ("next" = Option<String>, Query, description = "From the page before."),
    ),
    responses((status = 200, description = "A page.", body = PeoplePage)))]
pub async fn people(State(admin): State<Arc<Admin>>, asked: Asked) -> Reply {
    let (wanted, core) = (page(asked, &admin.core.issuers())?, admin.core.clone());
    if wanted.has_selector || wanted.filter.issuer != ANY_ISSUER || wanted.id.is_some() {
        return Err("this listing takes only search, limit and next".to_owned().into());
    }
    let timeout = admin.settings.load().receipt_timeout;
    let listing = async move {
        let page = core.people(wanted, timeout).await;
        let (next, complete) = (page.next.map(cursor), page.is_complete);
        PeoplePage { items: page.items, next, streams: page.streams, complete, replicas_unconfirmed: page.unconfirmed }
    };
    admin.listings.ask_the_fleet(listing).await
}

#[derive(Serialize, ToSchema)]
struct RecordPage {
    items: Vec<ListedRecord>,
    /// The cursor of the next page. A page may be short, or empty, and still have one.
    next: Option<String>,
    /// False if this replica is stale.
    complete: bool,
}

#[derive(Serialize, ToSchema)]
#[schema(as = Record)]
pub struct ListedRecord {
    /// As `issuers.issuer` has it, or `*` for all.
    issuer: String,
    /// `sub`, `sid`, `jti`, `email`, `kid`, `all` or `claim:NAME`.
    claim: String,
    value: String,
    /// The subject's e-mail address or name, if a replica has seen them lately.
    who: Option<String>,
    blocked: bool,
    /// Null while a block has no end.
    kept_until: Option<String>,
    rules: Vec<Described>,
}

impl ListedRecord {
    pub fn new(Revocation { selector, record }: &Revocation, people: &[Person]) -> Self {
        let is_meant = |person: &&Person| {
            (&person.claim, &person.value) == (&selector.claim, &selector.value)
                && [ANY_ISSUER, &person.issuer].contains(&&*selector.issuer)
        };
        Self {
            issuer: selector.issuer.clone(),
            claim: selector.claim.to_string(),
            value: selector.value.clone(),
            who: people.iter().find(is_meant).and_then(Person::label).map(str::to_owned),
            blocked: record.is_blocked_at(Timestamp::now()),
            kept_until: record.expires_at().map(|end| end.to_string()),
            rules: record.entries().iter().map(|entry| record.describe(entry)).collect(),
        }
    }
}

/// List the records in force, as this replica knows them
#[utoipa::path(get, path = "/v1/revocations", operation_id = "listRevocations", params(Parameters),
    responses(
        (status = 200, description = "A page.", body = RecordPage),
        (status = 500, description = "The listing failed.", body = ProblemBody),
    ))]
pub async fn revocations(State(admin): State<Arc<Admin>>, asked: Asked) -> Reply {
    let wanted: Page<_> = page(asked, &admin.core.issuers())?;
    let (_waiting, core) = (admin.listings.callers.try_acquire().map_err(busy)?, admin.core.clone());
    let subjects = core.subjects_found_by(&wanted.search).await;
    let (found, next) =
        admin.listings.pacer.run(move || core.revocations(&wanted, &subjects)).await.ok_or_else(failed)?;
    let (people, complete) = (admin.core.people_in(&found).await, admin.core.is_current());
    let reply = admin.listings.pacer.run(move || {
        let items = found.iter().map(|revocation| ListedRecord::new(revocation, &people)).collect();
        Json(RecordPage { items, next: next.map(cursor), complete }).into_response()
    });
    reply.await.ok_or_else(failed)
}
