//! The events port. Each route answers in the words of its own standard.

use std::sync::Arc;

use axum::body::Bytes;
use axum::extract::rejection::PathRejection;
use axum::extract::{Path, Request, State};
use axum::middleware::{self, Next};
use axum::response::{IntoResponse, Response};
use axum::routing::post;
use axum::{Extension, Json, Router};
use http::{Method, StatusCode, header};
use serde_json::json;

use super::global_revocation::unauthenticated;
use super::{Accepted, EventError, MAX_EVENT_BYTES, Outcome, Receiver, SENDER_ADDRESS, Webhook};
use crate::listen::{Caller, RateLimit, Who, bearer, is_authorized_by, read_body};
use crate::time::Timestamp;

const UNKNOWN: &str = "unknown";
/// Okta sends it once, to see that the hook's owner is there.
const CHALLENGE: &str = "x-okta-verification-challenge";

pub fn router(receiver: Arc<Receiver>, rate: RateLimit) -> Router {
    Router::new()
        .route("/ssf/events", post(push))
        .route("/oidc/backchannel-logout", post(logout))
        .route("/global-token-revocation", post(revoke_globally))
        .route("/webhooks/{name}", post(hook).get(hook))
        .layer(middleware::from_fn_with_state(Arc::new(rate), limit))
        .with_state(receiver)
}

/// Only what is refused counts, and only that gets 429: a provider may come through the same proxy as a stranger.
async fn limit(
    State(rate): State<Arc<RateLimit>>,
    Extension(caller): Extension<Arc<Caller>>,
    request: Request,
    next: Next,
) -> Response {
    let response = SENDER_ADDRESS.scope(caller.address.ip(), next.run(request)).await;
    match response.status().is_client_error().then(|| rate.check(&Who::Stranger(caller.address.ip()))) {
        Some(Err(problem)) => try_again(StatusCode::TOO_MANY_REQUESTS, &problem),
        _ => response,
    }
}

async fn body_of(body: axum::body::Body) -> Result<Bytes, EventError> {
    read_body(body, MAX_EVENT_BYTES).await.map_err(EventError::request)
}

async fn push(State(receiver): State<Arc<Receiver>>, request: Request) -> Response {
    let (head, body) = request.into_parts();
    let outcome = counted(&receiver, async |sender| {
        let body = body_of(body).await?;
        let text = String::from_utf8_lossy(&body);
        let (transmitter, jws) = receiver.transmitters.load().open(&text)?;
        transmitter.issuer().clone_into(sender);
        if transmitter.settings.authorization.as_ref().is_some_and(|secret| !is_authorized_by(&head.headers, secret)) {
            let problem = "the Authorization header is missing or wrong";
            return Err(EventError::Invalid("authentication_failed", problem.into()));
        }
        receiver.receive_set(&transmitter, &jws).await
    });
    match outcome.await {
        Ok(_) => StatusCode::ACCEPTED.into_response(),
        Err(EventError::Invalid(code, description)) => {
            let body = Json(json!({"err": code, "description": description}));
            (StatusCode::BAD_REQUEST, [(header::CONTENT_LANGUAGE, "en")], body).into_response()
        }
        Err(EventError::TryAgain(problem)) => try_again(StatusCode::SERVICE_UNAVAILABLE, &problem),
    }
}

async fn logout(State(receiver): State<Arc<Receiver>>, request: Request) -> Response {
    let outcome = counted(&receiver, async |sender| {
        let body = body_of(request.into_body()).await?;
        let field = url::form_urlencoded::parse(&body).find(|(name, _)| name == "logout_token");
        let (_, text) = field.ok_or_else(|| EventError::request("the form has no logout_token"))?;
        let (transmitter, jws) = receiver.transmitters.load().open(&text)?;
        transmitter.issuer().clone_into(sender);
        receiver.receive_logout(&transmitter, &jws).await
    });
    let response = match outcome.await {
        Ok(_) => StatusCode::OK.into_response(),
        Err(EventError::Invalid(_, problem)) => oauth_error(StatusCode::BAD_REQUEST, "invalid_request", &problem),
        Err(EventError::TryAgain(problem)) => try_again(StatusCode::SERVICE_UNAVAILABLE, &problem),
    };
    ([(header::CACHE_CONTROL, "no-store")], response).into_response()
}

async fn revoke_globally(State(receiver): State<Arc<Receiver>>, request: Request) -> Response {
    let (head, body) = request.into_parts();
    let outcome = counted(&receiver, async |sender| {
        let body = body_of(body).await?;
        let text = bearer(&head.headers).ok_or_else(|| unauthenticated(EventError::request("there is none")))?;
        let (transmitter, jws) = receiver.transmitters.load().open(text).map_err(unauthenticated)?;
        transmitter.issuer().clone_into(sender);
        receiver.receive_global_revocation(&transmitter, &jws, &body).await
    });
    match outcome.await {
        Ok(Accepted::Unmatched) => {
            oauth_error(StatusCode::NOT_FOUND, "invalid_request", "no token here could be that subject's")
        }
        Ok(_) => StatusCode::NO_CONTENT.into_response(),
        Err(EventError::Invalid("authentication_failed", problem)) => {
            ([(header::WWW_AUTHENTICATE, "Bearer")], oauth_error(StatusCode::UNAUTHORIZED, "invalid_token", &problem))
                .into_response()
        }
        Err(EventError::Invalid("access_denied", problem)) => {
            oauth_error(StatusCode::FORBIDDEN, "insufficient_scope", &problem)
        }
        Err(EventError::Invalid(_, problem)) => oauth_error(StatusCode::BAD_REQUEST, "invalid_request", &problem),
        Err(EventError::TryAgain(problem)) => try_again(StatusCode::SERVICE_UNAVAILABLE, &problem),
    }
}

async fn hook(
    State(receiver): State<Arc<Receiver>>,
    name: Result<Path<String>, PathRejection>,
    request: Request,
) -> Response {
    let (webhooks, name) = (receiver.webhooks.load_full(), name.map(|Path(name)| name).unwrap_or_default());
    let Some(webhook) = webhooks.iter().find(|webhook| webhook.name == name) else {
        let problem = "none of [[webhooks]] has that name";
        receiver.count(UNKNOWN, &Err(EventError::request(problem)));
        return oauth_error(StatusCode::NOT_FOUND, "invalid_request", problem);
    };
    match deliver(&receiver, webhook, request).await {
        Ok(response) => response,
        Err(EventError::TryAgain(problem)) => try_again(StatusCode::SERVICE_UNAVAILABLE, &problem),
        Err(EventError::Invalid(code, problem)) => {
            let status = if code == "invalid_request" { StatusCode::BAD_REQUEST } else { StatusCode::UNAUTHORIZED };
            let response = oauth_error(status, code, &problem);
            receiver.count(&webhook.sender(), &Err(EventError::Invalid(code, problem)));
            response
        }
    }
}

async fn deliver(receiver: &Receiver, webhook: &Webhook, request: Request) -> Result<Response, EventError> {
    let (head, body) = request.into_parts();
    let is_known = webhook.authentication.check_headers(&head.headers)?;
    let (readings, delivery) = {
        // A known sender's batch may be large, so few are read at once.
        let _turn = if is_known { receiver.batches.acquire().await.ok() } else { None };
        let body = read_body(body, webhook.max_body_bytes()).await.map_err(EventError::request)?;
        let delivery = webhook.authentication.check_body(&head.headers, &body, Timestamp::now())?;
        if head.method != Method::POST {
            let challenge = head.headers.get(CHALLENGE).and_then(|value| value.to_str().ok());
            let challenge = challenge.ok_or_else(|| EventError::request("events come by POST"))?;
            return Ok(Json(json!({"verification": challenge})).into_response());
        }
        (webhook.read_body(&body, Timestamp::now()).map_err(EventError::request)?, delivery)
    };
    receiver.receive_webhook(webhook, readings, delivery).await.map(|()| StatusCode::NO_CONTENT.into_response())
}

/// `receive` names the sender as soon as it knows it.
async fn counted(receiver: &Receiver, receive: impl AsyncFnOnce(&mut String) -> Outcome) -> Outcome {
    let mut sender = UNKNOWN.to_owned();
    let outcome = receive(&mut sender).await;
    receiver.count(&sender, &outcome);
    outcome
}

fn oauth_error(status: StatusCode, code: &str, description: &str) -> Response {
    (status, Json(json!({"error": code, "error_description": description}))).into_response()
}

fn try_again(status: StatusCode, problem: &str) -> Response {
    ([(header::RETRY_AFTER, "5")], oauth_error(status, "temporarily_unavailable", problem)).into_response()
}
