//! When each thing that a replica depends on was last heard, and what has gone wrong with it since.

use std::collections::HashMap;

use parking_lot::Mutex;

use crate::text::clip;
use crate::time::Timestamp;

const MAX_PROBLEM_BYTES: usize = 400;

/// Every name comes from the configuration, never from a request.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Topic {
    /// A transmitter, a webhook or `auth_events`, as the metrics name it.
    Sender(String),
    /// A transmitter's managed event stream.
    EventStream(String),
    /// Its word that it has paused the stream.
    Pause(String),
    Directory(String),
    Authority(String),
    /// An issuer, and what the keys are for.
    Keys(String, &'static str),
    Handovers,
}

#[derive(Clone, Debug, Default)]
pub struct Condition {
    pub heard_at: Option<Timestamp>,
    /// The last one, unless it has been heard since.
    pub failure: Option<(Timestamp, String)>,
    pub failures_in_a_row: u32,
}

#[derive(Default)]
pub struct Health(Mutex<HashMap<Topic, Condition>>);

impl Health {
    pub fn heard(&self, topic: Topic) {
        self.0.lock().insert(topic, Condition { heard_at: Some(Timestamp::now()), ..Condition::default() });
    }

    pub fn failed(&self, topic: Topic, problem: &str) {
        let mut all = self.0.lock();
        let condition = all.entry(topic).or_default();
        condition.failure = Some((Timestamp::now(), clip(problem, MAX_PROBLEM_BYTES).to_owned()));
        condition.failures_in_a_row = condition.failures_in_a_row.saturating_add(1);
    }

    pub fn forget(&self, topic: &Topic) {
        self.0.lock().remove(topic);
    }

    pub fn of(&self, topic: &Topic) -> Condition {
        self.0.lock().get(topic).cloned().unwrap_or_default()
    }
}
