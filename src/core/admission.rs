//! Admits a request, or says whether it would.

use std::sync::Arc;
use std::time::Instant;

use super::{Core, OpenStream, Ticket};
use crate::enforcer::{AdmitError, Cause, Cut, Hold, Opening};
use crate::identity::{CredentialError, Identity, Lease, LeaseSet, Request, Sample, Verdict, Verified};
use crate::revocation::{Claim, Principal, Revocation};
use crate::telemetry::Throttle;
use crate::text::clip;
use crate::time::Timestamp;

pub const CANARY_HEADER: &str = "x-streamcut-canary";
/// What the wiring lists under `request_attributes` for it.
const CLIENT_ADDRESS: &str = "source.address";
const MAX_KEPT_BYTES: usize = 256;

pub enum Admission {
    /// Its credentials are rechecked for as long as the leases are kept.
    Held(Hold, LeaseSet),
    /// For a watch to hold. The text may have a credential in it.
    Ticketed(String),
    /// With the reason why it needs no credential.
    Unguarded(&'static str),
    /// Passes with no credential, but must not turn into a stream.
    Preflight,
}

/// Why a request is turned away. The message is for operators; a client gets the `cause` alone.
#[derive(Clone, Debug, thiserror::Error)]
pub enum Refusal {
    #[error(transparent)]
    Credential(#[from] CredentialError),
    #[error(transparent)]
    Enforcer(#[from] AdmitError),
}

impl Refusal {
    pub fn cause(&self) -> &'static str {
        match self {
            Self::Credential(error) => error.cause(),
            Self::Enforcer(error) => error.cause(),
        }
    }

    /// Whether the same request may well be admitted a little later.
    pub fn is_transient(&self) -> bool {
        match self {
            Self::Credential(error) => error.is_transient(),
            Self::Enforcer(_) => self.revocation().is_none(),
        }
    }

    pub fn revocation(&self) -> Option<&Revocation> {
        if let Self::Enforcer(AdmitError::Revoked(revocation)) = self { Some(revocation) } else { None }
    }
}

pub struct Explanation {
    pub principals: Vec<Arc<Principal>>,
    pub refusal: Option<Refusal>,
    pub is_enforced: bool,
}

impl Core {
    pub async fn admit(&self, request: &Request<'_>, wants_ticket: bool) -> Result<Admission, Refusal> {
        let identity = self.identity.load_full();
        Ok(match identity.identify(request, Timestamp::now()).await? {
            Verdict::Guard(verified) => self.hold(&identity, verified, request, wants_ticket)?,
            Verdict::Pass(why) => Admission::Unguarded(why),
            Verdict::Preflight => Admission::Preflight,
        })
    }

    fn hold(
        &self,
        identity: &Arc<Identity>,
        verified: Vec<Verified>,
        request: &Request,
        wants_ticket: bool,
    ) -> Result<Admission, AdmitError> {
        static NO_SUBJECT: Throttle = Throttle::once_a_minute();
        let leases: Box<[_]> = verified.iter().filter_map(|one| one.lease.clone()).collect();
        let principals: Box<[_]> = verified.into_iter().map(|one| one.principal).collect();
        if let Some(nameless) =
            principals.iter().find(|one| one.value(&Claim::Subject).is_none() && NO_SUBJECT.allows())
        {
            tracing::warn!(
                issuer = &*nameless.issuer,
                "a token has no subject, so revoking its user misses it; set issuers.claims.subject"
            );
        }
        let kept = |text: &str| Box::from(clip(text, MAX_KEPT_BYTES));
        let mut opening = Opening {
            principals,
            places: identity.places_read_in(request),
            bytes_beside: self.bytes_beside(&leases),
            host: kept(&request.header(":authority")),
            path: kept(&request.path()),
            at: Timestamp::now(),
            client_address: request.proxy.and_then(|proxy| Some(kept(proxy.attribute(CLIENT_ADDRESS)?.as_str()?))),
            request_id: request.values("x-request-id").next().map(|id| kept(&id)),
            canary: request.values(CANARY_HEADER).next().map(|mark| kept(&mark)),
            ticket: None,
        };
        let ticket = if wants_ticket { Ticket::issue(&mut opening, &leases) } else { None };
        let hold = self.enforcer.admit(opening, Instant::now())?;
        self.cut_if_issuer_is_gone(identity, &hold);
        self.tell_observer(&hold.stream().opening);
        if self.audits_streams.get().is_some() {
            self.audit.record_routine("opened", serde_json::json!({"stream": OpenStream::from(hold.stream())}));
        }
        Ok(ticket.map_or(Admission::Held(hold, leases), Admission::Ticketed))
    }

    /// Where this request is sent if it is a page load, and its credential is refused.
    pub fn signed_out_url(&self, request: &Request) -> Option<String> {
        self.identity.load().settings.signed_out_url(request).map(str::to_owned)
    }

    pub(super) fn bytes_beside(&self, leases: &[Arc<Lease>]) -> usize {
        self.bytes_observed() + leases.iter().map(|lease| lease.bytes()).sum::<usize>()
    }

    /// A reload that removed the issuer since `identity` has swept the index without finding this stream.
    pub(super) fn cut_if_issuer_is_gone(&self, identity: &Arc<Identity>, hold: &Hold) {
        let current = self.identity.load();
        let is_gone = |principal: &Arc<Principal>| current.settings.issuers.find(&principal.issuer).is_none();
        if !Arc::ptr_eq(&current, identity) && hold.stream().opening.principals.iter().any(is_gone) {
            hold.stream().cut(&Cut::new(Cause::IssuerRemoved, Instant::now()));
        }
    }

    /// What `admit` would say on a route that needs a credential. The credential does not count as seen.
    pub async fn explain(&self, sample: Sample) -> Explanation {
        let (principals, refusal) = match self.verify_sample(sample).await {
            Ok(principals) => {
                let refusal = self.enforcer.would_admit(&principals, Timestamp::now(), Instant::now()).err();
                (principals, refusal.map(Refusal::from))
            }
            Err(error) => (Vec::new(), Some(error.into())),
        };
        Explanation { principals, refusal, is_enforced: self.fleet.is_enforcing() }
    }

    async fn verify_sample(&self, mut sample: Sample) -> Result<Vec<Arc<Principal>>, CredentialError> {
        let identity = self.identity.load_full();
        sample.place_token(&identity.settings.issuers);
        let proxy =
            sample.as_proxy().ok_or(CredentialError::malformed("the certificate is not X.509 in PEM".into()))?;
        let headers = sample.headers.iter().map(|(name, value)| (&**name, value.as_bytes())).collect();
        let request = Request { headers, has_body: false, proxy: Some(&proxy) };
        let verified = identity.verify_all(&request, sample.token.clone(), Timestamp::now()).await?;
        if verified.is_empty() {
            Err(CredentialError::Missing)
        } else {
            Ok(verified.into_iter().map(|one| one.principal).collect())
        }
    }
}
