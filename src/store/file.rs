//! The embedded file: records, event marks and receipts, each with the time at which it expires.

use std::io::Read;
use std::ops::Bound;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::path::{Path, PathBuf};

use redb::{Database, ReadableDatabase, ReadableTable, TableDefinition, WriteTransaction};

use super::{Change, Error, EventMark, FORMAT, Member, PAGE, Poll, Result};
use crate::revocation::Revocation;
use crate::time::Timestamp;

const META: TableDefinition<&str, u64> = TableDefinition::new("meta");
/// `deny:SELECTOR` gives a revocation as JSON, `event:ID` a digest and `receipt:ID` a question with its answers; each
/// with its expiry in milliseconds.
const ITEMS: TableDefinition<&str, (u64, &str)> = TableDefinition::new("items");
const BY_EXPIRY: TableDefinition<(u64, &str), ()> = TableDefinition::new("by_expiry");
const NEVER: u64 = u64::MAX;
/// The deny list is in memory anyway.
const CACHE_BYTES: usize = 2 << 20;

type Attempt<T> = std::result::Result<T, redb::Error>;

pub struct File {
    path: PathBuf,
    /// Closed after an I/O error, since redb refuses every call from then on until it is opened again.
    database: Option<Database>,
}

/// What a write did.
pub enum Merged {
    Repeat,
    Records { records: Vec<Revocation>, changed: bool },
}

impl File {
    pub fn open(path: &Path) -> Result<Self> {
        if !path.exists() {
            create(path).map_err(|error| Error::Lasting(classify(path, error).to_string()))?;
        }
        let mut file = Self { path: path.to_owned(), database: None };
        let format = file.with(|database| {
            database.check_integrity()?;
            format_of(database)
        });
        match format {
            Ok(FORMAT) => Ok(file),
            Ok(other) => Err(Error::newer_format(path.display(), other)),
            Err(error) => Err(Error::Lasting(error.to_string())),
        }
    }

    /// Whether a run has had streams in handover mode, and has not seen them all settled.
    pub fn is_watching(&mut self) -> Result<bool> {
        self.with(|database| {
            Ok(database.begin_read()?.open_table(META)?.get("watching")?.is_some_and(|flag| flag.value() == 1))
        })
    }

    pub fn set_watching(&mut self, is_watching: bool) -> Result<()> {
        self.with(|database| {
            let transaction = begin(database)?;
            transaction.open_table(META)?.insert("watching", u64::from(is_watching))?;
            Ok(transaction.commit()?)
        })
    }

    pub fn page(&mut self, after: Option<&str>, size: usize) -> Result<(Vec<Revocation>, Option<String>)> {
        self.with(|database| {
            let items = database.begin_read()?.open_table(ITEMS)?;
            let range = (Bound::Excluded(after.unwrap_or("deny:")), Bound::Excluded("deny;"));
            let (mut records, mut last) = (Vec::new(), None);
            for item in items.range::<&str>(range)?.take(size) {
                let (key, value) = item?;
                records.push(decode(value.value().1)?);
                last = Some(key.value().to_owned());
            }
            Ok((records, last))
        })
    }

    pub fn merge(&mut self, change: &Change, members: &[Member], now: Timestamp) -> Result<Merged> {
        if change.event.as_ref().map_or(Ok(false), |event| self.has_handled(event, now))? {
            return Ok(Merged::Repeat);
        }
        self.with(|database| {
            let transaction = begin(database)?;
            let (mut records, mut changed) = (Vec::new(), false);
            for incoming in &change.revocations {
                let selector = &incoming.selector;
                let key = format!("deny:{}", serde_json::json!([selector.issuer, selector.claim, selector.value]));
                let known: Option<Revocation> =
                    transaction.open_table(ITEMS)?.get(&*key)?.map(|item| decode(item.value().1)).transpose()?;
                let mut merged = incoming.clone();
                known.iter().for_each(|known| merged.record.merge(&known.record));
                if known.as_ref() != Some(&merged) {
                    let expiry = merged.record.expires_at().map_or(NEVER, Timestamp::millis);
                    put(&transaction, &key, expiry, &serde_json::json!(merged).to_string())?;
                    changed = true;
                }
                records.push(merged);
            }
            if let Some(event) = &change.event {
                put(&transaction, &format!("event:{}", event.id), (now + event.keep).millis(), &event.digest)?;
            }
            if let Some((id, question, keep)) = change.receipt() {
                let poll = Poll { question: question.clone(), asked: members.to_vec(), ..Poll::default() };
                put(
                    &transaction,
                    &format!("receipt:{id}"),
                    (now + keep).millis(),
                    &serde_json::json!(poll).to_string(),
                )?;
            }
            if changed || change.event.is_some() || change.receipt().is_some() {
                transaction.commit()?;
            }
            Ok(Merged::Records { records, changed })
        })
    }

    pub fn receipt(&mut self, id: &str, now: Timestamp) -> Result<Option<Poll>> {
        Ok(self
            .with(|database| receipt_in(database, id))?
            .filter(|(expiry, _)| *expiry > now.millis())
            .map(|(_, poll)| poll))
    }

    /// Does nothing for a question that is no receipt.
    pub fn confirm(&mut self, id: &str, member: &str, answer: &str) -> Result<()> {
        self.with(|database| {
            let Some((expiry, mut poll)) = receipt_in(database, id)? else { return Ok(()) };
            poll.answers.entry(member.to_owned()).or_insert_with(|| answer.to_owned());
            let transaction = begin(database)?;
            put(&transaction, &format!("receipt:{id}"), expiry, &serde_json::json!(poll).to_string())?;
            Ok(transaction.commit()?)
        })
    }

    pub fn has_handled(&mut self, event: &EventMark, now: Timestamp) -> Result<bool> {
        self.with(|database| {
            let mark = database.begin_read()?.open_table(ITEMS)?.get(&*format!("event:{}", event.id))?;
            Ok(mark.is_some_and(|mark| mark.value().0 > now.millis() && mark.value().1 == event.digest))
        })
    }

    /// Removes a bounded number at a time, so that writes do not wait long.
    pub fn remove_expired(&mut self, now: Timestamp) -> Result<()> {
        self.with(|database| {
            let by_expiry = database.begin_read()?.open_table(BY_EXPIRY)?;
            let mut expired = by_expiry.range(..(now.millis(), ""))?.take(10 * PAGE).peekable();
            if expired.peek().is_none() {
                return Ok(());
            }
            let transaction = begin(database)?;
            for item in expired {
                let key = item?.0;
                transaction.open_table(ITEMS)?.remove(key.value().1)?;
                transaction.open_table(BY_EXPIRY)?.remove(key.value())?;
            }
            Ok(transaction.commit()?)
        })
    }

    fn with<T>(&mut self, work: impl FnOnce(&mut Database) -> Attempt<T>) -> Result<T> {
        let attempt = || {
            let open = || {
                require_whole(&self.path)
                    .and_then(|()| Ok(Database::builder().set_cache_size(CACHE_BYTES).open(&self.path)?))
            };
            let mut database = self.database.take().map_or_else(open, Ok)?;
            let done = work(&mut database);
            match done {
                Ok(_) => self.database = Some(database),
                // Closing would write to the damaged file, and assert. The process is about to exit.
                Err(redb::Error::Corrupted(_)) => std::mem::forget(database),
                Err(_) => {}
            }
            done
        };
        without_panicking(attempt).map_err(|error| classify(&self.path, error))
    }
}

/// Says what is at `path`, without creating it or taking it from a replica that is starting.
pub fn probe(path: &Path) -> Result<String> {
    let place = path.display();
    let folder = folder_of(path);
    if !folder.is_dir() {
        return Err(Error::Lasting(format!("the folder of {place} does not exist; create it, or change store.path")));
    }
    if !path.exists() {
        return Ok(format!("the embedded file {place} will be created"));
    }
    match without_panicking(|| require_whole(path).and_then(|()| format_of(&redb::ReadOnlyDatabase::open(path)?))) {
        Err(redb::Error::DatabaseAlreadyOpen) => Ok(format!("the embedded file {place} is in use by a replica")),
        Err(redb::Error::RepairAborted) => Ok(format!("the embedded file {place} will be recovered at the next start")),
        Err(error) => Err(classify(path, error)),
        Ok(format) if format != FORMAT => Err(Error::newer_format(place, format)),
        Ok(_) => Ok(format!("the embedded file {place} can be read")),
    }
}

/// Under another name first, so that a crash never leaves half a file where a store is expected.
fn create(path: &Path) -> Attempt<()> {
    let folder = folder_of(path);
    let draft = tempfile::Builder::new().prefix(".streamcut-").tempfile_in(folder)?;
    let database = Database::builder().create_file(draft.reopen()?)?;
    let transaction = begin(&database)?;
    transaction.open_table(META)?.insert("format", FORMAT)?;
    drop((transaction.open_table(ITEMS)?, transaction.open_table(BY_EXPIRY)?));
    transaction.commit()?;
    drop(database);
    match draft.persist_noclobber(path) {
        Err(failed) if failed.error.kind() != std::io::ErrorKind::AlreadyExists => Err(failed.error.into()),
        _ => Ok(std::fs::File::open(folder)?.sync_all()?),
    }
}

fn folder_of(path: &Path) -> &Path {
    path.parent().filter(|folder| !folder.as_os_str().is_empty()).unwrap_or(".".as_ref())
}

fn format_of(database: &impl ReadableDatabase) -> Attempt<u64> {
    let format = database.begin_read()?.open_table(META)?.get("format")?;
    format.map(|format| format.value()).ok_or(redb::Error::Corrupted("it states no format".into()))
}

/// A copy that was cut short is the likeliest damage, and redb would only assert. Its header gives the size in pages.
fn require_whole(path: &Path) -> Attempt<()> {
    let (mut file, mut header) = (std::fs::File::open(path)?, [[0; 4]; 8]);
    file.read_exact(header.as_flattened_mut())?;
    let [.., page_bytes, overhead, per_region, full_regions, in_last] =
        header.map(|field| u128::from(u32::from_le_bytes(field)));
    let is_whole =
        u128::from(file.metadata()?.len()) >= page_bytes * (1 + full_regions * (overhead + per_region) + in_last);
    is_whole.then_some(()).ok_or(redb::Error::Corrupted("it is shorter than its header says".into()))
}

/// redb asserts on some other damage, and the user is owed an error that names the file.
fn without_panicking<T>(work: impl FnOnce() -> Attempt<T>) -> Attempt<T> {
    catch_unwind(AssertUnwindSafe(work))
        .unwrap_or_else(|_| Err(redb::Error::Corrupted("its pages cannot be read".into())))
}

fn classify(path: &Path, error: redb::Error) -> Error {
    use std::io::ErrorKind::{InvalidData, UnexpectedEof};
    let path = path.display();
    match error {
        redb::Error::DatabaseAlreadyOpen => Error::Lasting(format!(
            "{path} is in use by another process; give each replica its own store.path, or share a Redis by store.url"
        )),
        redb::Error::Io(error) if !matches!(error.kind(), InvalidData | UnexpectedEof) => {
            Error::Refused(format!("cannot write {path}: {error}"))
        }
        error => Error::Lasting(format!(
            "{path} is damaged, or is not streamcut's ({error}); restore it from a backup, or move it away to start empty"
        )),
    }
}

fn begin(database: &Database) -> Attempt<WriteTransaction> {
    let mut transaction = database.begin_write()?;
    // With one phase, damage to the last commit would pass for a crash in the middle of it, and be rolled back.
    transaction.set_two_phase_commit(true);
    Ok(transaction)
}

fn put(transaction: &WriteTransaction, key: &str, expiry: u64, value: &str) -> Attempt<()> {
    let mut by_expiry = transaction.open_table(BY_EXPIRY)?;
    if let Some(old) = transaction.open_table(ITEMS)?.insert(key, (expiry, value))? {
        by_expiry.remove((old.value().0, key))?;
    }
    by_expiry.insert((expiry, key), ())?;
    Ok(())
}

fn receipt_in(database: &Database, id: &str) -> Attempt<Option<(u64, Poll)>> {
    let item = database.begin_read()?.open_table(ITEMS)?.get(&*format!("receipt:{id}"))?;
    item.map(|item| Ok((item.value().0, decode(item.value().1)?))).transpose()
}

fn decode<T: serde::de::DeserializeOwned>(json: &str) -> Attempt<T> {
    serde_json::from_str(json).map_err(|error| redb::Error::Corrupted(format!("a record cannot be read: {error}")))
}
