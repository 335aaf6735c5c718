//! The routes that say how the fleet is, and what the caller may do.

use std::sync::Arc;

use axum::extract::State;
use axum::{Extension, Json};
use serde::Serialize;
use utoipa::ToSchema;

use super::{Admin, SignedIn};
use crate::core::status::FleetStatus;
use crate::identity::Issuer;

/// Show the replicas, the store and the sources, and what is wrong with them
#[utoipa::path(get, path = "/v1/status", operation_id = "getStatus",
    responses((status = 200, description = "Whatever the verdict is.", body = FleetStatus)))]
pub async fn status(State(admin): State<Arc<Admin>>) -> Json<FleetStatus> {
    Json(admin.core.status().await)
}

#[derive(Serialize, ToSchema)]
pub struct Me {
    /// Of the admin token.
    name: String,
    /// `read` or `revoke`.
    role: &'static str,
    issuers: Vec<KnownIssuer>,
}

#[derive(Serialize, ToSchema)]
struct KnownIssuer {
    issuer: String,
    name: Option<String>,
    /// By which its credentials can be revoked, as a record names them.
    claims: Vec<String>,
}

/// Say whose token this is, and which issuers and claims there are
#[utoipa::path(get, path = "/v1/me", operation_id = "getMe",
    responses((status = 200, description = "It needs no store.", body = Me)))]
pub async fn me(State(admin): State<Arc<Admin>>, Extension(SignedIn { token, .. }): Extension<SignedIn>) -> Json<Me> {
    let known = |issuer: &Issuer| KnownIssuer {
        issuer: issuer.id.to_string(),
        name: issuer.name.clone(),
        claims: issuer.mapped().map(ToString::to_string).collect(),
    };
    let role = if token.may_revoke { "revoke" } else { "read" };
    Json(Me { name: token.name, role, issuers: admin.core.issuers().iter().map(known).collect() })
}
