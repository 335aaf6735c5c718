//! The glue that each rival needs: a receiver that puts signed events on its deny list, and an ext_authz server that
//! verifies a request's token and asks that list.

use std::net::SocketAddr;
use std::sync::Arc;

use axum::Router;
use axum::extract::State;
use envoy_types::ext_authz::v3::pb::{Authorization, AuthorizationServer, CheckRequest, CheckResponse, HttpStatusCode};
use envoy_types::ext_authz::v3::{CheckRequestExt, CheckResponseExt, DeniedHttpResponseBuilder};
use http::StatusCode;
use tonic::{Request, Response, Status};

use super::deny_list::{DenyList, Place};
use super::verifier::Verifier;

#[derive(Clone, Debug, clap::Args)]
pub struct Settings {
    pub(super) listen: SocketAddr,
    /// The local provider's URL
    issuer: String,
    #[command(flatten)]
    deny_list: Place,
}

pub(super) struct Authoriser {
    verifier: Verifier,
    deny_list: DenyList,
}

pub async fn run(settings: Settings) -> anyhow::Result<()> {
    let authoriser = Authoriser::new(&settings).await?;
    let ext_authz = AuthorizationServer::from_arc(authoriser.clone());
    let router = authoriser.receiver().route_service("/envoy.service.auth.v3.Authorization/Check", ext_authz);
    crate::service::serve(tokio::net::TcpListener::bind(settings.listen).await?, router).await;
    Ok(())
}

impl Authoriser {
    pub async fn new(settings: &Settings) -> anyhow::Result<Arc<Self>> {
        let verifier = Verifier::of(settings.issuer.clone()).await?;
        Ok(Arc::new(Self { verifier, deny_list: DenyList::open(settings.deny_list.clone()).await? }))
    }

    pub fn receiver(self: Arc<Self>) -> Router {
        let receive = async |State(authoriser): State<Arc<Self>>, set: String| {
            let Some(session) = authoriser.verifier.session_revoked_by(&set) else { return StatusCode::BAD_REQUEST };
            authoriser.deny_list.add(&session).await.map_or(StatusCode::SERVICE_UNAVAILABLE, |()| StatusCode::ACCEPTED)
        };
        Router::new().route("/ssf/events", axum::routing::post(receive)).with_state(self)
    }

    /// Returns the session. Only a bad or revoked token is `Unauthenticated`, so that a fault never counts as a refusal.
    pub async fn admit(&self, authorization: Option<&str>) -> Result<String, Status> {
        let session = authorization.and_then(|header| self.verifier.session_of(header));
        let session = session.ok_or_else(|| Status::unauthenticated("no valid token"))?;
        self.check_session(&session).await?;
        Ok(session)
    }

    pub async fn check_session(&self, session: &str) -> Result<(), Status> {
        match self.deny_list.has(session).await {
            Ok(false) => Ok(()),
            Ok(true) => Err(Status::unauthenticated("revoked")),
            Err(error) => Err(Status::unavailable(format!("{error:#}"))),
        }
    }
}

#[tonic::async_trait]
impl Authorization for Authoriser {
    async fn check(&self, request: Request<CheckRequest>) -> Result<Response<CheckResponse>, Status> {
        let authorization = request.get_ref().get_client_headers().and_then(|headers| headers.get("authorization"));
        Ok(Response::new(match self.admit(authorization.map(String::as_str)).await {
            Ok(_) => CheckResponse::with_status(Status::ok("")),
            Err(refusal) if refusal.code() == tonic::Code::Unauthenticated => {
                let (mut verdict, mut reply) = (CheckResponse::with_status(refusal), DeniedHttpResponseBuilder::new());
                reply.set_http_status(HttpStatusCode::Unauthorized);
                verdict.set_http_response(reply);
                verdict
            }
            Err(fault) => return Err(fault),
        }))
    }
}
