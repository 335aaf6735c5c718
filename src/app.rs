//! Wires the parts of a replica together, and supervises them. A part that dies takes the process down.

mod drain;
mod health;
mod reload;
mod report;

use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use tokio::signal::unix::{SignalKind, signal};
use tokio::task::JoinSet;

use crate::admin::{self, Admin};
use crate::config::{Config, Drain};
use crate::core::Core;
use crate::directories::Directories;
use crate::enforcer::Enforcer;
use crate::envoy::{self, Processor};
use crate::events::{self, Receiver, Transmitters};
use crate::fleet::Fleet;
use crate::keys::Keys;
use crate::listen::{self, RateLimit};
use crate::telemetry::{Audit, Lines, Metrics};

pub struct Source {
    pub path: PathBuf,
    pub is_watched: bool,
}

struct Replica {
    config: Config,
    core: Arc<Core>,
    enforcer: Arc<Enforcer>,
    fleet: Arc<Fleet>,
    keys: Arc<Keys>,
    metrics: Arc<Metrics>,
    audit: Arc<Audit>,
    admin: Arc<Admin>,
    receiver: Arc<Receiver>,
    directories: Arc<Directories>,
    log: Lines,
    has_tried_keys: AtomicBool,
    is_draining: AtomicBool,
}

/// Runs until a signal has drained the replica, or a part has failed.
pub async fn serve(config: Config, source: Source, log: Lines) -> Result<(), String> {
    let listen_for = |kind| signal(kind).map_err(|error| format!("cannot listen for signals: {error}"));
    let (mut terminate, mut interrupt) = (listen_for(SignalKind::terminate())?, listen_for(SignalKind::interrupt())?);
    let hangup = listen_for(SignalKind::hangup())?;
    let _ = rlimit::increase_nofile_limit(1 << 20);

    let store = config.fleet.store.open(config.budget).map_err(|error| error.to_string())?;
    let audit = Audit::open(&config.name, config.audit_path.as_deref(), config.budget.unwritten_lines())
        .map_err(|error| format!("log.audit_path: {error}"))?;
    let (ports, metrics) = (&config.listen, Arc::new(Metrics::new()));
    let bind = |port: &listen::Settings| port.bind(config.budget, &metrics);
    let (processor_port, events_port) = (bind(&ports.processor)?, bind(&ports.events)?);
    let (admin_port, metrics_port) = (bind(&ports.admin)?, bind(&ports.metrics)?);
    config.warnings().into_iter().for_each(|warning| tracing::warn!("{warning}"));
    tracing::info!(
        name = config.name, version = env!("CARGO_PKG_VERSION"), memory = config.budget.total,
        processor = %processor_port.address,
        events = %events_port.address, admin = %admin_port.address, metrics = %metrics_port.address, "listening"
    );

    let (audit, enforcer) = (Arc::new(audit), Enforcer::new(config.max_streams, config.budget.held()));
    let me = config.fleet.member(&config.name, &processor_port.address.to_string(), config.envoy.enforce);
    let (fleet, published) = Fleet::new(me, config.fleet.clone(), enforcer.clone(), metrics.clone(), audit.clone());
    let keys = Arc::new(Keys::new(metrics.clone()));
    let core = Core::new(
        config.identity.clone(),
        keys.clone(),
        enforcer.clone(),
        fleet.clone(),
        metrics.clone(),
        audit.clone(),
    );
    if config.audits_streams {
        core.audit_streams();
    }
    let rate = || RateLimit::per_second(config.requests_per_second);
    let processor = Processor::new(config.envoy.clone(), config.budget, core.clone(), metrics.clone(), audit.clone());
    let directories = Directories::new(&config.directories, core.clone(), metrics.clone());
    let admin = Admin::new(config.admin.clone(), core.clone(), directories.clone(), audit.clone(), rate());
    let transmitters = Transmitters::new(&config.transmitters, core.issuers(), &keys);
    let receiver = Receiver::new(transmitters, config.webhooks.clone(), core.clone(), metrics.clone());
    let events_router = events::router(receiver.clone(), rate());
    let (has_tried_keys, is_draining) = Default::default();
    let replica = Arc::new(Replica {
        config,
        core,
        enforcer,
        fleet,
        keys,
        metrics,
        audit,
        admin,
        receiver,
        directories,
        log,
        has_tried_keys,
        is_draining,
    });

    let reporter = Arc::downgrade(&replica);
    replica.fleet.report_with(move || serde_json::json!(reporter.upgrade().map(|replica| replica.report())));

    let mut parts = Parts { running: JoinSet::new(), replica: replica.clone() };
    let membership =
        parts.run("the store", |replica| async move { replica.fleet.keep_current(&*store).await.to_string() });
    parts
        .run("the processor", |replica| envoy::serve(processor_port, processor, Arc::new(move || replica.readiness())));
    parts.run("the admin port", |replica| admin_port.serve_http(admin::router(replica.admin.clone()), 100));
    // Its replies are the only long ones that need no credential, so few may be unread at once.
    parts.run("the metrics port", |replica| metrics_port.serve_http(health::router(replica), 2));
    parts.run("the events port", |_| on_own_thread(events_port.serve_http(events_router, 100)));
    parts.run("upkeep", |replica| async move {
        let (fleet, receiver) = (&replica.fleet, &replica.receiver);
        tokio::select! {
            () = replica.keep_keys_fresh() => "of keys stopped",
            () = replica.reload_when_asked(source, hangup) => "of the configuration stopped",
            () = fleet.forget_expired() => "of records stopped",
            () = fleet.keep_settling() => "of streams in transit stopped",
            () = receiver.take_published(published) => "of auth_events stopped",
            () = receiver.manage_streams() => "of event streams stopped",
        }
    });
    parts.run("rechecks", |replica| async move { replica.core.keep_rechecking().await });
    parts.run("directories", |replica| async move { replica.directories.run().await });
    parts.run("the staleness timer", |replica| async move {
        replica.fleet.watch_staleness().await;
        "stopped"
    });

    let stop = async {
        let pace =
            tokio::select! { _ = terminate.recv() => replica.config.drain, _ = interrupt.recv() => Drain::default() };
        let hurry = async {
            tokio::select! { _ = terminate.recv() => {}, _ = interrupt.recv() => {} }
        };
        replica.drain(pace, hurry).await
    };
    let outcome =
        tokio::select! { holds_nothing = stop => Ok(holds_nothing), failure = parts.first_failure() => Err(failure) };
    membership.abort();
    if outcome == Ok(true) {
        replica.fleet.leave().await;
    }
    replica.audit.lines.finish();
    outcome.map(drop)
}

impl Replica {
    fn readiness(&self) -> Result<(), &'static str> {
        match () {
            () if self.is_draining.load(Ordering::Relaxed) => Err("draining"),
            () if !self.has_tried_keys.load(Ordering::Relaxed) => Err("fetching keys"),
            () if !self.enforcer.is_trusted(std::time::Instant::now()) => Err("stale, or still loading the store"),
            () => Ok(()),
        }
    }

    async fn keep_keys_fresh(&self) {
        self.keys.refresh_due().await;
        self.has_tried_keys.store(true, Ordering::Relaxed);
        self.keys.keep_fresh().await;
    }
}

struct Parts {
    running: JoinSet<String>,
    replica: Arc<Replica>,
}

impl Parts {
    fn run<F>(&mut self, name: &'static str, start: impl FnOnce(Arc<Replica>) -> F) -> tokio::task::AbortHandle
    where
        F: Future<Output: std::fmt::Display> + Send + 'static,
    {
        let part = start(self.replica.clone());
        self.running.spawn(async move { format!("{name}: {}", part.await) })
    }

    async fn first_failure(&mut self) -> String {
        self.running.join_next().await.map(|ended| ended.unwrap_or_else(|panic| panic.to_string())).unwrap_or_default()
    }
}

/// Anyone can send to the events port, so its signature checks get one thread, and never a stream's.
async fn on_own_thread(serve: impl Future<Output = std::io::Error> + Send + 'static) -> std::io::Error {
    let (report, ended) = tokio::sync::oneshot::channel();
    std::thread::spawn(move || {
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build();
        let _ = report.send(runtime.map_or_else(|error| error, |runtime| runtime.block_on(serve)));
    });
    ended.await.unwrap_or_else(std::io::Error::other)
}
