//! A local identity provider. It signs in whoever asks, so it belongs on a test stand and nowhere else.

mod key;
mod transmitter;

use std::net::SocketAddr;
use std::ops::Deref;
use std::sync::Arc;

use axum::extract::State;
use axum::routing::{get, post};
use axum::{Form, Json, Router};
use http::StatusCode;
use parking_lot::Mutex;
use serde_json::{Value, json};

pub use self::key::{ALGORITHMS, Key, base64url};
pub use self::transmitter::{CLIENT_ID, CLIENT_SECRET, MANAGEMENT_TOKEN, Streams};
use crate::replica::Answer;
use crate::{Task, http, merge, now_seconds, random_id, spawn};

pub const CAEP: &str = "https://schemas.openid.net/secevent/caep/event-type";
pub const RISC: &str = "https://schemas.openid.net/secevent/risc/event-type";

pub struct Provider {
    identity: Arc<Identity>,
    _task: Task,
}

pub struct Identity {
    pub issuer: String,
    pub key: Key,
    pub key_set: Mutex<KeySet>,
    pub streams: Mutex<Streams>,
    /// Where a sign-out is pushed to, besides the managed streams.
    pub push_url: Mutex<Option<String>>,
}

#[derive(Default)]
pub struct KeySet {
    pub keys: Vec<Value>,
    pub fetches: usize,
    pub is_down: bool,
}

#[derive(Clone, Debug, serde::Serialize)]
pub struct SignIn {
    #[serde(rename = "access_token")]
    pub token: String,
    pub sub: String,
    pub sid: String,
    pub jti: String,
}

impl Deref for Provider {
    type Target = Identity;

    fn deref(&self) -> &Identity {
        &self.identity
    }
}

impl Provider {
    pub async fn start() -> Self {
        Self::at(([127, 0, 0, 1], 0).into(), None).await.expect("a loopback port")
    }

    pub async fn at(address: SocketAddr, issuer: Option<String>) -> std::io::Result<Self> {
        let (listener, key) = (tokio::net::TcpListener::bind(address).await?, Key::generate("ES256"));
        let issuer = issuer.unwrap_or(format!("http://{}", listener.local_addr()?));
        let discovery = Json(json!({"issuer": issuer, "jwks_uri": format!("{issuer}/jwks")}));
        let key_set = Mutex::new(KeySet { keys: vec![key.jwk()], ..KeySet::default() });
        let identity =
            Arc::new(Identity { issuer, key, key_set, streams: Mutex::default(), push_url: Mutex::default() });
        let router = Router::new()
            .route("/.well-known/openid-configuration", get(discovery))
            .route("/jwks", get(keys))
            .route(
                "/sign-in",
                post(async |State(identity): State<Arc<Identity>>, Form(who): Form<Who>| {
                    Json(identity.sign_in(&who.sub))
                }),
            )
            .route("/sign-out", post(sign_out))
            .merge(transmitter::routes())
            .with_state(identity.clone());
        Ok(Self { identity, _task: spawn(crate::service::serve(listener, router)) })
    }
}

impl Identity {
    /// An entry for streamcut's `[[issuers]]`.
    pub fn as_issuer(&self, changes: Value) -> Value {
        merged(json!({"issuer": self.issuer, "audiences": ["api"]}), changes)
    }

    /// An entry for streamcut's `[[transmitters]]`.
    pub fn as_transmitter(&self, changes: Value) -> Value {
        merged(json!({"issuer": self.issuer, "audiences": ["streamcut"]}), changes)
    }

    pub fn sign_in(&self, sub: &str) -> SignIn {
        self.sign_in_with(sub, json!({}))
    }

    /// `changes` are merged over the usual claims.
    pub fn sign_in_with(&self, sub: &str, changes: Value) -> SignIn {
        let claims = self.claims(sub, changes);
        let text = |name: &str| claims[name].as_str().unwrap_or_default().to_owned();
        SignIn {
            token: self.key.sign(json!({"typ": "at+jwt"}), &claims),
            sub: text("sub"),
            sid: text("sid"),
            jti: text("jti"),
        }
    }

    pub fn claims(&self, sub: &str, changes: Value) -> Value {
        let now = now_seconds();
        let usual = json!({
            "iss": self.issuer, "aud": "api", "sub": sub, "email": format!("{sub}@example.com"),
            "sid": random_id(), "jti": random_id(), "iat": now, "exp": now + 7200,
        });
        merged(usual, changes)
    }

    pub fn user(&self, sub: &str) -> Value {
        json!({"format": "iss_sub", "iss": self.issuer, "sub": sub})
    }

    /// The claims of a SET with one event.
    pub fn event(&self, event_type: &str, subject: Value, payload: Value) -> Value {
        json!({"iss": self.issuer, "aud": "streamcut", "iat": now_seconds(), "jti": random_id(), "sub_id": subject, "events": {event_type: payload}})
    }

    pub fn set(&self, claims: &Value) -> String {
        self.key.sign(json!({"typ": "secevent+jwt"}), claims)
    }

    /// A signed session-revoked event, for one session or for all of the user's.
    pub fn session_revoked(&self, sub: &str, sid: Option<&str>) -> String {
        let session = sid.map(
            |sid| json!({"format": "complex", "user": self.user(sub), "session": {"format": "opaque", "id": sid}}),
        );
        self.set(&self.event(
            &format!("{CAEP}/session-revoked"),
            session.unwrap_or(self.user(sub)),
            json!({"initiating_entity": "user"}),
        ))
    }

    /// Returns the status that the receiver at `push_url` gave, or 202 if there is none.
    pub async fn sign_out(&self, sub: &str, sid: Option<&str>) -> u16 {
        let set = self.session_revoked(sub, sid);
        self.transmit(&set).await;
        let Some(url) = self.push_url.lock().clone() else { return 202 };
        push(&url, None, &set).await
    }
}

pub fn merged(mut base: Value, changes: Value) -> Value {
    merge(&mut base, changes);
    base
}

/// The call that delivers an event, on a new connection.
pub(crate) fn delivery(url: &str, set: &str) -> reqwest::RequestBuilder {
    http().post(url).header("content-type", "application/secevent+jwt").body(set.to_owned())
}

pub(crate) async fn push(url: &str, authorization: Option<&str>, set: &str) -> u16 {
    let mut request = delivery(url, set);
    if let Some(secret) = authorization {
        request = request.header("authorization", secret);
    }
    Answer::to(request).await.status
}

#[derive(serde::Deserialize)]
struct Who {
    sub: String,
    sid: Option<String>,
}

async fn sign_out(State(identity): State<Arc<Identity>>, Form(who): Form<Who>) -> StatusCode {
    StatusCode::from_u16(identity.sign_out(&who.sub, who.sid.as_deref()).await).unwrap_or(StatusCode::BAD_GATEWAY)
}

async fn keys(State(identity): State<Arc<Identity>>) -> Result<Json<Value>, StatusCode> {
    let mut key_set = identity.key_set.lock();
    key_set.fetches += 1;
    if key_set.is_down { Err(StatusCode::SERVICE_UNAVAILABLE) } else { Ok(Json(json!({"keys": key_set.keys}))) }
}
