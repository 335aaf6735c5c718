//! Decides on a channel's first message: hold the stream, let it pass unguarded, or refuse it.

use std::sync::Arc;

use envoy_types::pb::envoy::extensions::filters::http::ext_proc::v3::processing_mode::BodySendMode;
use envoy_types::pb::envoy::service::ext_proc::v3::processing_request::Request as First;
use envoy_types::pb::envoy::service::ext_proc::v3::{ProcessingRequest, ProcessingResponse, ProtocolConfiguration};

use super::codec::Part;
use super::held::Held;
use super::modes::{Mode, Parts};
use super::replies::{self, LocalReply};
use super::request::view;
use super::{Processor, gate, way_back};
use crate::core::Admission;
use crate::identity::Request;
use crate::telemetry::Throttle;
use crate::text::clip;

const MAX_LOGGED_BYTES: usize = 256;

/// Logs a fault in Envoy's configuration, once a minute for each place that calls.
macro_rules! misconfigured {
    ($problem:expr, $fix:expr) => {{
        static THROTTLE: crate::telemetry::Throttle = crate::telemetry::Throttle::once_a_minute();
        if THROTTLE.allows() {
            *crate::envoy::LAST_MISCONFIGURATION.lock() = Some((crate::time::Timestamp::now(), $problem, $fix));
            tracing::error!(problem = $problem, fix = $fix, "Envoy's configuration needs a change");
        }
    }};
}
pub(super) use misconfigured;

pub enum Decision {
    Hold(Held, ProcessingResponse),
    /// With the last reply, if Envoy expects one.
    LetGo(Option<ProcessingResponse>),
    /// It is admitted, and a watch will hold it.
    Release(ProcessingResponse),
    Refuse(ProcessingResponse),
    Preflight(ProcessingResponse),
    /// For a channel on which Envoy ignores replies.
    Fail,
}

pub async fn decide(processor: Arc<Processor>, mode: Option<Mode>, first: Box<ProcessingRequest>) -> Decision {
    if first.observability_mode && gate::ticket_in(&first).is_some_and(|ticket| !ticket.is_empty()) {
        misconfigured!(
            "the watch does not name itself, so requests are ended",
            "set x-streamcut-mode: watch in its initial_metadata"
        );
        processor.count_handover("no_ticket");
        return if processor.settings.enforce { Decision::Fail } else { Decision::LetGo(None) };
    }
    if first.observability_mode {
        misconfigured!("observability_mode is on, so no stream can be refused or cut", "remove observability_mode");
        processor.count_admission("unguarded", "misconfigured");
        return Decision::LetGo(None);
    }
    let Some(First::RequestHeaders(headers)) = &first.request else {
        return without_request_headers(&processor, &first);
    };
    let request = Request { proxy: Some(&*first), ..view(headers) };
    let protocol = first.protocol_config.unwrap_or_default();
    let passing = Parts::passing(mode, &first);
    let must_vouch = gate::must_vouch(mode, &first);
    let admit = |parts| {
        if must_vouch { gate::with_ticket(String::new(), replies::admit(parts)) } else { replies::admit(parts) }
    };
    let wants_ticket = gate::can_let_go(&processor, mode, &first).await && check_modes(protocol).is_ok();
    let held = match processor.core.admit(&request, wants_ticket).await {
        Ok(Admission::Ticketed(ticket)) => {
            processor.count_admission("admitted", "valid_token");
            processor.count_handover("issued");
            return Decision::Release(gate::with_ticket(ticket, replies::admit(passing)));
        }
        Ok(Admission::Unguarded(why)) => {
            tracing::debug!(why, "let a request pass unguarded");
            processor.count_admission("unguarded", why);
            return Decision::LetGo(Some(admit(passing)));
        }
        Ok(Admission::Preflight) => {
            processor.count_admission("unguarded", "preflight");
            return match processor.settings.enforce {
                true => Decision::Preflight(admit(passing.with_response_headers())),
                false => Decision::LetGo(Some(admit(passing))),
            };
        }
        Ok(Admission::Held(hold, leases)) => check_modes(protocol).map(|()| (hold, leases)),
        Err(refusal) => Err((LocalReply::from(&refusal), refusal.to_string())),
    };
    match held {
        Ok((hold, leases)) => {
            processor.count_admission("admitted", "valid_token");
            if mode == Some(Mode::Handover) {
                processor.count_handover("held_at_gate");
            }
            let expires_in = processor.expires_in(&hold.stream().opening);
            let parts = Parts::guarding(mode, &first, &request, processor.settings.says_goodbye());
            tracing::debug!(stream = hold.stream().id, path = &*hold.stream().opening.path, ?parts, "holding a stream");
            Decision::Hold(Held::new(hold, leases, expires_in, &request, parts), admit(parts))
        }
        Err((local_reply, detail)) => {
            static THROTTLE: Throttle = Throttle::per_second(20);
            if THROTTLE.allows() {
                let what =
                    if processor.settings.enforce { "refused a request" } else { "would have refused a request" };
                tracing::info!(
                    cause = local_reply.cause(),
                    detail,
                    path = clip(&request.path(), MAX_LOGGED_BYTES),
                    "{what}"
                );
            }
            refuse(&processor, local_reply, &request, Some(admit(passing)))
        }
    }
}

fn refuse(
    processor: &Processor,
    local_reply: LocalReply,
    request: &Request,
    instead: Option<ProcessingResponse>,
) -> Decision {
    let enforce = processor.settings.enforce;
    processor.count_admission(if enforce { "refused" } else { "would_refuse" }, local_reply.cause());
    if !enforce {
        return Decision::LetGo(instead);
    }
    let redirect = way_back::redirect(&processor.core, request, local_reply);
    Decision::Refuse(redirect.unwrap_or_else(|| replies::end(local_reply, request.is_grpc())))
}

fn check_modes(protocol: ProtocolConfiguration) -> Result<(), (LocalReply, String)> {
    use BodySendMode::*;
    const FIX: &str = "set both body modes to NONE, as `streamcut envoy-config` does";
    for mode in [protocol.request_body_mode(), protocol.response_body_mode()] {
        match mode {
            None | Streamed => {}
            Buffered | BufferedPartial => misconfigured!("a BUFFERED body mode stalls streams and upgrades", FIX),
            FullDuplexStreamed | Grpc => {
                misconfigured!("this body mode needs every body sent back, so requests are refused", FIX);
                return Err((
                    LocalReply::Unavailable("misconfigured"),
                    format!("the body mode is {}", mode.as_str_name()),
                ));
            }
        }
    }
    Ok(())
}

/// When an earlier filter answers by itself, the channel begins with that answer, which passes. It is never endless.
fn without_request_headers(processor: &Processor, first: &ProcessingRequest) -> Decision {
    if let Some(First::ResponseHeaders(headers)) = &first.request {
        let response = view(headers);
        let status = response.header(":status");
        let has_length = response.has("content-length");
        let is_open_ended = status == "101" || status.starts_with('2') && response.has_body && !has_length;
        if !is_open_ended {
            processor.count_admission("unguarded", "local_reply");
            return Decision::LetGo(Some(replies::pass(&Part::ResponseHeaders(Default::default()))));
        }
    }
    misconfigured!("Envoy does not send request headers, so no token is seen", "set request_header_mode: SEND");
    refuse(processor, LocalReply::Unavailable("misconfigured"), &Request::default(), None)
}
