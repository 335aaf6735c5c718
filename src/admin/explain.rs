//! Would this credential be admitted; if not, why.

use std::collections::BTreeMap;
use std::sync::Arc;

use axum::Json;
use axum::extract::{Request, State};
use serde::{Deserialize, Serialize};
use serde_json::Value;
use utoipa::ToSchema;

use super::listings::ListedRecord;
use super::{Admin, Problem, json_body};
use crate::core::Explanation;
use crate::identity::Sample;
use crate::revocation::{Described, Principal, Revocation};
use crate::time::Timestamp;

// Loosely typed, since serde's errors repeat a value of the wrong type, and any of these may be a secret.
/// Give `text`, or at least one of the others. Several are judged as one request's.
#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
struct Credentials {
    /// A token, or a bare cookie or key.
    token: Option<String>,
    /// The request's headers by name, such as `cookie`.
    #[schema(value_type = Option<BTreeMap<String, String>>)]
    headers: Option<Value>,
    /// A client certificate in PEM, which is taken as one that Envoy has verified.
    certificate: Option<String>,
    /// What an earlier filter found: its fields, alone or under their namespace.
    #[schema(value_type = Option<Object>)]
    metadata: Option<Value>,
    /// Any one of those, as `streamcut explain` reads it.
    text: Option<String>,
}

impl Credentials {
    fn sample(self) -> Result<Sample, String> {
        let headers: Option<BTreeMap<String, String>> =
            serde_json::from_value(self.headers.into()).map_err(|_| "headers must be an object of strings")?;
        let metadata: Option<_> =
            serde_json::from_value(self.metadata.into()).map_err(|_| "metadata must be an object")?;
        let sample = Sample {
            token: self.token.map(|token| token.trim().to_owned()),
            headers: headers.into_iter().flatten().map(|(name, value)| (name.to_ascii_lowercase(), value)).collect(),
            certificate: self.certificate,
            metadata: metadata.unwrap_or_default(),
        };
        let sample = match self.text {
            Some(text) if sample.is_empty() => Sample::parse(&text)?,
            Some(_) => return Err("give text alone, or leave it out".into()),
            None => sample,
        };
        if sample.is_empty() { Err("give a token, headers, a certificate or metadata".into()) } else { Ok(sample) }
    }
}

#[derive(Serialize, ToSchema)]
#[schema(as = Explanation)]
pub struct Explained {
    admitted: bool,
    /// False if this replica only observes.
    enforced: bool,
    /// What a client would be told, such as `revoked`, `inactive` or `authority_unavailable`.
    cause: Option<&'static str>,
    detail: Option<String>,
    /// The first credential, of any kind. Null unless all are valid.
    token: Option<Shown>,
    /// The other credentials.
    also: Vec<Shown>,
    /// The record that keeps a credential out.
    record: Option<ListedRecord>,
    /// The rule of that record that covers it.
    rule: Option<Described>,
}

/// Whom a valid credential names. A time is null if the credential does not state it.
#[derive(Serialize, ToSchema)]
#[schema(as = Principal)]
struct Shown {
    issuer: String,
    name: Option<String>,
    username: Option<String>,
    claims: BTreeMap<String, Vec<String>>,
    issued_at: Option<String>,
    signed_in_at: Option<String>,
    expires_at: Option<String>,
}

impl From<&Principal> for Shown {
    fn from(principal: &Principal) -> Self {
        let [name, username] = principal.names().map(|name| name.map(str::to_owned));
        let [issued_at, signed_in_at, expires_at] =
            [principal.issued_at, principal.signed_in_at, principal.expires_at].map(|at| at.map(|at| at.to_string()));
        Self {
            issuer: principal.issuer.to_string(),
            name,
            username,
            claims: principal.claims(),
            issued_at,
            signed_in_at,
            expires_at,
        }
    }
}

/// Say whether this replica would admit a request with these credentials
#[utoipa::path(post, path = "/v1/explain", operation_id = "explain", request_body = Credentials,
    responses((status = 200, description = "The verdict.", body = Explained)))]
pub async fn explain(State(admin): State<Arc<Admin>>, request: Request) -> Result<Json<Explained>, Problem> {
    let sample = json_body::<Credentials>(request).await?.sample()?;
    let Explanation { principals, refusal, is_enforced } = admin.core.explain(sample).await;
    let revocation = refusal.as_ref().and_then(|refusal| refusal.revocation());
    let rule = revocation.and_then(|Revocation { selector, record }| {
        let mut selected = principals.iter().filter(|principal| selector.selects(principal));
        selected.find_map(|principal| record.covering(principal, Timestamp::now())).map(|entry| record.describe(entry))
    });
    let mut shown = principals.iter().map(|principal| Shown::from(&**principal));
    Ok(Json(Explained {
        admitted: refusal.is_none(),
        enforced: is_enforced,
        cause: refusal.as_ref().map(|refusal| refusal.cause()),
        detail: refusal.as_ref().map(|refusal| refusal.to_string()),
        token: shown.next(),
        also: shown.collect(),
        record: revocation.map(|revocation| ListedRecord::new(revocation, &[])),
        rule,
    }))
}
