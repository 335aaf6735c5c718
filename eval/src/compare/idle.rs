//! What each process takes while no stream is open and no event arrives.

use std::time::{Duration, Instant};

use serde::Serialize;

use super::approach::{Approach, Contender};
use crate::MB;

/// One second of one process.
#[derive(Serialize)]
pub struct Idle {
    pub approach: Approach,
    pub process: &'static str,
    pub millicpu: f64,
    pub resident_mb: f64,
}

pub async fn measure(contenders: &[Contender], seconds: u16) -> Vec<Idle> {
    let mut watched = Vec::new();
    for contender in contenders {
        let processes = [("Envoy", &contender.envoy.process)].into_iter().chain(contender.processes());
        watched.extend(processes.map(|(name, process)| (contender.approach, name, process)));
    }
    let mut samples = Vec::new();
    for _ in 0..seconds {
        let before: Vec<_> = watched.iter().map(|(_, _, process)| (Instant::now(), process.cpu_time())).collect();
        tokio::time::sleep(Duration::from_secs(1)).await;
        samples.extend(watched.iter().zip(before).map(|(&(approach, name, process), (began, used))| Idle {
            approach,
            process: name,
            millicpu: process.cpu_time().saturating_sub(used).div_duration_f64(began.elapsed()) * 1000.0,
            resident_mb: process.resident_bytes() / MB,
        }));
    }
    samples
}
