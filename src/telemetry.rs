//! What a replica tells the people who run it: the log, the audit log and metrics.

mod audit;
mod health;
mod lines;
mod metrics;

use std::num::NonZeroU32;
use std::sync::OnceLock;

use governor::{DefaultDirectRateLimiter, Quota, RateLimiter};

pub use self::audit::Audit;
pub use self::health::{Condition, Health, Topic};
pub use self::lines::Lines;
pub use self::metrics::Metrics;

/// Sends the log to standard error, as JSON lines. Flush what it returns before the process exits.
pub fn start_logging(level: tracing::Level, max_bytes: usize) -> Lines {
    use tracing_subscriber::filter::Targets;
    use tracing_subscriber::prelude::*;

    let lines = Lines::start(std::io::stderr(), max_bytes);
    let writer = lines.clone();
    let json = tracing_subscriber::fmt::layer().json().flatten_event(true).with_span_list(false);
    // Libraries stay quiet at every level: theirs are the only lines that could hold a header, and so a token.
    let ours = Targets::new().with_target(env!("CARGO_CRATE_NAME"), level);
    tracing_subscriber::registry().with(json.with_writer(move || writer.clone())).with(ours).init();
    lines
}

/// Lets a few log lines through in each period, so that clients cannot flood the log. Metrics count them all.
pub struct Throttle {
    quota: Quota,
    limiter: OnceLock<DefaultDirectRateLimiter>,
}

impl Throttle {
    pub const fn per_second(lines: u32) -> Self {
        Self::of(Quota::per_second(NonZeroU32::new(lines).expect("at least one")))
    }

    pub const fn once_a_minute() -> Self {
        Self::of(Quota::per_minute(NonZeroU32::MIN))
    }

    pub const fn of(quota: Quota) -> Self {
        Self { quota, limiter: OnceLock::new() }
    }

    pub fn allows(&self) -> bool {
        self.limiter.get_or_init(|| RateLimiter::direct(self.quota)).check().is_ok()
    }
}
