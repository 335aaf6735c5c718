//! Reads a running Envoy's configuration for whatever would leave a stream unguarded, or end an innocent one.

mod dump;
mod rules;

use serde_json::Value;

use self::dump::{Dump, items, seconds, text, typed};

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
    pub processor_port: u16,
    /// Where none is given, the cluster is recognised by its name, authority or port.
    pub cluster: Option<&'a str>,
    /// Empty for all.
    pub listeners: &'a [String],
    pub is_public: &'a (dyn Fn(&str) -> bool + Sync),
    pub reads_jwt_authn: bool,
}

/// Also returns the number of routes that are guarded.
pub fn inspect(dump: &Value, version: &str, expected: &Expectations) -> (Vec<Finding>, usize) {
    let mut inspector =
        Inspector { dump: Dump(dump), version: parse_version(version), expected, findings: Vec::new(), guarded: 0 };
    let wanted = |name: &str| expected.listeners.is_empty() || expected.listeners.iter().any(|wanted| wanted == name);
    for listener in inspector.dump.listeners().filter(|listener| wanted(text(&listener["name"]))) {
        inspector.listener(listener);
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
}

/// streamcut's filter as one route sees it.
struct Effective<'a> {
    config: &'a Value,
    /// From the least specific to the most.
    overrides: Vec<&'a Value>,
    disabled: bool,
}

impl<'a> Effective<'a> {
    fn of(filter: &Value, config: &'a Value, levels: &[&'a Value]) -> Self {
        let mut effective = Self { config, overrides: Vec::new(), disabled: filter["disabled"] == true };
        for entry in levels.iter().filter_map(|level| level["typed_per_filter_config"].get(text(&filter["name"]))) {
            let wrapper = typed(entry, ".FilterConfig");
            let own = typed(wrapper.map_or(entry, |wrapper| &wrapper["config"]), ".ExtProcPerRoute");
            effective.disabled = [wrapper, own].iter().flatten().any(|settings| settings["disabled"] == true);
            effective.overrides.extend(own.map(|own| &own["overrides"]));
        }
        effective
    }

    /// A setting, and whether it is the route's own.
    fn get(&self, name: &str) -> (&'a Value, bool) {
        self.overrides
            .iter()
            .rev()
            .find_map(|level| level.get(name))
            .map_or((&self.config[name], false), |value| (value, true))
    }
}

impl<'a> Inspector<'a> {
    fn listener(&mut self, listener: &'a Value) {
        let place = format!("listener {}", text(&listener["name"]));
        let chains = items(&listener["filter_chains"]).chain(listener.get("default_filter_chain"));
        for filter in chains.flat_map(|chain| items(&chain["filters"])) {
            if let Some(manager) = typed(&filter["typed_config"], ".HttpConnectionManager") {
                self.connection_manager(&place, manager);
            } else if typed(&filter["typed_config"], ".TcpProxy").is_some() {
                self.warn(
                    "tcp_proxy",
                    &place,
                    "it also proxies plain TCP, which no HTTP filter sees",
                    "serve streams over HTTP",
                );
            }
        }
    }

    fn connection_manager(&mut self, listener: &str, manager: &'a Value) {
        let guarded_before = self.guarded;
        for table in self.dump.route_tables(manager) {
            for host in items(&table["virtual_hosts"]) {
                for route in items(&host["routes"]).filter(|route| route.get("route").is_some()) {
                    let path = ["prefix", "path", "path_separated_prefix"]
                        .iter()
                        .find_map(|kind| route["match"][kind].as_str());
                    if path.is_some_and(self.expected.is_public) {
                        continue;
                    }
                    let name = route["name"].as_str().or(path).unwrap_or("(unnamed)");
                    let place = format!("{listener}, route {}/{name}", text(&host["name"]));
                    let splits: Vec<_> = items(&route["route"]["weighted_clusters"]["clusters"]).collect();
                    for split in if splits.is_empty() { vec![&Value::Null] } else { splits } {
                        self.route(listener, &place, manager, &[table, host, route, split]);
                    }
                    self.timeouts(&place, manager, &route["route"]);
                }
            }
        }
        if self.guarded > guarded_before && seconds(&manager["delayed_close_timeout"]) != Some(0.0) {
            self.warn("delayed_close", listener, "a cut HTTP/1.1 connection lingers", "set delayed_close_timeout: 0s");
        }
    }

    fn route(&mut self, listener: &str, place: &str, manager: &'a Value, levels: &[&'a Value]) {
        self.guarded += usize::from(self.filter_list(listener, place, &manager["http_filters"], levels));
        for upgrade in items(&manager["upgrade_configs"]).filter(|upgrade| items(&upgrade["filters"]).next().is_some())
        {
            let name = text(&upgrade["upgrade_type"]);
            let (listener, place) = (format!("{listener}, upgrade {name}"), format!("{place}, upgrade {name}"));
            if self.ours(&upgrade["filters"], levels).is_empty() {
                let fix = "remove `filters` from the upgrade, or add streamcut's filter to them";
                self.unguarded(
                    "upgrade_filters",
                    &listener,
                    "the upgrade has its own filter list, without streamcut",
                    fix,
                );
            } else {
                self.filter_list(&listener, &place, &upgrade["filters"], levels);
            }
        }
    }

    fn ours(&self, filters: &'a Value, levels: &[&'a Value]) -> Vec<Effective<'a>> {
        let effective =
            |filter| Some(Effective::of(filter, typed(self.dump.filter_config(filter), ".ExternalProcessor")?, levels));
        items(filters).filter_map(effective).filter(|filter| self.is_streamcut(filter.get("grpc_service").0)).collect()
    }

    fn is_streamcut(&self, service: &Value) -> bool {
        let name = text(&service["envoy_grpc"]["cluster_name"]);
        if let Some(wanted) = self.expected.cluster {
            return name == wanted;
        }
        let groups =
            self.dump.cluster(name).into_iter().flat_map(|cluster| items(&cluster["load_assignment"]["endpoints"]));
        let mut sockets = groups
            .flat_map(|group| items(&group["lb_endpoints"]))
            .map(|one| &one["endpoint"]["address"]["socket_address"]);
        [name, text(&service["envoy_grpc"]["authority"]), text(&service["google_grpc"]["target_uri"])]
            .iter()
            .any(|name| name.contains("streamcut"))
            || text(&service["google_grpc"]["target_uri"]).ends_with(&format!(":{}", self.expected.processor_port))
            || sockets.any(|socket| socket["port_value"] == self.expected.processor_port)
    }

    /// Returns whether the route reaches streamcut through these filters.
    fn filter_list(&mut self, listener: &str, place: &str, filters: &'a Value, levels: &[&'a Value]) -> bool {
        let ours = self.ours(filters, levels);
        let Some(filter) = ours.iter().find(|filter| !filter.disabled) else {
            if ours.is_empty() {
                self.unguarded(
                    "missing_filter",
                    place,
                    "no ext_proc filter calls streamcut (name its cluster with --cluster)",
                    ADD_FILTER,
                );
            } else {
                let fix = "enable it, or list the path under [[routes]] with token = \"ignored\"";
                self.unguarded("disabled_filter", place, "streamcut's filter is disabled", fix);
            }
            return false;
        };
        let at = |is_routes_own| if is_routes_own { place } else { listener };
        let (fails_open, is_own) = filter.get("failure_mode_allow");
        if *fails_open == true {
            self.unguarded(
                "fails_open",
                at(is_own),
                "streams run on when streamcut fails",
                "set failure_mode_allow: false",
            );
        }
        let (mode, is_own) = filter.get("processing_mode");
        self.mode(at(is_own), filter.config, mode);
        self.filter(listener, filter.config);
        let (service, is_own) = filter.get("grpc_service");
        self.service(at(is_own), service);
        true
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
