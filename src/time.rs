//! Wall-clock time, as records and tokens state it.

use std::fmt;
use std::ops::Add;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use backon::{BackoffBuilder, ExponentialBackoff, ExponentialBuilder};
use serde::{Deserialize, Serialize};
use time::OffsetDateTime;
use time::format_description::well_known::{Rfc2822, Rfc3339};

pub const DAY: Duration = Duration::from_secs(86_400);
/// The longest that Envoy lets a stream in handover mode run with no holder, in a wiring that `check` passes.
pub const MAX_TRANSIT: Duration = Duration::from_secs(15);

#[cfg(test)]
thread_local! {
    /// Makes the wall clock follow Tokio's, which a simulation can pause.
    pub static SIMULATED_SINCE: std::cell::Cell<Option<std::time::Instant>> = const { std::cell::Cell::new(None) };
}

/// By the clock that timers follow.
pub fn now() -> std::time::Instant {
    tokio::time::Instant::now().into_std()
}

/// Pauses that grow by `factor` from `first` to `longest`, and never run out.
pub fn backoff(first: Duration, factor: f32, longest: Duration) -> ExponentialBackoff {
    let growing = ExponentialBuilder::new().with_min_delay(first.min(longest)).with_factor(factor);
    growing.with_max_delay(longest).without_max_times().build()
}

/// Milliseconds since the Unix epoch. Arithmetic saturates, since times come from outside.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(transparent)]
pub struct Timestamp(u64);

impl Timestamp {
    /// The end of the year 9999, past which RFC 3339 has no spelling.
    pub const MAX: Self = Self(253_402_300_799_000);

    pub fn now() -> Self {
        #[cfg(test)]
        if let Some(began) = SIMULATED_SINCE.get() {
            return Self(1 << 40) + (now() - began);
        }
        Self::default() + SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default()
    }

    pub fn from_millis(millis: u64) -> Self {
        Self(millis).min(Self::MAX)
    }

    /// A JWT's NumericDate, which may have a fraction. Negative times become the epoch.
    pub fn from_seconds(seconds: f64) -> Self {
        Self::from_millis((seconds * 1000.0).round() as u64)
    }

    /// Seconds do not reach 1e11 before the year 5000, and milliseconds passed it in 1973.
    pub fn from_seconds_or_millis(number: f64) -> Self {
        Self::from_seconds(if number > 1e11 { number / 1000.0 } else { number })
    }

    pub fn from_rfc3339(text: &str) -> Option<Self> {
        Self::from_date(OffsetDateTime::parse(text, &Rfc3339).ok()?)
    }

    pub fn from_http_date(text: &str) -> Option<Self> {
        Self::from_date(OffsetDateTime::parse(text, &Rfc2822).ok()?)
    }

    fn from_date(stated: OffsetDateTime) -> Option<Self> {
        Some(Self::from_millis((stated.unix_timestamp_nanos() / 1_000_000).try_into().ok()?))
    }

    pub fn millis(self) -> u64 {
        self.0
    }

    pub fn whole_seconds(self) -> Self {
        Self(self.0 - self.0 % 1000)
    }

    /// Zero when `earlier` is in fact later.
    pub fn since(self, earlier: Self) -> Duration {
        Duration::from_millis(self.0.saturating_sub(earlier.0))
    }
}

impl Add<Duration> for Timestamp {
    type Output = Self;

    fn add(self, duration: Duration) -> Self {
        let millis = u64::try_from(duration.as_millis()).unwrap_or(u64::MAX);
        Self::from_millis(self.0.saturating_add(millis))
    }
}

impl fmt::Display for Timestamp {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let since_epoch = Duration::from_millis(self.0.min(Self::MAX.0));
        humantime::format_rfc3339_millis(UNIX_EPOCH + since_epoch).fmt(f)
    }
}

/// Reads a duration such as `30s` or `12h`, of up to ten years, so that no deadline overflows.
pub fn parse_duration(text: &str) -> Result<Duration, String> {
    const TEN_YEARS: Duration = Duration::from_secs(3653 * 86_400);
    match humantime::parse_duration(text) {
        Ok(duration) if duration <= TEN_YEARS => Ok(duration),
        Ok(_) => Err(format!("{text:?} is more than ten years; give a shorter duration")),
        Err(_) => Err(format!("{text:?} is not a duration; write one like \"30s\", \"12h\" or \"7d\"")),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn extreme_times_saturate_and_still_print() {
        assert_eq!(Timestamp::from_seconds(-5.0), Timestamp::default());
        assert_eq!(Timestamp::from_seconds(1e300) + Duration::MAX, Timestamp::MAX);
        assert_eq!(Timestamp(u64::MAX).to_string(), "9999-12-31T23:59:59.000Z");
    }

    #[test]
    fn durations_have_a_unit_and_a_bound() {
        assert_eq!(parse_duration("12h"), Ok(Duration::from_secs(43_200)));
        assert!(parse_duration("12").unwrap_err().contains("not a duration"));
        assert!(parse_duration("500y").unwrap_err().contains("ten years"));
    }
}
