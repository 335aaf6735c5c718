//! A stream, as the admin API and the audit log show it.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use crate::enforcer::Stream;
use crate::revocation::Principal;

#[derive(Clone, Debug, Serialize, Deserialize, ToSchema)]
pub struct OpenStream {
    #[serde(flatten)]
    pub caller: Caller,
    /// By the request's other credentials. Revoking any of them ends the stream.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub also: Vec<Caller>,
    pub host: String,
    /// Without the query string.
    pub path: String,
    pub opened_at: String,
    /// Envoy's `source.address`, if the wiring asks for it.
    pub client_address: Option<String>,
    /// The request's `x-request-id`.
    pub request_id: Option<String>,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize, ToSchema)]
pub struct Caller {
    pub issuer: String,
    pub sub: Option<String>,
    pub sid: Option<String>,
    pub jti: Option<String>,
    /// These two are only shown. Nothing is revoked by them.
    pub name: Option<String>,
    pub username: Option<String>,
    /// Every other claim by which it can be revoked.
    pub claims: BTreeMap<String, Vec<String>>,
}

impl From<&Principal> for Caller {
    fn from(principal: &Principal) -> Self {
        let mut claims = principal.claims();
        let mut take = |name| claims.remove(name).and_then(|values| values.into_iter().next());
        let (sub, sid, jti) = (take("sub"), take("sid"), take("jti"));
        let [name, username] = principal.names().map(|name| name.map(str::to_owned));
        Self { issuer: principal.issuer.to_string(), sub, sid, jti, name, username, claims }
    }
}

impl From<&Stream> for OpenStream {
    fn from(Stream { opening, .. }: &Stream) -> Self {
        let mut callers = opening.principals.iter().map(|principal| Caller::from(&**principal));
        Self {
            caller: callers.next().unwrap_or_default(),
            also: callers.collect(),
            host: opening.host.to_string(),
            path: opening.path.to_string(),
            opened_at: opening.at.to_string(),
            client_address: opening.client_address.as_deref().map(str::to_owned),
            request_id: opening.request_id.as_deref().map(str::to_owned),
        }
    }
}
