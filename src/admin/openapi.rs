//! The OpenAPI document. The routes describe themselves, and this adds what the guard does for all of them.

use axum::Extension;
use axum::body::Bytes;
use axum::response::IntoResponse;
use http::{Method, header};
use utoipa::OpenApi;
use utoipa::openapi::security::{Http, HttpAuthScheme, SecurityScheme};
use utoipa::openapi::{Content, Ref, ResponseBuilder};

use super::{ProblemBody, only_reads};

#[derive(OpenApi)]
#[openapi(
    info(
        title = "streamcut admin API",
        version = "1",
        description = "Times are RFC 3339, in UTC. An unknown route gets 404 and a wrong method 405, each with a Problem."
    ),
    servers((url = "/")),
    security(("adminToken" = [])),
    components(schemas(ProblemBody))
)]
struct Frame;

#[derive(Clone)]
pub struct Document(Bytes);

pub fn document(routes: utoipa::openapi::OpenApi) -> Document {
    let mut api = Frame::openapi().merge_from(routes);
    let bearer = SecurityScheme::Http(Http::new(HttpAuthScheme::Bearer));
    api.components.get_or_insert_default().add_security_scheme("adminToken", bearer);
    for (path, item) in &mut api.paths.paths {
        for (method, operation) in [(Method::GET, &mut item.get), (Method::POST, &mut item.post)] {
            let Some(operation) = operation else { continue };
            let takes_input = operation.request_body.is_some() || operation.parameters.is_some();
            let problems = [
                (takes_input, "400", "The body or a parameter is wrong, or too large."),
                (true, "401", "No good admin token."),
                (!only_reads(&method, path), "403", "The token's role is `read`."),
                (true, "429", "Over `limits.requests_per_second`, or too many such calls at once."),
            ];
            for (_, status, meaning) in problems.into_iter().filter(|(applies, ..)| *applies) {
                let problem = Content::new(Some(Ref::from_schema_name("Problem")));
                let response = ResponseBuilder::new().description(meaning).content("application/json", problem);
                operation.responses.responses.insert(status.into(), response.into());
            }
        }
    }
    Document(serde_json::to_vec(&api).expect("plain data serialises").into())
}

/// Get this document
#[utoipa::path(get, path = "/v1/openapi.json", operation_id = "getOpenApi",
    responses((status = 200, description = "This document.", body = Object)))]
pub async fn serve(Extension(Document(json)): Extension<Document>) -> impl IntoResponse {
    ([(header::CONTENT_TYPE, "application/json")], json)
}
