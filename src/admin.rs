//! The admin port: who may call, and the routes that an operator's commands use.

mod bodies;
mod console;
mod directories;
mod explain;
mod listings;
mod openapi;
mod paging;
mod revoke;
mod status;
mod whom;

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

use arc_swap::ArcSwap;
use axum::extract::{Request, State};
use axum::middleware::{self, Next};
use axum::response::{IntoResponse, Response};
use axum::{Extension, Json, Router};
use http::{Method, StatusCode, header};
use serde::de::{DeserializeOwned, IgnoredAny};
use serde_json::json;
use tokio::sync::Semaphore;
use utoipa_axum::router::OpenApiRouter;
use utoipa_axum::routes;

use self::listings::Listings;
pub use self::whom::{MAX_LIST_BYTES, MAX_VALUES};
use crate::core::Core;
use crate::directories::Directories;
use crate::listen::{Caller, RateLimit, Who, bearer, read_body};
use crate::settings::{Secret, Section};
use crate::telemetry::{Audit, Throttle};
use crate::text::{clip, printable};

const MAX_BODY_BYTES: usize = 64 << 10;
const MIN_TOKEN_CHARACTERS: usize = 16;

#[derive(Clone, Debug)]
pub struct Settings {
    pub tokens: Vec<AdminToken>,
    receipt_timeout: Duration,
}

#[derive(Clone, Debug)]
pub struct AdminToken {
    name: String,
    token: Secret,
    may_revoke: bool,
}

impl Settings {
    pub fn read(section: &mut Section) -> Self {
        let mut tokens: Vec<AdminToken> = Vec::new();
        for mut entry in section.sections("tokens") {
            if !entry.has("token_file") {
                entry.require("token");
            }
            let name = entry.require("name").text("name").unwrap_or_default();
            let may_revoke =
                entry.require("role").choice("role", &[("revoke", true), ("read", false)]).unwrap_or(false);
            let Some(token) = entry.secret("token") else { continue };
            if token.reveal().chars().count() < MIN_TOKEN_CHARACTERS {
                entry.mistake("token", format!("must be at least {MIN_TOKEN_CHARACTERS} characters"));
            } else if tokens.iter().any(|other| other.token.matches(&token.reveal())) {
                entry.mistake("token", "is the same as another, so the audit log could not tell them apart");
            } else if token.reveal().starts_with("replace-") {
                entry.warn("token", "is an example that anyone can read; make one with `openssl rand -hex 32`");
            }
            tokens.push(AdminToken { name, token, may_revoke });
        }
        let timeout = section.duration_at_least("receipt_timeout", Duration::from_millis(10));
        if timeout.is_some_and(|timeout| timeout > Duration::from_secs(60)) {
            section.mistake("receipt_timeout", "must be at most 60s; ask for the receipt again by its id instead");
        }
        Self { tokens, receipt_timeout: timeout.unwrap_or(Duration::from_secs(5)) }
    }

    /// Compares with every token, so that the time taken tells nothing.
    fn holder_of(&self, offered: &str) -> Option<AdminToken> {
        let matches: Vec<_> = self.tokens.iter().filter(|known| known.token.matches(offered)).collect();
        // A file may have been changed to something too short since it was checked.
        matches.first().filter(|_| offered.chars().count() >= MIN_TOKEN_CHARACTERS).map(|&known| known.clone())
    }
}

/// What the admin port's routes share.
pub struct Admin {
    settings: ArcSwap<Settings>,
    core: Arc<Core>,
    directories: Arc<Directories>,
    audit: Arc<Audit>,
    rate: RateLimit,
    listings: Listings,
    /// A list takes tens of megabytes, so one is revoked at a time.
    lists: Arc<Semaphore>,
}

impl Admin {
    pub fn new(
        settings: Settings,
        core: Arc<Core>,
        directories: Arc<Directories>,
        audit: Arc<Audit>,
        rate: RateLimit,
    ) -> Arc<Self> {
        Arc::new(Self {
            settings: ArcSwap::from_pointee(settings),
            core,
            directories,
            audit,
            rate,
            listings: Listings::default(),
            lists: Semaphore::new(1).into(),
        })
    }

    pub fn reconfigure(&self, settings: Settings) {
        self.settings.store(Arc::new(settings));
    }
}

/// Whose token a call came with, and from where.
#[derive(Clone)]
struct SignedIn {
    token: AdminToken,
    address: IpAddr,
}

/// One line that names the cause and the next step.
#[derive(Clone, Debug)]
struct Problem(StatusCode, String);

impl From<String> for Problem {
    fn from(problem: String) -> Self {
        Self(StatusCode::BAD_REQUEST, problem)
    }
}

impl IntoResponse for Problem {
    fn into_response(self) -> Response {
        let challenge = (self.0 == StatusCode::UNAUTHORIZED).then_some([(header::WWW_AUTHENTICATE, "Bearer")]);
        (self.0, challenge, Extension(self.clone()), Json(ProblemBody { error: printable(&self.1).into() }))
            .into_response()
    }
}

#[derive(serde::Serialize, utoipa::ToSchema)]
#[schema(as = Problem)]
struct ProblemBody {
    /// The cause and the next step.
    error: String,
}

type Reply = Result<Response, Problem>;

pub fn router(admin: Arc<Admin>) -> Router {
    let no_route =
        async || Problem(StatusCode::NOT_FOUND, "there is no such route; GET /v1/openapi.json lists them".into());
    let (api, paths) = OpenApiRouter::new()
        .routes(routes!(revoke::revoke, listings::revocations))
        .routes(routes!(revoke::revoke_each))
        .routes(routes!(revoke::receipt))
        .routes(routes!(revoke::withdraw))
        .routes(routes!(revoke::unblock))
        .routes(routes!(revoke::canary))
        .routes(routes!(directories::confirm))
        .routes(routes!(listings::streams))
        .routes(routes!(listings::people))
        .routes(routes!(explain::explain))
        .routes(routes!(status::status))
        .routes(routes!(status::me))
        .routes(routes!(openapi::serve))
        .split_for_parts();
    api.layer(Extension(openapi::document(paths)))
        .fallback(no_route)
        .method_not_allowed_fallback(async || {
            Problem(StatusCode::METHOD_NOT_ALLOWED, "this route takes another method".into())
        })
        .layer(middleware::from_fn_with_state(admin.clone(), guard))
        .with_state(admin)
        .merge(console::router())
}

fn only_reads(method: &Method, path: &str) -> bool {
    method == Method::GET || path == "/v1/explain"
}

/// Lets the holders of tokens in, as far as their roles go, and audits every refusal.
async fn guard(
    State(admin): State<Arc<Admin>>,
    Extension(peer): Extension<Arc<Caller>>,
    mut request: Request,
    next: Next,
) -> Response {
    static FLOOD: Throttle = Throttle::per_second(100);
    let (method, path) = (request.method().clone(), clip(request.uri().path(), 200).to_owned());
    let caller = bearer(request.headers()).and_then(|offered| admin.settings.load().holder_of(offered));
    let who = caller.as_ref().map_or(Who::Stranger(peer.address.ip()), |caller| Who::Named(caller.name.clone()));
    if caller.is_some() {
        peer.trust();
    }
    let mut response = match (admin.rate.check(&who), &caller) {
        (Err(problem), _) => Problem(StatusCode::TOO_MANY_REQUESTS, problem).into_response(),
        (_, None) => {
            Problem(StatusCode::UNAUTHORIZED, "give one of [[admin.tokens]] as a bearer token".into()).into_response()
        }
        (_, Some(caller)) if !caller.may_revoke && !only_reads(&method, &path) => {
            Problem(StatusCode::FORBIDDEN, "this token's role is read; use one whose role is revoke".into())
                .into_response()
        }
        (_, Some(caller)) => {
            request.extensions_mut().insert(SignedIn { token: caller.clone(), address: peer.address.ip() });
            next.run(request).await
        }
    };
    // Listings name people, and a browser must not keep them.
    response.headers_mut().insert(header::CACHE_CONTROL, header::HeaderValue::from_static("no-store"));
    let Some(Problem(status, problem)) = response.extensions().get::<Problem>() else { return response };
    let could_be_a_flood = caller.is_none() || *status == StatusCode::TOO_MANY_REQUESTS;
    if !could_be_a_flood || FLOOD.allows() {
        let by = caller.map(|caller| format!("operator {}", caller.name));
        let line = json!({"by": by, "from": peer.address.ip(), "method": method.as_str(), "path": path, "status": status.as_u16(), "reason": problem});
        admin.audit.record("admin_refused", line);
    }
    response
}

async fn json_body<T: DeserializeOwned>(request: Request) -> Result<T, Problem> {
    json_body_within(request, MAX_BODY_BYTES).await
}

async fn json_body_within<T: DeserializeOwned>(request: Request, max_bytes: usize) -> Result<T, Problem> {
    let body = read_body(request.into_body(), max_bytes).await?;
    let body = body.strip_prefix("\u{feff}".as_bytes()).unwrap_or(&body);
    let fields: BTreeMap<String, IgnoredAny> =
        serde_json::from_slice(body).map_err(|error| match error.classify() {
            // This message would repeat the body, which may be a token.
            serde_json::error::Category::Data => "the body must be a JSON object".to_owned(),
            _ => format!("the body is not JSON ({error}); send one object"),
        })?;
    // From the text again, so that a field given twice is an error.
    serde_json::from_slice(body).map_err(|error| {
        let names: Vec<_> = fields.keys().map(|name| clip(name, 32)).take(16).collect();
        format!("the body, with the fields {names:?}, is not right: {}", clip(&error.to_string(), 300)).into()
    })
}
