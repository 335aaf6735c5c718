//! The demo service, guarding itself: it asks the deny list when a stream opens, and again before each message.

use std::sync::Arc;

use axum::body::Body;
use axum::extract::{Request, State};
use axum::middleware::{Next, from_fn_with_state};
use axum::response::Response;
use futures_util::TryStreamExt;
use http_body_util::{BodyStream, StreamBody};

use super::authoriser::{Authoriser, Settings};
use crate::service::Service;

pub async fn run(settings: Settings) -> anyhow::Result<()> {
    let authoriser = Authoriser::new(&settings).await?;
    let guarded =
        |router: axum::Router| router.layer(from_fn_with_state(authoriser.clone(), guard)).merge(authoriser.receiver());
    let _service = Service::wrapped(settings.listen, guarded).await?;
    std::future::pending().await
}

async fn guard(State(authoriser): State<Arc<Authoriser>>, request: Request, next: Next) -> Response {
    let authorization = request.headers().get("authorization").and_then(|header| header.to_str().ok());
    let session: Arc<str> = match authoriser.admit(authorization).await {
        Ok(session) => session.into(),
        Err(refusal) => return refusal.into_http(),
    };
    let check = move |frame| {
        let (authoriser, session) = (authoriser.clone(), session.clone());
        async move { authoriser.check_session(&session).await.map(|()| frame).map_err(axum::Error::new) }
    };
    next.run(request).await.map(|body| Body::new(StreamBody::new(BodyStream::new(body).and_then(check))))
}
