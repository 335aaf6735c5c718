//! Asks a directory about each user who holds a stream, and revokes those who are disabled or gone.

mod client;
mod doubt;
mod roster;
mod rounds;
mod settings;

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use arc_swap::ArcSwap;
use parking_lot::Mutex;
use tokio::sync::{Notify, Semaphore};
use tokio::task::{JoinError, JoinSet};

pub use self::client::{Client, Status};
pub use self::doubt::NotConfirmed;
use self::doubt::Trial;
use self::roster::Roster;
pub use self::settings::Settings;
use crate::core::{Core, Observer};
use crate::enforcer::Opening;
use crate::telemetry::{Metrics, Throttle};
use crate::text::short_digest;
use crate::time::Timestamp;

/// For a user's places in one roster, and as much again for one who has left and is not yet forgotten.
const BYTES_PER_USER: usize = 500;
const CLAIMS_AT_ONCE: usize = 4;

/// All the `[[directories]]`.
pub struct Directories {
    core: Arc<Core>,
    metrics: Arc<Metrics>,
    all: ArcSwap<Vec<Arc<Directory>>>,
    reloaded: Notify,
}

/// This replica's work on one of them.
struct Directory {
    core: Arc<Core>,
    metrics: Arc<Metrics>,
    /// The same on every replica that asks the same questions. Its notes in the store are named for it.
    id: String,
    client: ArcSwap<Client>,
    roster: Mutex<Roster>,
    has_news: Notify,
    claims: Semaphore,
    last_trial: tokio::sync::Mutex<Option<Trial>>,
    /// Until then, a 404 may only mean that the URL is wrong.
    has_known_anybody: AtomicBool,
}

impl Directories {
    pub fn new(settings: &[Settings], core: Arc<Core>, metrics: Arc<Metrics>) -> Arc<Self> {
        let directories = Arc::new(Self { core, metrics, all: ArcSwap::default(), reloaded: Notify::new() });
        directories.reconfigure(settings);
        directories.core.observe(directories.clone());
        directories
    }

    /// One that asks the same questions as before keeps what it has learnt.
    pub fn reconfigure(&self, settings: &[Settings]) {
        let before = self.all.load();
        let directory = |settings: &Settings| {
            let id = short_digest(settings.question().as_bytes())[..12].to_owned();
            let mut client = Client::new(settings.clone());
            // A pause that the directory has asked for goes on.
            if let Some(earlier) =
                before.iter().map(|one| one.client.load()).find(|one| one.settings.name == settings.name)
            {
                client.pace = earlier.pace.clone();
            }
            if let Some(known) = before.iter().find(|known| known.id == id) {
                known.client.store(client.into());
                return known.clone();
            }
            Arc::new(Directory {
                core: self.core.clone(),
                metrics: self.metrics.clone(),
                id,
                client: ArcSwap::from_pointee(client),
                roster: Mutex::new(Roster::new(settings.every)),
                has_news: Notify::new(),
                claims: Semaphore::new(CLAIMS_AT_ONCE),
                last_trial: Default::default(),
                has_known_anybody: AtomicBool::new(false),
            })
        };
        self.all.store(Arc::new(settings.iter().map(directory).collect()));
        self.reloaded.notify_one();
    }

    /// Returns only if a lookup has panicked.
    pub async fn run(&self) -> JoinError {
        let (mut tasks, mut running) = (JoinSet::new(), Vec::<(Arc<Directory>, tokio::task::AbortHandle)>::new());
        loop {
            tokio::select! {
                Some(ended) = tasks.join_next() => match ended {
                    Err(aborted) if aborted.is_cancelled() => continue,
                    Ok(panic) | Err(panic) => return panic,
                },
                () = self.reloaded.notified() => {}
            }
            let all = self.all.load_full();
            let is_gone = |(one, _): &mut (Arc<Directory>, _)| !all.iter().any(|other| Arc::ptr_eq(one, other));
            running.extract_if(.., is_gone).for_each(|(_, task)| task.abort());
            for directory in all.iter() {
                if !running.iter().any(|(one, _)| Arc::ptr_eq(one, directory)) {
                    running.push((directory.clone(), tasks.spawn(directory.clone().run())));
                }
            }
            if !all.is_empty() {
                self.core.show_held(self).await;
            }
        }
    }

    /// Has the fleet believe a directory that is doubted. Returns until when.
    pub async fn confirm(&self, name: &str) -> Result<Timestamp, NotConfirmed> {
        let all = self.all.load_full();
        all.iter().find(|one| one.client.load().settings.name == name).ok_or(NotConfirmed::Unknown)?.confirm().await
    }

    /// Each one's name, and how many users it calls disabled or gone without being believed.
    pub fn doubts(&self) -> Vec<(String, usize)> {
        self.all
            .load()
            .iter()
            .map(|one| (one.client.load().settings.name.clone(), one.roster.lock().held_back()))
            .collect()
    }

    pub fn update_metrics(&self) {
        let Metrics { directory_users, directory_held_back, directory_delay, .. } = &*self.metrics;
        [directory_users, directory_held_back].iter().for_each(|family| family.clear());
        directory_delay.clear();
        for directory in self.all.load().iter() {
            let (labels, roster) = ([directory.label()], directory.roster.lock());
            directory_users.get_or_create(&labels).set(roster.len() as i64);
            directory_held_back.get_or_create(&labels).set(roster.held_back() as i64);
            directory_delay.get_or_create(&labels).set(roster.delay(Timestamp::now()).as_secs_f64());
            self.metrics.directory_unnamed.get_or_create(&labels).inc_by(0);
        }
    }
}

impl Observer for Directories {
    fn bytes_per_stream(&self) -> usize {
        self.all.load().len() * BYTES_PER_USER
    }

    fn opened(&self, opening: &Opening) {
        self.all.load().iter().for_each(|directory| directory.notice(opening));
    }
}

impl Directory {
    fn notice(&self, opening: &Opening) {
        static THROTTLE: Throttle = Throttle::once_a_minute();
        let settings = &self.client.load().settings;
        for principal in opening.principals.iter().filter(|principal| settings.is_about(principal)) {
            let claim = &settings.url.claim;
            for (_, user) in principal.values.iter().filter(|(other, _)| other == claim) {
                if self.roster.lock().notice(user, Timestamp::now()) {
                    self.has_news.notify_one();
                }
            }
            if principal.value(claim).is_none() {
                self.metrics.directory_unnamed.get_or_create(&[self.label()]).inc();
                if THROTTLE.allows() {
                    let directory = &settings.name;
                    tracing::warn!(directory, %claim, "a credential lacks the url's claim, so its user is not looked up");
                }
            }
        }
    }

    fn label(&self) -> (&'static str, String) {
        ("directory", self.client.load().settings.name.clone())
    }

    fn note(&self, topic: impl std::fmt::Display) -> String {
        format!("directory:{}:{topic}", self.id)
    }

    fn has_known_anybody(&self) -> bool {
        self.has_known_anybody.load(Ordering::Relaxed)
    }
}
