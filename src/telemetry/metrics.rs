//! Prometheus metrics. Every label's value comes from the code or the configuration, never from a request.

use std::sync::atomic::AtomicU64;

use prometheus_client::metrics::counter::Counter;
use prometheus_client::metrics::family::Family;
use prometheus_client::metrics::gauge::Gauge;
use prometheus_client::metrics::histogram::Histogram;
use prometheus_client::registry::{Metric, Registry};

/// Labels that the code spells out.
pub type Fixed<const N: usize, M> = Family<[(&'static str, &'static str); N], M>;
/// Labels that name something in the configuration.
pub type Labelled<const N: usize, M> = Family<[(&'static str, String); N], M>;
type Seconds = Gauge<f64, AtomicU64>;

pub struct Metrics {
    registry: Registry,
    /// For `streamcut status`.
    pub health: super::Health,
    pub streams_held: Gauge,
    pub streams_in_transit: Gauge,
    pub handovers: Fixed<1, Counter>,
    pub admissions: Fixed<2, Counter>,
    pub cuts: Fixed<2, Counter>,
    pub goodbyes: Fixed<1, Counter>,
    pub cut_seconds: Histogram,
    pub enforcing: Gauge,
    pub ready: Gauge,
    pub records: Gauge,
    pub receipts: Fixed<1, Counter>,
    pub events: Labelled<2, Counter>,
    pub transmitter_state: Labelled<2, Gauge>,
    pub transmitter_heard: Labelled<1, Gauge>,
    pub store_connected: Gauge,
    pub store_synchronised: Gauge,
    pub store_stale: Gauge,
    pub store_lag: Gauge,
    pub store_staleness: Seconds,
    pub store_pending_writes: Gauge,
    pub store_syncs: Counter,
    pub store_unreadable_keys: Gauge,
    pub store_subscription_failing: Gauge,
    pub memory_budget: Fixed<1, Gauge>,
    pub memory_used: Fixed<1, Gauge>,
    pub evictions: Fixed<1, Counter>,
    pub members: Gauge,
    pub key_age: Labelled<2, Seconds>,
    pub key_fetch_failures: Labelled<2, Counter>,
    pub authority_calls: Labelled<3, Counter>,
    pub authority_credentials: Labelled<1, Gauge>,
    pub authority_doubted: Labelled<1, Gauge>,
    pub authority_recheck_delay: Labelled<1, Seconds>,
    pub directory_lookups: Labelled<2, Counter>,
    pub directory_users: Labelled<1, Gauge>,
    pub directory_held_back: Labelled<1, Gauge>,
    pub directory_delay: Labelled<1, Seconds>,
    pub directory_unnamed: Labelled<1, Counter>,
    pub reloads: Fixed<1, Counter>,
    pub lines_dropped: Fixed<1, Counter>,
}

impl Metrics {
    pub fn new() -> Self {
        fn add<M: Metric + Clone + Default>(registry: &mut Registry, name: &str, help: &str) -> M {
            let metric = M::default();
            registry.register(name, help, metric.clone());
            metric
        }
        let mut registry = Registry::with_prefix("streamcut");
        let r = &mut registry;
        let cut_seconds =
            Histogram::new([0.0005, 0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1.0, 5.0, 30.0]);
        r.register(
            "cut_seconds",
            "From storing a revocation until Envoy closed a stream that it covers",
            cut_seconds.clone(),
        );
        Self {
            cut_seconds,
            health: Default::default(),
            streams_held: add(r, "streams_held", "Streams that this replica holds"),
            streams_in_transit: add(r, "streams_in_transit", "Streams let go here, and not yet known to be taken over"),
            handovers: add(r, "handovers", "Streams in handover mode, by what happened to them here"),
            admissions: add(r, "admissions", "Requests, by outcome and cause"),
            cuts: add(r, "cuts", "Streams ended, by cause; with enforced=false, streams that would have been"),
            goodbyes: add(r, "goodbyes", "Cuts, by whether a goodbye was said or the stream only reset"),
            enforcing: add(r, "enforcing", "0 when streams.enforce is false, and nothing is refused or cut"),
            ready: add(r, "ready", "1 when this replica takes new streams"),
            records: add(r, "records", "Records in this replica's deny list"),
            receipts: add(r, "receipts", "Receipts given to operators, by outcome"),
            events: add(r, "events", "Events received, by sender and outcome"),
            transmitter_state: add(
                r,
                "transmitter_state",
                "1 for the state of each managed stream, on the replica that manages it",
            ),
            transmitter_heard: add(
                r,
                "transmitter_heard_timestamp_seconds",
                "When a valid event last reached this replica",
            ),
            store_connected: add(r, "store_connected", "1 while this replica is in contact with the store"),
            store_synchronised: add(
                r,
                "store_synchronised",
                "1 once this replica has loaded and written back, since it last connected",
            ),
            store_stale: add(r, "store_stale", "1 before the first load, and once store.max_staleness has passed"),
            store_lag: add(r, "store_lag_entries", "Log entries that this replica knows of and has not applied"),
            store_staleness: add(r, "store_staleness_seconds", "Time since this replica was last known to be current"),
            store_pending_writes: add(r, "store_pending_writes", "Revocations applied here and not yet stored"),
            store_syncs: add(r, "store_syncs", "Times that this replica has loaded the store's snapshot"),
            store_unreadable_keys: add(
                r,
                "store_unreadable_keys",
                "Keys that cannot be read, and whose values are kept out",
            ),
            store_subscription_failing: add(
                r,
                "store_subscription_failing",
                "1 while messages on auth_events are missed",
            ),
            memory_budget: add(r, "memory_budget_bytes", "limits.memory, and the shares of it that can fill up"),
            memory_used: add(r, "memory_used_bytes", "What is counted against each of those shares"),
            evictions: add(r, "evictions", "Connections and requests with no credential that were dropped for room"),
            members: add(r, "members", "Replicas in the fleet, as this one last heard"),
            key_age: add(r, "key_age_seconds", "Time since a key set was last fetched, or first wanted"),
            key_fetch_failures: add(r, "key_fetch_failures", "Failed fetches of a key set"),
            authority_calls: add(r, "authority_calls", "Questions to an issuer's authority, by purpose and outcome"),
            authority_credentials: add(r, "authority_credentials", "Credentials that are kept for rechecks"),
            authority_doubted: add(
                r,
                "authority_doubted",
                "Credentials called inactive by an authority that is in doubt",
            ),
            authority_recheck_delay: add(r, "authority_recheck_delay_seconds", "How overdue the next recheck is"),
            directory_lookups: add(r, "directory_lookups", "Calls to a directory, by what it said"),
            directory_users: add(r, "directory_users", "Users whom this replica asks a directory about"),
            directory_held_back: add(r, "directory_held_back", "Users not revoked, since their directory is doubted"),
            directory_delay: add(r, "directory_delay_seconds", "How overdue the next lookup is"),
            directory_unnamed: add(r, "directory_unnamed", "Streams without the claim that a directory goes by"),
            reloads: add(r, "reloads", "Reloads of the configuration, by outcome"),
            lines_dropped: add(r, "lines_dropped", "Lines that could not be written, by log"),
            registry,
        }
    }

    pub fn render(&self) -> String {
        let mut text = String::new();
        prometheus_client::encoding::text::encode(&mut text, &self.registry).expect("a string takes every write");
        text
    }

    /// Makes a configured name fit to stand between quotes, which the encoder leaves to us.
    pub fn label(name: &str) -> String {
        crate::text::printable(name).replace('\\', "\\\\").replace('"', "\\\"")
    }
}
