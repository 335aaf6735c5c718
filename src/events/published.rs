//! Other publishers' messages on `auth_events`.

use serde_json::{Value, json};
use tokio::sync::mpsc;

use super::{EventError, Receiver};
use crate::core::{self, MAX_PUBLISHED_BYTES, Submission};
use crate::identity::Issuers;
use crate::keys::Claims;
use crate::revocation::{ANY_ISSUER, Action, Claim, Intent, Revocation, RevocationId, Selector, Source};
use crate::text::{clip, quoted};
use crate::time::Timestamp;

const SENDER: &str = "auth_events";

pub(super) struct Published {
    pub revocations: Vec<Revocation>,
    pub event_type: String,
    pub event_id: Option<String>,
}

impl Receiver {
    pub async fn take_published(&self, mut messages: mpsc::UnboundedReceiver<core::Published>) {
        use futures_util::StreamExt;
        let take = |(message, bytes): core::Published| async move {
            let _bytes = bytes;
            let outcome = match parse(&message, &self.transmitters.load().issuers, Timestamp::now()) {
                Ok(None) => return,
                Ok(Some(published)) => Ok(published),
                Err(problem) => Err(EventError::request(problem)),
            };
            let outcome = async {
                let Published { revocations, event_type, event_id } = outcome?;
                let selectors = json!(revocations.iter().map(|revocation| &revocation.selector).collect::<Vec<_>>());
                let event = event_id.as_ref().map(|id| self.mark(SENDER, id, &selectors));
                let id = event_id.as_deref().map(|id| clip(id, super::MAX_LOGGED_BYTES));
                let submission = Submission::of_event(revocations, event, json!({"types": [event_type], "id": id}));
                let id = if event_id.is_some() { submission.id } else { RevocationId::for_copy_of(&message) };
                self.submit(Submission { id, announce: false, ..submission }).await
            };
            self.count(SENDER, &outcome.await);
        };
        futures_util::stream::poll_fn(|cx| messages.poll_recv(cx)).for_each_concurrent(1000, take).await;
    }
}

/// `None` for an announcement, which is marked with `origin`.
pub(super) fn parse(message: &[u8], issuers: &Issuers, now: Timestamp) -> Result<Option<Published>, String> {
    if message.len() > MAX_PUBLISHED_BYTES {
        return Err(format!("the message is larger than {MAX_PUBLISHED_BYTES} bytes"));
    }
    let fields = Claims(serde_json::from_slice(message).map_err(|_| "the message is not a JSON object")?);
    if fields.get("origin").is_some() {
        return Ok(None);
    }
    let text = |name| match fields.get(name) {
        Some(Value::Array(_) | Value::Object(_) | Value::Bool(_)) => Err(format!("{name} is not a string")),
        _ => Ok(fields.text(name)),
    };
    let event_type = text("event_type")?.unwrap_or_default().replace('_', "-");
    if !matches!(&*event_type, "session-revoked" | "risk-deny") {
        return Err(format!("the event_type {} is neither session-revoked nor risk-deny", quoted(&event_type)));
    }
    let scope = issuers.scope(Some(text("issuer")?.as_deref().unwrap_or(ANY_ISSUER)))?;
    let intent = Intent {
        action: Action::Cut,
        source: Source::Published,
        reason: text("reason")?.unwrap_or(event_type.clone()),
        at: now,
    };
    let mut revocations = Vec::new();
    for (name, claim) in [("sub", Claim::Subject), ("sid", Claim::Session), ("jti", Claim::Token)] {
        if let Some(value) = text(name)? {
            revocations.push(intent.against(Selector::new(scope.issuer, claim, &value)?, scope.lifetimes(), now));
        }
    }
    if revocations.is_empty() {
        return Err("the message has no sub, sid or jti".into());
    }
    Ok(Some(Published { revocations, event_type, event_id: text("event_id")? }))
}
