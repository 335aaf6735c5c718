//! Bounds how many requests one address, or one holder of a token, makes.

use std::net::IpAddr;
use std::num::NonZeroU32;
use std::sync::Arc;

use governor::{DefaultDirectRateLimiter, Quota, RateLimiter};
use quick_cache::sync::Cache;

const CALLERS_TRACKED: usize = 10_000;

/// Strangers count apart from those with a credential, who may come through the same proxy.
#[derive(Clone, PartialEq, Eq, Hash)]
pub enum Who {
    Stranger(IpAddr),
    Named(String),
}

pub struct RateLimit {
    per_second: NonZeroU32,
    /// governor's own keyed store has no bound.
    by_caller: Cache<Who, Arc<DefaultDirectRateLimiter>>,
}

impl RateLimit {
    pub fn per_second(requests: usize) -> Self {
        let per_second = NonZeroU32::new(requests.min(1_000_000_000) as u32).unwrap_or(NonZeroU32::MIN);
        Self { per_second, by_caller: Cache::new(CALLERS_TRACKED) }
    }

    pub fn check(&self, who: &Who) -> Result<(), String> {
        let new = || Ok::<_, String>(Arc::new(RateLimiter::direct(Quota::per_second(self.per_second))));
        if self.by_caller.get_or_insert_with(who, new)?.check().is_ok() {
            return Ok(());
        }
        let whence = if matches!(who, Who::Stranger(_)) { "from this address" } else { "with this token" };
        Err(format!("more than limits.requests_per_second ({}) came {whence}; try again", self.per_second))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_so_many_callers_are_remembered() {
        let rate = RateLimit::per_second(1);
        (0..30_000_u32).for_each(|host| rate.check(&Who::Stranger(host.to_be_bytes().into())).unwrap());
        assert!((9000..10_100).contains(&rate.by_caller.len()), "{}", rate.by_caller.len());
    }
}
