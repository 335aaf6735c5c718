//! Tickets: what the gate knows of a stream, in a form that Envoy keeps and shows to each holder in turn.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Instant;

use serde::{Deserialize, Serialize};

use super::Core;
use crate::enforcer::{AdmitError, Hold, Opening, TicketId};
use crate::fleet::Unsupported;
use crate::identity::{Lease, LeaseSet};
use crate::revocation::{Places, Principal};
use crate::store::Feature;
use crate::time::Timestamp;

/// Envoy replays a call only while all that it has sent fits in 64 KiB.
const MAX_TICKET_BYTES: usize = 48 << 10;

/// Later releases must go on reading it: a stream may last through many upgrades. It has no `Debug`, for its secrets.
#[derive(Serialize, Deserialize)]
pub struct Ticket {
    pub id: TicketId,
    opened_at: Timestamp,
    principals: Box<[Arc<Principal>]>,
    places: Arc<Places>,
    host: Box<str>,
    path: Box<str>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    canary: Option<Box<str>>,
    #[serde(default)]
    client_address: Option<Box<str>>,
    #[serde(default)]
    request_id: Option<Box<str>>,
    /// By issuer, and only those that an authority must be asked about again.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    credentials: BTreeMap<Arc<str>, Box<str>>,
}

impl Ticket {
    /// Gives the opening its id, unless the ticket would be too large.
    pub(super) fn issue(opening: &mut Opening, leases: &[Arc<Lease>]) -> Option<String> {
        let Opening { principals, places, host, path, at: opened_at, canary, client_address, request_id, .. } =
            opening.clone();
        let (id, credentials) = (rand::random(), leases.iter().map(|lease| lease.expose()).collect());
        let ticket =
            Self { id, opened_at, principals, places, host, path, canary, client_address, request_id, credentials };
        let text = serde_json::to_string(&ticket);
        text.ok().filter(|text| text.len() <= MAX_TICKET_BYTES).inspect(|_| opening.ticket = Some(id))
    }

    /// Serde's error would quote a piece of it.
    pub fn parse(text: &str) -> Option<Self> {
        serde_json::from_str::<Self>(text).ok().filter(|ticket| !ticket.principals.is_empty())
    }
}

/// Why the gate must hold a stream itself.
#[derive(Debug, thiserror::Error)]
pub enum NoTickets {
    #[error("{} runs a release that would let a watch go", .0.names())]
    OldMembers(#[from] Unsupported),
    #[error("the store does not know yet that this replica hands streams over")]
    Unannounced,
}

/// Why this replica cannot take a stream over. Another may.
#[derive(Debug, thiserror::Error)]
pub enum NotTaken {
    #[error(transparent)]
    Enforcer(#[from] AdmitError),
    #[error("its issuer is not among this replica's [[issuers]], or is of another kind")]
    UnknownIssuer,
    #[error("the store does not know yet that this replica takes streams over")]
    Unannounced,
}

impl NotTaken {
    pub fn cause(&self) -> &'static str {
        match self {
            Self::Enforcer(error) => error.cause(),
            Self::UnknownIssuer => "unknown_issuer",
            Self::Unannounced => AdmitError::Stale.cause(),
        }
    }
}

impl Core {
    /// Call it before this replica takes part in a handover.
    pub async fn announce_watching(&self) -> bool {
        self.fleet.announce_watching().await
    }

    pub async fn may_issue_tickets(&self) -> Result<(), NoTickets> {
        self.fleet.require(Feature::Handover)?;
        self.announce_watching().await.then_some(()).ok_or(NoTickets::Unannounced)
    }

    /// After a crash Envoy opens every watch before it sends a ticket, so they wait in the room that they will fill.
    pub fn room_for_arrivals(&self) -> usize {
        if self.fleet.has_announced_watching() { self.enforcer.room_for_streams() } else { 0 }
    }

    /// Verifies nothing again: by now the token may have expired, and its key be gone.
    pub fn take_over(&self, ticket: Ticket) -> Result<(Hold, LeaseSet), NotTaken> {
        // It does not wait for the store: Envoy's tries must fit in `MAX_TRANSIT`.
        self.fleet.is_known_to_watch().then_some(()).ok_or(NotTaken::Unannounced)?;
        let Ticket {
            id,
            opened_at: at,
            mut principals,
            places,
            host,
            path,
            canary,
            client_address,
            request_id,
            credentials,
        } = ticket;
        let (identity, mut leases) = (self.identity.load_full(), Vec::new());
        for principal in &mut principals {
            let issuer = identity.settings.issuers.iter().find(|issuer| issuer.id == principal.issuer);
            issuer.ok_or(NotTaken::UnknownIssuer)?.intern(Arc::make_mut(principal));
            if let Some(credential) = credentials.get(&principal.issuer) {
                leases.push(self.rechecks.resume(principal, credential).ok_or(NotTaken::UnknownIssuer)?);
            }
        }
        let (places, bytes_beside) = (identity.intern(places), self.bytes_beside(&leases));
        let opening = Opening {
            principals,
            places,
            bytes_beside,
            host,
            path,
            at,
            client_address,
            request_id,
            canary,
            ticket: Some(id),
        };
        let (hold, follow_up) = self.enforcer.take_over(opening, Instant::now())?;
        follow_up.into_iter().for_each(|follow_up| self.fleet.send_follow_up(follow_up));
        self.cut_if_issuer_is_gone(&identity, &hold);
        self.tell_observer(&hold.stream().opening);
        Ok((hold, leases.into()))
    }
}
