//! What a replica says of itself for `streamcut status`: its figures, its sources, and what is wrong with them.

use std::time::Duration;

use super::Replica;
use crate::core::status::Severity::{Critical, Warning};
use crate::core::status::{Fault, Figures, Report, SourceName, about};
use crate::enforcer::Cause;
use crate::envoy::LAST_MISCONFIGURATION;
use crate::keys::Purpose;
use crate::revocation::Source;
use crate::telemetry::{Condition, Topic};
use crate::time::Timestamp;

/// For how long a fault is shown that nothing could show to be over.
const LATELY: Duration = Duration::from_secs(600);
/// One call that fails among many that do not is no fault.
const FAILURES_IN_A_ROW: u32 = 3;
const AUTH_EVENTS: &str = "auth_events";

impl Replica {
    pub(super) fn report(&self) -> Report {
        self.fleet.update_metrics();
        let mut report = Report { figures: self.figures(), ..Report::default() };
        report.faults.extend(self.own_faults());
        self.add_senders(&mut report);
        self.add_those_asked(&mut report);
        report
    }

    fn figures(&self) -> Figures {
        let metrics = &self.metrics;
        let cuts =
            |cause: &Cause| metrics.cuts.get(&[("cause", cause.name()), ("enforced", "true")]).map(|cuts| cuts.get());
        let admitted =
            metrics.admissions.get(&[("outcome", "admitted"), ("cause", "valid_token")]).map(|all| all.get());
        let taken_over = metrics.handovers.get(&[("step", "taken")]).map(|all| all.get());
        Figures {
            not_ready: self.readiness().err().map(str::to_owned),
            store_connected: metrics.store_connected.get() == 1,
            streams_held: self.enforcer.streams_held(),
            streams_admitted: admitted.max(taken_over).unwrap_or_default(),
            streams_cut: Cause::ALL.iter().filter_map(cuts).sum(),
            records: self.enforcer.records_held(),
            pending_writes: self.fleet.pending_writes(),
        }
    }

    fn own_faults(&self) -> Vec<Fault> {
        let (metrics, mut faults) = (&self.metrics, Vec::new());
        let mut add = |is_so: bool, severity, about, what: &str, next_step: &str| {
            faults.extend(is_so.then(|| Fault::new(severity, about, what, next_step)));
        };
        let stale = format!("it has not loaded the store, or not within max_staleness: {}", self.fleet.problem());
        add(!self.fleet.is_current(), Critical, "store", &stale, "Restore its way to the store.");
        let unstored = format!("revocations are in force only here, and not yet stored: {}", self.fleet.problem());
        add(
            self.fleet.has_overdue_writes(),
            Critical,
            "store",
            &unstored,
            "Restore the store, or make room in it. Restart no replica meanwhile.",
        );
        add(
            metrics.store_unreadable_keys.get() > 0,
            Warning,
            "store",
            "some keys cannot be read, so their values are kept out",
            "Its log names them. Mend them, or revoke anew and delete them.",
        );
        let is_full = self.enforcer.room_for_streams() == 0 || self.enforcer.streams_held() >= self.config.max_streams;
        add(
            is_full,
            Warning,
            "replica",
            "it is full, and refuses new streams",
            "Add replicas, or raise limits.memory or limits.streams.",
        );
        if let Err(limit) = self.fleet.require_room_for_events() {
            add(
                true,
                Critical,
                "replica",
                &format!("events are refused: {limit}"),
                "Raise that limit, and restart the replicas one at a time.",
            );
        }
        add(
            self.audit.lines.dropped() > 0,
            Warning,
            "replica",
            "lines of the audit log have been lost",
            "Check the disk or the reader of log.audit_path.",
        );
        if let Some((_, problem, fix)) = LAST_MISCONFIGURATION.lock().filter(|(at, ..)| is_recent(*at)) {
            add(
                true,
                Critical,
                "envoy",
                problem,
                &format!("In Envoy, {fix}. Then run `streamcut check --envoy-admin URL`."),
            );
        }
        if let Some(problem) = recent_failure(&metrics.health.of(&Topic::Handovers)) {
            add(
                true,
                Critical,
                "envoy",
                problem,
                "Unless a replica or the store has just failed, run `streamcut check --envoy-admin URL`.",
            );
        }
        faults
    }

    /// The sources that call us. Silence from them is no fault, since nobody may have signed out.
    fn add_senders(&self, report: &mut Report) {
        let ((transmitters, webhooks), health) = (self.receiver.senders(), &self.metrics.health);
        let is_subscribed = self.fleet.store_kind() == "redis" && self.config.fleet.store.accept_published;
        let senders = (transmitters.into_iter().map(|issuer| ("transmitter", issuer.clone(), issuer)))
            .chain(webhooks.into_iter().map(|name| ("webhook", Source::webhook(&name).to_string(), name)))
            .chain(is_subscribed.then(|| (AUTH_EVENTS, AUTH_EVENTS.to_owned(), String::new())));
        for (kind, sender, name) in senders {
            let condition = health.of(&Topic::Sender(sender.clone()));
            let about = add_source(report, (kind.into(), name), &condition);
            // Anybody can send rubbish in a sender's name.
            let refused = recent_failure(&condition).map(|problem| {
                Fault::new(
                    Warning,
                    &about,
                    format!("its last event was not applied: {problem}"),
                    "Compare its settings with the sender's.",
                )
            });
            let [failing, paused] = [Topic::EventStream, Topic::Pause].map(|topic| {
                let (at, problem) = health.of(&topic(sender.clone())).failure?;
                let next_step =
                    "Check the stream at the provider, and transmitters.stream. Sign-outs are missed meanwhile.";
                Some((at, Fault::new(Critical, &about, problem, next_step)))
            });
            report.faults.extend(refused.into_iter().chain(failing.map(|(_, fault)| fault)));
            report.pauses.extend(paused);
        }
        if self.metrics.store_subscription_failing.get() == 1 {
            let next_step = "Let the Redis user subscribe to it, or set store.accept_published = false.";
            report.faults.push(Fault::new(Warning, AUTH_EVENTS, "messages on it are missed", next_step));
        }
    }

    /// The sources that we call.
    fn add_those_asked(&self, report: &mut Report) {
        let mut add = |source, topic, severity, doubt: Option<(&str, String)>| {
            let condition = self.metrics.health.of(&topic);
            let about = add_source(report, source, &condition);
            let is_failing = condition.failures_in_a_row >= FAILURES_IN_A_ROW || condition.heard_at.is_none();
            let failing = condition.failure.filter(|_| is_failing).map(|(_, problem)| {
                Fault::new(
                    severity,
                    &about,
                    format!("calls to it fail: {problem}"),
                    "Run `streamcut check`, and mend what it names.",
                )
            });
            report.faults.extend(
                failing.into_iter().chain(doubt.map(|(what, next_step)| Fault::new(Critical, &about, what, next_step))),
            );
        };
        for (name, held_back) in self.directories.doubts() {
            let next_step = format!("If that is true, run `streamcut confirm {name}`. Otherwise mend the directory.");
            let doubt = (held_back > 0)
                .then_some(("it calls nearly everybody disabled or gone, so nobody is revoked", next_step));
            add(("directory".into(), name.clone()), Topic::Directory(name), Critical, doubt);
        }
        for (issuer, doubted) in self.core.authorities() {
            let next_step =
                "Mend it, or end their streams now with `streamcut revoke --all --issuer ISSUER`.".to_owned();
            let doubt = (doubted > 0).then_some(("it calls nearly everybody inactive, and is not believed", next_step));
            add(("authority".into(), issuer.clone()), Topic::Authority(issuer), Critical, doubt);
        }
        for keys in self.keys.sources().iter().filter(|keys| keys.is_wanted()) {
            // Without a token's key it is refused, while without an event's a sign-out is missed.
            let severity = if keys.purpose == Purpose::AccessTokens { Warning } else { Critical };
            let name = format!("{} ({})", keys.settings.issuer, keys.purpose.name().replace('_', " "));
            add(("keys".into(), name), keys.topic(), severity, None);
        }
    }
}

/// Returns what its faults are about.
fn add_source(report: &mut Report, source: SourceName, condition: &Condition) -> String {
    let about = about(&source);
    report.sources.push((source, condition.heard_at));
    about
}

fn is_recent(at: Timestamp) -> bool {
    Timestamp::now() < at + LATELY
}

fn recent_failure(condition: &Condition) -> Option<&str> {
    condition.failure.as_ref().filter(|(at, _)| is_recent(*at)).map(|(_, problem)| &**problem)
}
