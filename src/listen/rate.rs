//! Bounds how many requests one address makes.

use std::net::IpAddr;
use std::sync::Arc;

use quick_cache::sync::Cache;

use super::Peer;
use crate::telemetry::Throttle;

const ADDRESSES_TRACKED: usize = 10_000;

pub struct RateLimit {
    per_second: usize,
    by_address: Cache<IpAddr, Arc<Throttle>>,
}

impl RateLimit {
    pub fn per_second(requests: usize) -> Self {
        Self { per_second: requests, by_address: Cache::new(ADDRESSES_TRACKED) }
    }

    pub fn check(&self, Peer(address): Peer) -> Result<(), String> {
        let new = || Ok::<_, String>(Arc::new(Throttle::per_second(self.per_second as u64)));
        if self.by_address.get_or_insert_with(&address.ip(), new)?.allows() {
            return Ok(());
        }
        Err(format!("more than limits.requests_per_second ({}) came from this address; try again", self.per_second))
    }
}
