//! Reads a running Envoy's configuration for whatever would leave a stream unguarded, or end an innocent one.

use serde_json::Value;

use super::dump::{Dump, items, seconds, text, typed};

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

    fn filter(&mut self, place: &str, config: &Value) {
        if config["observability_mode"] == true {
            self.unguarded(
                "observability_mode",
                place,
                "Envoy ignores what streamcut says",
                "remove observability_mode",
            );
        }
        if config["disable_immediate_response"] == true {
            self.warn(
                "no_immediate_response",
                place,
                "refusals and cuts lose their cause",
                "remove disable_immediate_response",
            );
        }
        let timeout = seconds(&config["message_timeout"]).unwrap_or(0.2);
        if timeout < 5.0 {
            self.warn(
                "message_timeout",
                place,
                format!("a pause of {timeout} s ends a stream"),
                "set message_timeout: 10s",
            );
        }
        if config.get("status_on_error").is_none() {
            self.warn(
                "status_on_error",
                place,
                "with streamcut down, clients get 500",
                "set status_on_error: {code: ServiceUnavailable}",
            );
        }
        let mut forwarded = items(&config["metadata_options"]["forwarding_namespaces"]["untyped"]);
        if self.expected.reads_jwt_authn && forwarded.all(|namespace| namespace != "envoy.filters.http.jwt_authn") {
            let fix = "add envoy.filters.http.jwt_authn to metadata_options.forwarding_namespaces.untyped";
            self.unguarded("jwt_authn_metadata", place, "jwt_authn's claims do not reach streamcut", fix);
        }
    }

    fn mode(&mut self, place: &str, config: &Value, mode: &Value) {
        const FIX: &str = "use a processing_mode from `streamcut envoy-config`";
        let bodies = ["request_body_mode", "response_body_mode"].map(|name| mode[name].as_str().unwrap_or("NONE"));
        let does_not_wait = config["send_body_without_waiting_for_header_response"] == true;
        let can_be_repaired =
            config["allow_mode_override"] == true && !does_not_wait && config.get("allowed_override_modes").is_none();
        if mode["request_header_mode"] == "SKIP" {
            self.unguarded("skips_request_headers", place, "streamcut never sees the token", FIX);
        }
        if mode["response_trailer_mode"] != "SEND" && bodies[1] != "STREAMED" && !can_be_repaired {
            let fix = "set response_trailer_mode: SEND, or allow_mode_override: true";
            self.unguarded("channel_closes", place, "Envoy closes the channel while the stream runs on", fix);
        }
        for body in bodies {
            match body {
                "NONE" => {}
                "STREAMED" if self.version.is_some_and(|version| ((1, 38, 4)..(1, 40, 0)).contains(&version)) => {
                    let problem = "this Envoy may hold headers back until the first message, so a stream that begins in silence hangs";
                    self.warn("stalling_version", place, problem, "use headers mode, or Envoy 1.40");
                }
                "STREAMED" => {}
                "BUFFERED" | "BUFFERED_PARTIAL" => {
                    self.warn("buffered_body", place, "a buffered body stalls streams and upgrades", FIX)
                }
                other => self.unguarded(
                    "unsupported_body_mode",
                    place,
                    format!("streamcut refuses requests in {other} mode"),
                    FIX,
                ),
            }
        }
    }

    fn service(&mut self, place: &str, service: &Value) {
        if seconds(&service["timeout"]).is_some_and(|timeout| timeout > 0.0) {
            self.warn(
                "channel_timeout",
                place,
                "grpc_service.timeout ends every stream that lasts as long",
                "remove it",
            );
        }
        let Some(grpc) = service.get("envoy_grpc") else {
            return self.unguarded("google_grpc", place, "google_grpc's keepalive cannot be checked", "use envoy_grpc");
        };
        let name = text(&grpc["cluster_name"]);
        if grpc.get("authority").is_none() && name.contains(['|', '/']) {
            self.unguarded(
                "no_authority",
                place,
                "the cluster's name is no valid :authority, so every call fails",
                "set envoy_grpc.authority",
            );
        }
        match self.dump.cluster(name) {
            Some(cluster) => self.cluster(name, cluster),
            None => self.unguarded(
                "no_cluster",
                place,
                format!("there is no cluster {name}"),
                "add the cluster from `streamcut envoy-config`",
            ),
        }
    }

    fn cluster(&mut self, name: &str, cluster: &Value) {
        let place = &format!("cluster {name}");
        let mut thresholds = items(&cluster["circuit_breakers"]["thresholds"]);
        let breaker = thresholds.find(|threshold| threshold["priority"] != "HIGH").unwrap_or(&Value::Null);
        let least = ["max_requests", "max_pending_requests"]
            .map(|limit| breaker[limit].as_u64().unwrap_or(1024))
            .into_iter()
            .min();
        if let Some(limit) = least.filter(|&limit| limit <= 1024) {
            let fix = "raise max_requests and max_pending_requests under circuit_breakers";
            self.warn("circuit_breaker", place, format!("its breaker refuses streams past {limit}"), fix);
        }
        let options =
            &cluster["typed_extension_protocol_options"]["envoy.extensions.upstreams.http.v3.HttpProtocolOptions"];
        let places =
            ["explicit_http_config", "auto_config", "use_downstream_protocol_config"].map(|kind| &options[kind]);
        let http2 = places
            .into_iter()
            .chain([cluster])
            .find_map(|place| place.get("http2_protocol_options"))
            .unwrap_or(&Value::Null);
        let fix = "set http2_protocol_options.connection_keepalive: {interval: 4s, timeout: 10s}";
        match ["interval", "timeout"].map(|name| seconds(&http2["connection_keepalive"][name])) {
            [Some(interval), Some(timeout)] if interval + timeout > 15.0 => {
                self.unguarded("slow_keepalive", place, "a frozen replica's streams can outlast its lease", fix);
            }
            [Some(_), Some(timeout)] if timeout < 2.0 => {
                self.warn("tight_keepalive", place, "a busy moment would end every stream", fix)
            }
            [Some(_), Some(_)] => {}
            _ => self.unguarded("no_keepalive", place, "the streams of a frozen replica stay open", fix),
        }
        let common = &options["common_http_protocol_options"];
        if seconds(&common["max_stream_duration"]).is_some_and(|duration| duration > 0.0) {
            self.warn(
                "channel_timeout",
                place,
                "max_stream_duration ends every stream that lasts as long",
                "remove it",
            );
        }
        if cluster["close_connections_on_host_health_failure"] == true
            || cluster["close_connections_on_host_set_change"] == true
        {
            let fix = "remove close_connections_on_host_health_failure and close_connections_on_host_set_change";
            self.warn(
                "closes_connections",
                place,
                "a failed health check or a change of hosts can end streams at once",
                fix,
            );
        }
        if cluster.get("health_checks").is_none() && cluster["type"] != "EDS" {
            self.warn(
                "no_health_check",
                place,
                "Envoy goes on calling a replica that is draining or stale",
                "add a grpc_health_check",
            );
        }
        if self.dump.is_dynamic_cluster(name) {
            self.warn(
                "dynamic_cluster",
                place,
                "any CDS update to it ends every held stream",
                "make it static, or change it rarely",
            );
        }
    }

    fn timeouts(&mut self, place: &str, manager: &Value, action: &Value) {
        let timeout = seconds(&action["timeout"]).unwrap_or(15.0);
        if timeout > 0.0 {
            self.warn(
                "route_timeout",
                place,
                format!("Envoy ends a response after {timeout} s"),
                "set timeout: 0s on routes that stream",
            );
        }
        let idle = seconds(&action["idle_timeout"]).or(seconds(&manager["stream_idle_timeout"])).unwrap_or(300.0);
        if idle > 0.0 && idle <= 300.0 {
            self.warn(
                "idle_timeout",
                place,
                format!("Envoy ends a stream that is idle for {idle} s"),
                "raise stream_idle_timeout",
            );
        }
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
