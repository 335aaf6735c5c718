//! Reads a running Envoy's configuration for whatever would leave a stream unguarded, or end an innocent one.
//!
//! A route counts as guarded only if everything on the way to it is understood.

mod api;
mod dump;
mod effective;
#[cfg(test)]
mod fuzz;
mod goodbyes;
mod handover;
mod identity;
mod neighbours;
mod routes;
mod rules;
mod timeouts;

use std::collections::BTreeSet;

use serde_json::Value;

use self::api::Fields;
use self::dump::{Dump, items, text, type_name, typed};
use crate::identity::Place;
use crate::listen::Address;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Severity {
    /// A stream could go unguarded, or none could be served.
    Unguarded,
    Warning,
}

#[derive(Debug, PartialEq, Eq)]
pub struct Finding {
    pub severity: Severity,
    pub code: &'static str,
    pub place: String,
    pub problem: String,
    pub fix: &'static str,
}

/// What streamcut's own configuration and the command line say about the Envoy to be checked.
pub struct Expectations<'a> {
    pub processor: &'a Address,
    /// Where none is given, the cluster is recognised by its name, authority or port.
    pub cluster: Option<&'a str>,
    /// Empty for all.
    pub listeners: &'a [String],
    pub is_public: &'a (dyn Fn(&str) -> bool + Sync),
    /// Filters that the operator vouches for.
    pub trusted_filters: &'a [String],
    /// Headers that the operator says no client can set.
    pub trusted_headers: &'a [String],
    /// Where the issuers find what they verify.
    pub places: &'a [Place],
    /// Those that decide whether a request is guarded, and as whom.
    pub headers_read: &'a [&'a str],
    /// Whether `streams.token_from` has this place.
    pub reads: &'a (dyn Fn(&str) -> bool + Sync),
    pub reads_jwt_authn: bool,
    /// Whether a request with no token passes anywhere that one with a token is guarded.
    pub allows_anonymous: bool,
    pub refuses_resumed_sessions: bool,
    /// Whether some issuer has an authority.
    pub keeps_credentials: bool,
    pub says_goodbye: bool,
    /// What Envoy answers at `/runtime`; null if it does not.
    pub runtime: &'a Value,
}

/// Also returns the number of routes that are guarded.
pub fn inspect(dump: &Value, version: &str, draining_chains: u64, expected: &Expectations) -> (Vec<Finding>, usize) {
    let mut inspector = Inspector {
        dump: Dump(dump),
        version: parse_version(version),
        expected,
        findings: Vec::new(),
        guarded: 0,
        guarded_clusters: BTreeSet::new(),
    };
    let wanted = |name: &str| expected.listeners.is_empty() || expected.listeners.iter().any(|wanted| wanted == name);
    let listeners: Vec<_> = inspector.dump.listeners().filter(|listener| wanted(text(&listener["name"]))).collect();
    listeners.iter().for_each(|listener| inspector.listener(listener));
    // Last, when it is known which services are guarded.
    listeners.iter().for_each(|listener| inspector.tcp_proxies(listener));
    if draining_chains > 0 || inspector.dump.has_draining_listener() {
        let problem = "connections from before a change are still served by the old filters, which check cannot see";
        inspector.warn("draining", "Envoy", problem, "check again when they have drained");
    }
    for name in
        expected.listeners.iter().filter(|name| Dump(dump).listeners().all(|listener| listener["name"] != **name))
    {
        inspector.unguarded(
            "no_listener",
            &format!("listener {name}"),
            "Envoy has no such listener",
            "check --listener",
        );
    }
    if inspector.guarded == 0 && inspector.findings.iter().all(|finding| finding.severity != Severity::Unguarded) {
        inspector.unguarded("missing_filter", "Envoy", "no route is guarded", ADD_FILTER);
    }
    if inspector.version.is_none_or(|version| version < (1, 36, 0)) {
        inspector.warn(
            "untested_version",
            "Envoy",
            format!("version {version:?} has not been tested"),
            "use Envoy 1.36 or later",
        );
    }
    (inspector.findings, inspector.guarded)
}

const ADD_FILTER: &str = "add the http_filter from `streamcut envoy-config` before the router";

struct Inspector<'a> {
    dump: Dump<'a>,
    version: Option<(u32, u32, u32)>,
    expected: &'a Expectations<'a>,
    findings: Vec<Finding>,
    guarded: usize,
    guarded_clusters: BTreeSet<&'a str>,
}

fn place_of(listener: &Value) -> String {
    let port = &listener["address"]["socket_address"]["port_value"];
    listener["name"].as_str().map_or(format!("listener on port {port}"), |name| format!("listener {name}"))
}

fn chains_of(listener: &Value) -> impl Iterator<Item = &Value> {
    items(&listener["filter_chains"]).chain(listener.get("default_filter_chain"))
}

impl<'a> Inspector<'a> {
    fn listener(&mut self, listener: &'a Value) {
        let place = place_of(listener);
        self.understand(&place, &api::LISTENER, listener);
        for chain in chains_of(listener) {
            self.understand(&place, &api::FILTER_CHAIN, chain);
            for filter in items(&chain["filters"]) {
                let (name, config) = (text(&filter["name"]), self.dump.filter_config(filter));
                if let Some(manager) = typed(config, ".http_connection_manager.v3.HttpConnectionManager") {
                    let guarded_before = self.guarded;
                    self.connection_manager(&place, listener, manager);
                    if self.guarded > guarded_before && self.expected.places.contains(&Place::Certificate) {
                        self.client_certificates(&place, chain);
                    }
                } else if typed(config, ".TcpProxy").is_none()
                    && !api::is_harmless_network_filter(config)
                    && !self.expected.trusted_filters.iter().any(|trusted| trusted == name)
                {
                    let problem = format!("check cannot judge the network filter {name} ({})", type_name(config));
                    self.unguarded(
                        "not_understood",
                        &place,
                        problem,
                        "if it serves no streams, name it with --trust-filter",
                    );
                }
            }
        }
    }

    fn tcp_proxies(&mut self, listener: &'a Value) {
        const FIX: &str = "serve streams over HTTP";
        let dump = self.dump;
        let names_port = |chain: &Value| !chain["filter_chain_match"]["destination_port"].is_null();
        let filters = || {
            chains_of(listener)
                .flat_map(|chain| items(&chain["filters"]).map(move |one| (chain, dump.filter_config(one))))
        };
        let has_http_port =
            filters().any(|(chain, one)| names_port(chain) && typed(one, ".HttpConnectionManager").is_some());
        for (chain, proxy) in filters().filter_map(|(chain, one)| Some((chain, typed(one, ".TcpProxy")?))) {
            // A sidecar passes undeclared ports on as they came, so that way leads to no declared one.
            let is_for_other_ports = |name: &str| {
                has_http_port
                    && !names_port(chain)
                    && dump.cluster(name).is_some_and(|one| one["type"] == "ORIGINAL_DST")
            };
            let weighted = items(&proxy["weighted_clusters"]["clusters"]).map(|one| &one["name"]);
            match weighted
                .chain([&proxy["cluster"]])
                .filter_map(Value::as_str)
                .find(|name| self.guarded_clusters.contains(name) && !is_for_other_ports(name))
            {
                Some(name) => {
                    let problem = format!("its tcp_proxy reaches the guarded cluster {name} past every HTTP filter");
                    self.unguarded("tcp_proxy", &place_of(listener), problem, FIX)
                }
                None => self.warn(
                    "tcp_proxy",
                    &place_of(listener),
                    "it also proxies plain TCP, which no HTTP filter sees",
                    FIX,
                ),
            }
        }
    }

    fn understand(&mut self, place: &str, known: &Fields, message: &Value) {
        known.unknown_in(message).iter().for_each(|field| self.not_understood(place, &format!("the field {field}")));
    }

    fn not_understood(&mut self, place: &str, what: &str) {
        let fix = "do without it; or prove those routes with --canary, and check the others with --listener";
        self.unguarded("not_understood", place, format!("check cannot judge {what}"), fix);
    }

    fn unguarded(&mut self, code: &'static str, place: &str, problem: impl Into<String>, fix: &'static str) {
        self.add(Finding { severity: Severity::Unguarded, code, place: place.into(), problem: problem.into(), fix });
    }

    fn warn(&mut self, code: &'static str, place: &str, problem: impl Into<String>, fix: &'static str) {
        self.add(Finding { severity: Severity::Warning, code, place: place.into(), problem: problem.into(), fix });
    }

    fn add(&mut self, finding: Finding) {
        if !self.findings.contains(&finding) {
            self.findings.push(finding);
        }
    }
}

/// From `COMMIT/1.40.2/Clean/RELEASE/BoringSSL`.
fn parse_version(version: &str) -> Option<(u32, u32, u32)> {
    let mut numbers = version.split('/').nth(1)?.split(['.', '-']).map(|number| number.parse().ok());
    Some((numbers.next()??, numbers.next()??, numbers.next()??))
}
