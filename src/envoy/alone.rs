//! A processor for tests.

use super::*;
use crate::config::Config;
use crate::enforcer::{Enforcer, Trust};
use crate::fleet::Fleet;
use crate::keys::Keys;

impl Processor {
    /// With no store, and an enforcer that trusts its list for ever.
    pub(super) fn alone(config: &Config) -> (Arc<Self>, Arc<Enforcer>) {
        let (metrics, enforcer) = (Arc::new(Metrics::new()), Enforcer::new(usize::MAX, usize::MAX));
        let audit = Arc::new(Audit::open("test", Some("/dev/null".as_ref()), 1 << 20).unwrap());
        let me = config.fleet.member("test", "", true);
        let (fleet, _) = Fleet::new(me, config.fleet.clone(), enforcer.clone(), metrics.clone(), audit.clone());
        let keys = Keys::new(metrics.clone()).into();
        let core = Core::new(config.identity.clone(), keys, enforcer.clone(), fleet, metrics.clone(), audit.clone());
        enforcer.trust(Trust::Always);
        (Self::new(config.envoy.clone(), config.budget, core, metrics, audit), enforcer)
    }
}
