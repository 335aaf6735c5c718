//! The audit log: one JSON line for every revocation, lift, withdrawal, receipt, cut and refused admin call.

use std::fs::OpenOptions;
use std::io;
use std::os::unix::fs::OpenOptionsExt;
use std::path::Path;

use serde::Serialize;

use super::Lines;
use crate::time::Timestamp;

/// Raised only when a field is removed or changes its meaning.
const VERSION: u32 = 1;

pub struct Audit {
    replica: String,
    pub lines: Lines,
}

impl Audit {
    /// Appends to `path`, or writes to standard output.
    pub fn open(replica: &str, path: Option<&Path>, max_bytes: usize) -> io::Result<Self> {
        let lines = match path {
            Some(path) => Lines::start(OpenOptions::new().create(true).append(true).mode(0o600).open(path)?, max_bytes),
            None => Lines::start(io::stdout(), max_bytes),
        };
        Ok(Self { replica: replica.to_owned(), lines })
    }

    /// `details` must serialise as a map.
    pub fn record(&self, event: &str, details: impl Serialize) {
        self.line(event, details).iter().for_each(|line| self.lines.push(line));
    }

    /// For what happens with every request. Such lines are the first to be dropped.
    pub fn record_routine(&self, event: &str, details: impl Serialize) {
        self.line(event, details).iter().for_each(|line| self.lines.push_routine(line));
    }

    fn line(&self, event: &str, details: impl Serialize) -> Option<String> {
        #[derive(Serialize)]
        struct Line<'a, T> {
            version: u32,
            time: String,
            replica: &'a str,
            event: &'a str,
            #[serde(flatten)]
            details: T,
        }
        let line =
            Line { version: VERSION, time: Timestamp::now().to_string(), replica: &self.replica, event, details };
        serde_json::to_string(&line)
            .inspect_err(|error| tracing::error!(%error, event, "cannot write an audit line"))
            .ok()
    }
}
