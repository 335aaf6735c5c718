//! The routes that revoke, unblock, withdraw and give receipts.

use std::sync::Arc;
use std::time::Instant;

use axum::extract::rejection::PathRejection;
use axum::extract::{Path, Request, State};
use axum::response::IntoResponse;
use axum::{Extension, Json};
use http::StatusCode;
use hyper::body::Body;
use serde::Deserialize;
use utoipa::ToSchema;

use super::bodies::{Call, Revoke, RevokeEach, Withdraw, action};
use super::{Admin, MAX_LIST_BYTES, Problem, ProblemBody, Reply, SignedIn, json_body, json_body_within};
use crate::core::{Core, NotWithdrawn, Order, Receipt};
use crate::revocation::{Action, RevocationId};

type Id = Result<Path<String>, PathRejection>;

/// End the covered streams, and keep their tokens out
#[utoipa::path(post, path = "/v1/revocations", operation_id = "revoke", request_body = Revoke,
    responses(
        (status = 200, description = "A receipt, which may be incomplete.", body = Receipt),
        (status = 409, description = "A replica of an older release could not follow it, so nothing was done.", body = ProblemBody),
        (status = 503, description = "Not stored. `error` says whether this replica has applied it and will store it later.", body = Receipt),
    ))]
pub async fn revoke(
    State(admin): State<Arc<Admin>>,
    Extension(caller): Extension<SignedIn>,
    request: Request,
) -> Reply {
    let (call, body) = (Call { admin: &admin, caller, received: Instant::now() }, json_body::<Revoke>(request).await?);
    let (action, is_dry_run) = (action(body.block, body.duration.as_deref()), body.dry_run == Some(true));
    to_its_end(carry_out(admin.core.clone(), body.order(&call)?, action?, is_dry_run)).await
}

/// Revoke a list of values, under one id and with one receipt
#[utoipa::path(post, path = "/v1/revocations/each", operation_id = "revokeEach", request_body = RevokeEach,
    responses(
        (status = 200, description = "A receipt, which may be incomplete.", body = Receipt),
        (status = 503, description = "Not all are stored. `error` says how many are.", body = Receipt),
    ))]
pub async fn revoke_each(
    State(admin): State<Arc<Admin>>,
    Extension(caller): Extension<SignedIn>,
    request: Request,
) -> Reply {
    let call = Call { admin: &admin, caller, received: Instant::now() };
    let busy = |_| Problem(StatusCode::TOO_MANY_REQUESTS, "this replica is busy with another list; try again".into());
    let turn = admin.lists.clone().try_acquire_owned().map_err(busy)?;
    let body = json_body_within::<RevokeEach>(request, MAX_LIST_BYTES).await?;
    let (action, is_dry_run) = (action(body.block, body.duration.as_deref())?, body.dry_run == Some(true));
    let work = carry_out(admin.core.clone(), body.order(&call)?, action, is_dry_run);
    to_its_end(async move { (work.await, turn).0 }).await
}

async fn carry_out(core: Arc<Core>, order: Order, action: Action, is_dry_run: bool) -> Reply {
    if is_dry_run {
        return answer_with(core.dry_run(&order, action).await);
    }
    answer_with(core.revoke(&order, action).await.map_err(|error| Problem(StatusCode::CONFLICT, error.to_string()))?)
}

/// A caller who hangs up must not leave half a list stored, or a receipt unaudited.
async fn to_its_end(work: impl Future<Output = Reply> + Send + 'static) -> Reply {
    let failed = |_| Err(Problem(StatusCode::INTERNAL_SERVER_ERROR, "the call failed; see the replica's log".into()));
    tokio::spawn(work).await.unwrap_or_else(failed)
}

/// Lift a block; tokens from before now stay out
#[utoipa::path(post, path = "/v1/unblock", operation_id = "unblock", request_body = Revoke,
    responses(
        (status = 200, description = "A receipt, which may be incomplete.", body = Receipt),
        (status = 503, description = "Not stored. `error` says whether this replica has applied it and will store it later.", body = Receipt),
    ))]
pub async fn unblock(
    State(admin): State<Arc<Admin>>,
    Extension(caller): Extension<SignedIn>,
    request: Request,
) -> Reply {
    let (call, body) = (Call { admin: &admin, caller, received: Instant::now() }, json_body::<Revoke>(request).await?);
    if body.block == Some(true) || body.duration.is_some() || body.dry_run == Some(true) {
        return Err("unblock takes no block, for or dry_run; leave them out".to_owned().into());
    }
    let (order, core) = (body.order(&call)?, admin.core.clone());
    to_its_end(async move { answer_with(core.unblock(&order).await) }).await
}

/// Take back one revocation, from any source
#[utoipa::path(post, path = "/v1/revocations/{id}/withdraw", operation_id = "withdraw",
    params(("id" = String, Path)), request_body = Option<Withdraw>,
    responses(
        (status = 200, description = "A receipt, which may be incomplete.", body = Receipt),
        (status = 404, description = "No revocation with this id is in force.", body = ProblemBody),
        (status = 409, description = "An older release is a member or has rewritten it, so nothing was done.", body = ProblemBody),
        (status = 503, description = "The store is not usable. If it failed midway, this is a Receipt, which has `error` too.", body = ProblemBody),
    ))]
pub async fn withdraw(
    State(admin): State<Arc<Admin>>,
    Extension(caller): Extension<SignedIn>,
    id: Id,
    request: Request,
) -> Reply {
    let call = Call { admin: &admin, caller, received: Instant::now() };
    let body = if request.body().is_end_stream() { Withdraw::default() } else { json_body(request).await? };
    let id = id.map(|Path(id)| id).unwrap_or_default().trim().parse::<RevocationId>();
    let id = id.map_err(|error| Problem(StatusCode::NOT_FOUND, error.to_string()))?;
    let (operator, core) = (body.operator(&call)?, admin.core.clone());
    let problem = |error: NotWithdrawn| {
        let status = match error {
            NotWithdrawn::Unknown => StatusCode::NOT_FOUND,
            NotWithdrawn::OldMembers(_) | NotWithdrawn::TooMany(_) | NotWithdrawn::Rewritten => StatusCode::CONFLICT,
            NotWithdrawn::OutOfTouch(_) => StatusCode::SERVICE_UNAVAILABLE,
        };
        Problem(status, error.to_string())
    };
    to_its_end(async move { answer_with(core.withdraw(id, &operator).await.map_err(problem)?) }).await
}

/// Show a receipt as it stands now
#[utoipa::path(get, path = "/v1/revocations/{id}", operation_id = "getReceipt", params(("id" = String, Path)),
    responses(
        (status = 200, description = "A receipt, which may be incomplete.", body = Receipt),
        (status = 404, description = "The store has no such receipt. They are kept for a day.", body = ProblemBody),
        (status = 503, description = "The store is not usable.", body = ProblemBody),
    ))]
pub async fn receipt(State(admin): State<Arc<Admin>>, id: Id) -> Reply {
    const UNKNOWN: &str =
        "the store has no such receipt; only an operator's order has one, for a day and not over a flush";
    let found = admin.core.receipt(id.map(|Path(id)| id).unwrap_or_default()).await;
    let found = found.map_err(|error| Problem(StatusCode::SERVICE_UNAVAILABLE, error.into()))?;
    answer_with(found.ok_or(Problem(StatusCode::NOT_FOUND, UNKNOWN.into()))?)
}

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
struct Canary {
    /// The stream's `x-streamcut-canary` header.
    mark: String,
}

/// Cut the stream that bears a mark, and revoke nothing
#[utoipa::path(post, path = "/v1/canary", operation_id = "cutCanary", request_body = Canary,
    responses((status = 200, description = "`streams_cut` says whether a replica held it.", body = Receipt)))]
pub async fn canary(State(admin): State<Arc<Admin>>, request: Request) -> Reply {
    let Canary { mark } = json_body(request).await?;
    answer_with(admin.core.cut_canary(mark, admin.settings.load_full().receipt_timeout).await)
}

fn answer_with(receipt: Receipt) -> Reply {
    let status = if receipt.error.is_some() { StatusCode::SERVICE_UNAVAILABLE } else { StatusCode::OK };
    Ok((status, Json(receipt)).into_response())
}
