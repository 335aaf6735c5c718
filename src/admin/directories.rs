//! The route by which an operator vouches for a directory that is doubted.

use std::sync::Arc;

use axum::extract::rejection::PathRejection;
use axum::extract::{Path, State};
use axum::{Extension, Json};
use http::StatusCode;
use serde::Serialize;
use serde_json::json;
use utoipa::ToSchema;

use super::{Admin, Problem, ProblemBody, SignedIn};
use crate::directories::NotConfirmed;
use crate::revocation::Source;

#[derive(Serialize, ToSchema)]
pub struct Confirmed {
    directory: String,
    until: String,
    by: String,
}

/// Believe a directory that is doubted, for two rounds and 10 s
#[utoipa::path(post, path = "/v1/directories/{name}/confirm", operation_id = "confirmDirectory",
    params(("name" = String, Path)),
    responses(
        (status = 200, description = "Every replica now revokes whoever it calls disabled or gone.", body = Confirmed),
        (status = 404, description = "There is no such directory.", body = ProblemBody),
        (status = 409, description = "No replica is holding back.", body = ProblemBody),
        (status = 503, description = "The store is not usable.", body = ProblemBody),
    ))]
pub async fn confirm(
    State(admin): State<Arc<Admin>>,
    Extension(caller): Extension<SignedIn>,
    name: Result<Path<String>, PathRejection>,
) -> Result<Json<Confirmed>, Problem> {
    let directory = name.map(|Path(name)| name).unwrap_or_default();
    let until = admin.directories.confirm(&directory).await.map_err(|error| {
        let status = match error {
            NotConfirmed::Unknown => StatusCode::NOT_FOUND,
            NotConfirmed::NotDoubted => StatusCode::CONFLICT,
            NotConfirmed::Store(_) => StatusCode::SERVICE_UNAVAILABLE,
        };
        Problem(status, error.to_string())
    })?;
    let confirmed =
        Confirmed { directory, until: until.to_string(), by: Source::Operator(caller.token.name).to_string() };
    let mut line = json!(confirmed);
    line["from"] = json!(caller.address);
    admin.audit.record("confirmation", line);
    Ok(Json(confirmed))
}
