//! Writes lines from a thread of its own, so that a slow disk or a full pipe never holds up a stream.

use std::io::{self, Write};
use std::sync::Arc;
use std::time::Duration;

use parking_lot::{Condvar, Mutex};

use crate::text::printable;

/// Past its bound, lines are dropped and counted.
#[derive(Clone)]
pub struct Lines(Arc<Shared>);

#[derive(Default)]
struct Shared {
    max_bytes: usize,
    queue: Mutex<Queue>,
    changed: Condvar,
}

#[derive(Default)]
struct Queue {
    text: String,
    /// The bytes that the thread has taken.
    writing: usize,
    dropped: u64,
}

impl Lines {
    pub fn start(mut output: impl Write + Send + 'static, max_bytes: usize) -> Self {
        let shared = Arc::new(Shared { max_bytes, ..Shared::default() });
        let lines = Self(shared.clone());
        std::thread::spawn(move || {
            let mut queue = shared.queue.lock();
            loop {
                shared.changed.wait_while(&mut queue, |queue| queue.text.is_empty());
                let text = std::mem::take(&mut queue.text);
                queue.writing = text.len();
                // A line at a time, so that the log and the audit log can share one pipe.
                let write =
                    || text.split_inclusive('\n').filter(|line| output.write_all(line.as_bytes()).is_err()).count();
                queue.dropped += parking_lot::MutexGuard::unlocked(&mut queue, write) as u64;
                queue.writing = 0;
                shared.changed.notify_all();
            }
        });
        lines
    }

    pub fn push(&self, line: &str) {
        self.push_within(line, self.0.max_bytes);
    }

    /// For lines that any client can cause, which must leave room for the others.
    pub fn push_routine(&self, line: &str) {
        self.push_within(line, self.0.max_bytes / 2);
    }

    fn push_within(&self, line: &str, max_bytes: usize) {
        let line = printable(line);
        let mut queue = self.0.queue.lock();
        if queue.writing + queue.text.len() + line.len() > max_bytes {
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
        let busy = |queue: &mut Queue| queue.writing > 0 || !queue.text.is_empty();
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

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn lines_past_the_bound_are_dropped_and_counted() {
        let (_unread, pipe) = io::pipe().unwrap();
        let lines = Lines::start(pipe, 5 << 20);
        (0..20).for_each(|_| lines.push(&"x".repeat((1 << 20) - 1)));
        assert_eq!(lines.dropped(), 15);
    }

    #[test]
    fn routine_lines_leave_half_of_the_room() {
        let (_unread, pipe) = io::pipe().unwrap();
        let (lines, line) = (Lines::start(pipe, 4 << 20), "x".repeat((1 << 20) - 1));
        (0..10).for_each(|_| lines.push_routine(&line));
        (0..2).for_each(|_| lines.push(&line));
        assert_eq!(lines.dropped(), 8);
    }
}
