//! A short run of `make chaos`.

use streamcut_eval::chaos::{Settings, run};

use crate::prelude::*;

#[tokio::test(flavor = "multi_thread")]
async fn a_short_run_breaks_no_promise() {
    let max_staleness = Duration::from_secs(15);
    let report = run(&Settings {
        streamcut: STREAMCUT.into(),
        seed: 1,
        streams: 100,
        faults: 30,
        revocations: 150,
        max_staleness,
    })
    .await;
    assert!(report.violations.is_empty() && report.complete_receipts > 0 && report.refused_as_revoked > 0, "{report}");
}
