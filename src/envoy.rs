//! The only part that knows Envoy: it speaks ext_proc, and prints and checks Envoy's configuration.

#[cfg(test)]
mod alone;
mod channel;
pub mod check;
mod codec;
pub mod config;
mod gate;
mod goodbye;
mod grpc_status;
mod held;
mod modes;
mod opening;
mod replies;
mod request;
mod server;
#[cfg(all(test, feature = "real-servers"))]
mod tests;
mod watch;
mod way_back;
mod writer;

use std::sync::Arc;
use std::time::Duration;

use serde::Serialize;

pub use self::server::serve;
use self::watch::TurnedAway;
use crate::core::{Core, OpenStream};
use crate::enforcer::{Cause, Cut, Hold, Opening};
use crate::listen::Pool;
use crate::memory::Budget;
use crate::revocation::{Claim, Selector};
use crate::settings::Section;
use crate::telemetry::{Audit, Metrics, Throttle};
use crate::time::Timestamp;

/// When a request last showed a fault in Envoy's configuration, the fault, and its fix.
pub static LAST_MISCONFIGURATION: parking_lot::Mutex<Option<(Timestamp, &str, &str)>> = parking_lot::Mutex::new(None);

#[derive(Clone, Debug)]
pub struct Settings {
    pub enforce: bool,
    expiry_grace: Option<Duration>,
    goodbye: bool,
    close_code: u16,
}

impl Settings {
    pub fn read(streams: &mut Section) -> Self {
        let close_code = streams.count("close_code").unwrap_or(1008);
        if !matches!(close_code, 1002 | 1003 | 1007..=1014 | 3000..=4999) {
            streams.mistake("close_code", "must be a code that tells of a failure, such as 1008, or from 3000 to 4999");
        }
        Self {
            enforce: streams.flag("enforce").unwrap_or(true),
            expiry_grace: streams.duration("expiry_grace"),
            goodbye: streams.flag("goodbye").unwrap_or(true),
            close_code: close_code as u16,
        }
    }

    /// A replica that only observes lets channels go, which would lose the chunks that it has yet to send back.
    pub fn says_goodbye(&self) -> bool {
        self.goodbye && self.enforce
    }
}

/// What every channel shares.
pub struct Processor {
    settings: Settings,
    core: Arc<Core>,
    metrics: Arc<Metrics>,
    audit: Arc<Audit>,
    arrivals: Arc<Pool>,
    turned_away: TurnedAway,
}

impl Processor {
    pub fn new(
        settings: Settings,
        budget: Budget,
        core: Arc<Core>,
        metrics: Arc<Metrics>,
        audit: Arc<Audit>,
    ) -> Arc<Self> {
        let arrivals = Pool::new(budget.arrivals(), metrics.evictions.get_or_create(&[("port", "processor")]).clone());
        Arc::new(Self { settings, core, metrics, audit, arrivals, turned_away: TurnedAway::default() })
    }

    /// Spread over the grace, so that tokens issued together do not end together; and the same on every holder.
    fn expires_in(&self, opening: &Opening) -> Option<Duration> {
        let grace = self.settings.expiry_grace?;
        let expires_at = opening.principals.iter().filter_map(|principal| principal.expires_at).min()?;
        let part = opening.ticket.unwrap_or_else(rand::random) as f64 / u64::MAX as f64;
        Some((expires_at + grace.mul_f64(part)).since(Timestamp::now()))
    }

    /// Makes each series exist from the start, so that the first cut shows as a rise.
    fn zero_metrics(&self) {
        for cause in Cause::ALL {
            drop(self.metrics.cuts.get_or_create(&self.cut_labels(cause)));
        }
        for step in ["issued", "held_at_gate", "taken", "handed_over", "lost", "turned_away", "given_up", "no_ticket"] {
            drop(self.metrics.handovers.get_or_create(&[("step", step)]));
        }
        for outcome in ["said", "reset"] {
            drop(self.metrics.goodbyes.get_or_create(&[("outcome", outcome)]));
        }
        drop(self.metrics.admissions.get_or_create(&[("outcome", "admitted"), ("cause", "valid_token")]));
    }

    fn cut_labels(&self, cause: Cause) -> [(&'static str, &'static str); 2] {
        [("cause", cause.name()), ("enforced", if self.settings.enforce { "true" } else { "false" })]
    }

    fn count_admission(&self, outcome: &'static str, cause: &'static str) {
        self.metrics.admissions.get_or_create(&[("outcome", outcome), ("cause", cause)]).inc();
    }

    fn count_handover(&self, step: &'static str) {
        self.metrics.handovers.get_or_create(&[("step", step)]).inc();
    }

    fn count_goodbye(&self, is_said: bool) {
        self.metrics.goodbyes.get_or_create(&[("outcome", if is_said { "said" } else { "reset" })]).inc();
    }

    fn count_cut(&self, cut: &Cut) {
        self.metrics.cuts.get_or_create(&self.cut_labels(cut.cause)).inc();
    }

    /// Call it when Envoy has closed the channel.
    fn time_cut(&self, hold: &Hold) {
        if let Some(cut) = hold.cut().filter(|cut| cut.cause == Cause::Revoked) {
            self.metrics.cut_seconds.observe(cut.at.elapsed().as_secs_f64());
        }
    }

    /// In the audit log, and within a bound in the log too.
    fn log_cut(&self, hold: &Hold) {
        #[derive(Serialize)]
        struct Line<'a> {
            cause: &'a str,
            enforced: bool,
            stream: OpenStream,
            id: Option<&'a str>,
            selector: Option<&'a Selector>,
            by: Option<String>,
            reason: Option<&'a str>,
        }
        static THROTTLE: Throttle = Throttle::per_second(20);
        let Some(cut) = hold.cut() else { return };
        let (cause, enforced, revoked) = (cut.cause.name(), self.settings.enforce, cut.revoked.as_ref());
        let line = Line {
            cause,
            enforced,
            stream: hold.stream().into(),
            id: revoked.and_then(|revoked| revoked.id.as_deref()),
            selector: revoked.map(|revoked| &revoked.selector),
            by: revoked.map(|revoked| revoked.source.to_string()),
            reason: revoked.map(|revoked| &*revoked.reason),
        };
        if THROTTLE.allows() {
            let what = if enforced { "cut a stream" } else { "would have cut a stream" };
            let principals = &hold.stream().opening.principals;
            let concerned = principals.iter().find(|one| line.selector.is_none_or(|selector| selector.selects(one)));
            tracing::info!(
                cause,
                sub = concerned.and_then(|one| one.value(&Claim::Subject)),
                path = line.stream.path,
                "{what}"
            );
        }
        self.audit.record("cut", line);
    }
}
