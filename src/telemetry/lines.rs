//! Writes lines from a thread of its own, so that a slow disk or a full pipe never holds up a stream.

use std::io::{self, Write};
use std::sync::Arc;
use std::time::Duration;

use parking_lot::{Condvar, Mutex};

use crate::text::printable;

/// Room for the audit lines of about 100,000 streams cut at once. Past it, lines are dropped and counted.
const MAX_QUEUED_BYTES: usize = 64 << 20;

#[derive(Clone)]
pub struct Lines(Arc<Shared>);

#[derive(Default)]
struct Shared {
    queue: Mutex<Queue>,
    changed: Condvar,
}

#[derive(Default)]
struct Queue {
    text: String,
    writing: bool,
    dropped: u64,
}

impl Lines {
    pub fn start(mut output: impl Write + Send + 'static) -> Self {
        let shared = Arc::<Shared>::default();
        let lines = Self(shared.clone());
        std::thread::spawn(move || {
            let mut queue = shared.queue.lock();
            loop {
                shared.changed.wait_while(&mut queue, |queue| queue.text.is_empty());
                let text = std::mem::take(&mut queue.text);
                queue.writing = true;
                // A line at a time, so that the log and the audit log can share one pipe.
                let write =
                    || text.split_inclusive('\n').filter(|line| output.write_all(line.as_bytes()).is_err()).count();
                queue.dropped += parking_lot::MutexGuard::unlocked(&mut queue, write) as u64;
                queue.writing = false;
                shared.changed.notify_all();
            }
        });
        lines
    }

    pub fn push(&self, line: &str) {
        let line = printable(line);
        let mut queue = self.0.queue.lock();
        if queue.text.len() + line.len() > MAX_QUEUED_BYTES {
            queue.dropped += 1;
            return;
        }
        queue.text.extend([&line, "\n"]);
        self.0.changed.notify_all();
    }

    pub fn dropped(&self) -> u64 {
        self.0.queue.lock().dropped
    }

    /// Waits, for two seconds at most, until everything is written.
    pub fn finish(&self) {
        let busy = |queue: &mut Queue| queue.writing || !queue.text.is_empty();
        self.0.changed.wait_while_for(&mut self.0.queue.lock(), busy, Duration::from_secs(2));
    }
}

/// For `tracing`, which writes each line in one call.
impl Write for Lines {
    fn write(&mut self, line: &[u8]) -> io::Result<usize> {
        self.push(String::from_utf8_lossy(line).trim_end_matches('\n'));
        Ok(line.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
