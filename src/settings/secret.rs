//! Secrets, and files that are reread when they change.

use std::fmt;
use std::io::Read;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, Instant};

use aws_lc_rs::constant_time::verify_slices_are_equal;
use parking_lot::Mutex;

use crate::text::sha256;

const MAX_FILE_BYTES: u64 = 1 << 20;
const REREAD_AFTER: Duration = Duration::from_millis(500);

#[derive(Clone)]
pub enum Secret {
    Inline(Arc<str>),
    File(WatchedFile),
}

impl Secret {
    pub fn reveal(&self) -> Arc<str> {
        match self {
            Self::Inline(text) => text.clone(),
            Self::File(file) => file.contents(),
        }
    }

    /// Compares hashes, in constant time, so that not even the length shows.
    pub fn matches(&self, offered: &str) -> bool {
        verify_slices_are_equal(&sha256(self.reveal().as_bytes()), &sha256(offered.as_bytes())).is_ok()
    }
}

impl fmt::Debug for Secret {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("(secret)")
    }
}

/// A small text file, without the white space around it. If it becomes unreadable, its last contents stay.
#[derive(Clone)]
pub struct WatchedFile {
    path: PathBuf,
    last: Arc<Mutex<Reading>>,
}

struct Reading {
    contents: Arc<str>,
    at: Instant,
    failing: bool,
}

impl WatchedFile {
    pub fn open(path: &Path) -> Result<Self, String> {
        let first = Reading { contents: read(path)?, at: Instant::now(), failing: false };
        Ok(Self { path: path.to_owned(), last: Arc::new(Mutex::new(first)) })
    }

    pub fn contents(&self) -> Arc<str> {
        let mut last = self.last.lock();
        if last.at.elapsed() >= REREAD_AFTER {
            last.at = Instant::now();
            let reread = read(&self.path);
            let was_failing = std::mem::replace(&mut last.failing, reread.is_err());
            match reread {
                Ok(contents) => last.contents = contents,
                Err(error) if !was_failing => tracing::warn!(error, "keeping the file's last contents"),
                Err(_) => {}
            }
        }
        last.contents.clone()
    }
}

impl fmt::Debug for WatchedFile {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.path.fmt(f)
    }
}

fn read(path: &Path) -> Result<Arc<str>, String> {
    let mut text = String::new();
    let length = std::fs::File::open(path)
        .and_then(|file| file.take(MAX_FILE_BYTES + 1).read_to_string(&mut text))
        .map_err(|error| format!("cannot read {}: {error}", path.display()))?;
    match text.trim_start_matches('\u{feff}').trim() {
        _ if length as u64 > MAX_FILE_BYTES => Err(format!("{} is larger than 1 MiB", path.display())),
        "" => Err(format!("{} is empty", path.display())),
        contents => Ok(contents.into()),
    }
}
