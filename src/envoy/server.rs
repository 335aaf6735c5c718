//! The processor's port: ext_proc and grpc.health, on HTTP/2 connections that no client of Envoy can bring down.

use std::future::ready;
use std::sync::Arc;
use std::time::Duration;

use axum::response::IntoResponse;
use futures_util::stream::BoxStream;
use futures_util::{FutureExt, StreamExt, TryFutureExt};
use http::StatusCode;
use http_body_util::BodyExt;
use hyper::body::Incoming as Body;
use hyper::rt::Executor;
use hyper::server::conn::http2;
use hyper::service::{Service, service_fn};
use hyper_util::rt::{TokioIo, TokioTimer};
use hyper_util::service::TowerToHyperService;
use tonic::{Request, Response, Status};
use tonic_health::pb::health_check_response::ServingStatus;
use tonic_health::pb::health_server::{Health, HealthServer};
use tonic_health::pb::{HealthCheckRequest, HealthCheckResponse};
use tracing::Instrument;

use super::Processor;
use super::channel::Channel;
use super::modes::{MODE_METADATA, Mode};
use super::watch::{self, WATCH_MODE};
use super::writer::{BATCH_BYTES, Writer};
use crate::listen::{self, Buffering, Caller, Io, Listener};

const PROCESS: &str = "/envoy.service.ext_proc.v3.ExternalProcessor/Process";
pub const READY_FOR_WATCHES: &str = "/ready-for-watches";
const READY_BODY: &str = "ready";
/// Channels read on at all times, so this holds only what arrived since they last ran.
const WINDOW: usize = 1 << 20;
/// tonic gives each health call two buffers.
const HEALTH_CALL_BYTES: usize = 24 << 10;
const KEEPALIVE_INTERVAL: Duration = Duration::from_secs(5);
const KEEPALIVE_TIMEOUT: Duration = Duration::from_secs(10);

/// `Err` says why this replica takes no new streams.
pub type Readiness = Arc<dyn Fn() -> Result<(), &'static str> + Send + Sync>;

pub async fn serve(listener: Listener, processor: Arc<Processor>, readiness: Readiness) -> std::io::Error {
    serve_on(listener, processor, readiness, Spawn).await
}

/// Runs each channel as a task.
pub(super) trait Tasks: Clone + Send + Sync + 'static {
    fn run(&self, task: impl Future<Output = ()> + Send + 'static);
}

#[derive(Clone)]
struct Spawn;

impl Tasks for Spawn {
    fn run(&self, task: impl Future<Output = ()> + Send + 'static) {
        tokio::spawn(task.in_current_span());
    }
}

#[derive(Clone)]
struct On<T>(T);

impl<T: Tasks, F: Future<Output = ()> + Send + 'static> Executor<F> for On<T> {
    fn execute(&self, task: F) {
        self.0.run(task);
    }
}

pub(super) async fn serve_on(
    listener: Listener,
    processor: Arc<Processor>,
    readiness: Readiness,
    tasks: impl Tasks,
) -> std::io::Error {
    processor.zero_metrics();
    let buffering = Buffering { window: WINDOW, per_request: 0 };
    listener
        .serve(buffering, move |io, caller| {
            let span = tracing::debug_span!("connection", envoy = %caller.address);
            serve_connection(io, caller, processor.clone(), readiness.clone(), tasks.clone()).instrument(span)
        })
        .await
}

async fn serve_connection(
    io: Box<dyn Io>,
    caller: Arc<Caller>,
    processor: Arc<Processor>,
    readiness: Readiness,
    tasks: impl Tasks,
) {
    let health =
        TowerToHyperService::new(HealthServer::new(Probe(readiness.clone())).max_decoding_message_size(1 << 10));
    let route = service_fn(move |request: http::Request<Body>| {
        if request.uri().path() == READY_FOR_WATCHES {
            let charge = caller.charge(listen::bytes_of(&request));
            return ready_for_watches(processor.clone(), readiness.clone())
                .map(move |answer| (Ok(answer), charge).0)
                .boxed();
        }
        if request.uri().path() != PROCESS {
            let charge = caller.charge(HEALTH_CALL_BYTES + listen::bytes_of(&request));
            let charged =
                |body: tonic::body::Body| tonic::body::Body::new(body.map_err(move |error| (error, &charge).0));
            return health.call(request).map_ok(|response| response.map(charged)).boxed();
        }
        let named = request.headers().get(MODE_METADATA).and_then(|name| name.to_str().ok());
        if named == Some(WATCH_MODE) {
            return watch::start(processor.clone(), caller.clone(), request.into_body())
                .map(|status| Ok(status.into_http()))
                .boxed();
        }
        let (mode, charge) = (named.and_then(Mode::named), caller.charge(listen::bytes_of(&request)));
        let channel = Channel::new(processor.clone(), mode, charge, request.into_body());
        let mut response = http::Response::new(tonic::body::Body::new(Writer::new(channel)));
        response.headers_mut().insert(http::header::CONTENT_TYPE, tonic::metadata::GRPC_CONTENT_TYPE);
        ready(Ok(response)).boxed()
    });
    let mut builder = http2::Builder::new(On(tasks));
    builder
        .timer(TokioTimer::new())
        .keep_alive_interval(KEEPALIVE_INTERVAL)
        .keep_alive_timeout(KEEPALIVE_TIMEOUT)
        .auto_date_header(false)
        // `limits.streams` refuses with a cause; a limit here would only queue.
        .max_concurrent_streams(None)
        // Envoy passes its clients' resets on, and the flood guards would drop everybody's connection for them.
        .max_pending_accept_reset_streams(usize::MAX)
        .max_local_error_reset_streams(None)
        .max_send_buf_size(BATCH_BYTES)
        .initial_connection_window_size(WINDOW as u32);
    if let Err(error) = builder.serve_connection(TokioIo::new(io), route).await {
        tracing::debug!(error = crate::text::with_causes(&error), "a connection from Envoy ended");
    }
}

/// The first release answers any path with 200 and no body. Envoy looks for this body, and so sends that release no watch.
async fn ready_for_watches(processor: Arc<Processor>, readiness: Readiness) -> http::Response<tonic::body::Body> {
    // Without that it is ready all the same: its gate holds streams, and it turns watches away.
    processor.core.announce_watching().await;
    let (status, text) = match readiness() {
        Ok(()) => (StatusCode::OK, READY_BODY),
        Err(why_not) => (StatusCode::SERVICE_UNAVAILABLE, why_not),
    };
    (status, text).into_response().map(tonic::body::Body::new)
}

/// Not tonic-health's reporter: that is told of changes, while a replica turns stale by the clock, and it answers only
/// for the service names that it was given, while a wiring may ask under any.
struct Probe(Readiness);

fn health(readiness: &Readiness) -> HealthCheckResponse {
    HealthCheckResponse {
        status: if readiness().is_ok() { ServingStatus::Serving } else { ServingStatus::NotServing }.into(),
    }
}

#[async_trait::async_trait]
impl Health for Probe {
    type WatchStream = BoxStream<'static, Result<HealthCheckResponse, Status>>;

    async fn check(&self, _: Request<HealthCheckRequest>) -> Result<Response<HealthCheckResponse>, Status> {
        Ok(Response::new(health(&self.0)))
    }

    async fn watch(&self, _: Request<HealthCheckRequest>) -> Result<Response<Self::WatchStream>, Status> {
        let changes = futures_util::stream::unfold((self.0.clone(), None), |(readiness, last)| async move {
            while Some(health(&readiness)) == last {
                tokio::time::sleep(Duration::from_millis(200)).await;
            }
            let current = health(&readiness);
            Some((Ok(current), (readiness, Some(current))))
        });
        Ok(Response::new(changes.boxed()))
    }
}
