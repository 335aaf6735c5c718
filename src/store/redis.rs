//! The store of a fleet. Each step that must be atomic is one of the Lua scripts beside this file.

mod documents;
mod primary;
mod settings;

use std::collections::HashMap;
use std::sync::LazyLock;
use std::time::Duration;

use async_trait::async_trait;
use deadpool_redis::{Hook, HookError, Manager, Pool};
use futures_util::StreamExt;
use redis::aio::{MultiplexedConnection, PubSub};
use redis::streams::{StreamId, StreamReadReply};
use redis::{FromRedisValue, InfoDict, Script, ScriptInvocation, cmd};
use serde::de::DeserializeOwned;
use serde_json::json;

use self::documents::Batch;
use self::primary::{Primary, TIMEOUT, timeouts};
pub use self::settings::Settings;
use super::types::*;
use super::{Error, FORMAT, Link, MAX_LOG_ENTRIES, PAGE, Result, Store};
use crate::revocation::Revocation;
use crate::text::random_id;
use crate::time::Timestamp;

const HEARTBEAT: Duration = Duration::from_secs(1);
/// How often a write is merged anew when other writers keep changing the same keys.
const MAX_CONFLICTS: usize = 100;

macro_rules! script {
    ($file:literal) => {{
        static SCRIPT: LazyLock<Script> = LazyLock::new(|| {
            let constants = format!("local MAX_LOG_ENTRIES, OURS = {MAX_LOG_ENTRIES}, '{}'\n", documents::OURS);
            Script::new(
                &[&constants, include_str!("redis/prelude.lua"), include_str!(concat!("redis/", $file))].concat(),
            )
        });
        &*SCRIPT
    }};
}

pub struct Redis {
    settings: Settings,
    log_age: Duration,
    subscribes: bool,
}

impl Redis {
    pub fn new(settings: Settings, log_age: Duration, subscribes: bool) -> Self {
        Self { settings, log_age, subscribes }
    }
}

pub async fn probe(settings: &Settings) -> Result<(String, Vec<String>)> {
    let mut primary = Primary::find(settings).await?;
    let meta = format!("{}streamcut:meta", settings.prefix);
    let format: Option<u64> = cmd("HGET").arg(meta).arg("format").query_async(&mut primary.connection).await?;
    if let Some(format) = format.filter(|&format| format != FORMAT) {
        return Err(Error::newer_format("Redis", format));
    }
    let found = format!("Redis {} at {}:{} answers", primary.fact("redis_version"), primary.node.0, primary.node.1);
    Ok((found, primary.eviction_warning().into_iter().collect()))
}

#[async_trait]
impl Store for Redis {
    async fn connect(&self) -> Result<Box<dyn Link>> {
        let primary = Primary::find(&self.settings).await?;
        if let Some(warning) = primary.eviction_warning() {
            tracing::warn!("{warning}");
        }
        let prefix = self.settings.prefix.clone();
        let subscribe = async || {
            let mut subscription = primary.client.get_async_pubsub().await?;
            subscription.subscribe(format!("{prefix}auth_events")).await?;
            Ok(tokio::sync::Mutex::new(subscription))
        };
        let subscription = if self.subscribes { Some(within_timeout(subscribe()).await?) } else { None };
        let follower =
            primary.client.get_multiplexed_async_connection_with_config(&timeouts(HEARTBEAT + TIMEOUT)).await?;
        Ok(Box::new(RedisLink {
            pool: pool(&primary)?,
            primary,
            follower,
            subscription,
            prefix,
            log_age: self.log_age,
        }))
    }
}

/// Its connections are to the same process as the link's own, or there are none.
fn pool(primary: &Primary) -> Result<Pool> {
    let manager = Manager::new_with_config(primary.client.get_connection_info().clone(), timeouts(TIMEOUT))?;
    let run_id = primary.fact("run_id");
    let same_process = Hook::async_fn(move |connection: &mut MultiplexedConnection, _| {
        let run_id = run_id.clone();
        Box::pin(async move {
            let info: InfoDict = cmd("INFO").query_async(connection).await.map_err(HookError::Backend)?;
            let is_same = info.get::<String>("run_id").unwrap_or_default() == run_id;
            if is_same { Ok(()) } else { Err(HookError::message("another Redis has taken the address")) }
        })
    });
    Pool::builder(manager).max_size(4).post_create(same_process).build().map_err(lost)
}

struct RedisLink {
    /// Its connection carries the calls that a cut or a lease waits for.
    primary: Primary,
    /// For calls that are large, or in no hurry.
    pool: Pool,
    /// For the blocking read.
    follower: MultiplexedConnection,
    subscription: Option<tokio::sync::Mutex<PubSub>>,
    prefix: String,
    log_age: Duration,
}

impl RedisLink {
    fn key(&self, name: impl std::fmt::Display) -> String {
        format!("{}{name}", self.prefix)
    }

    fn answers_key(&self, question: &str) -> String {
        self.key(format_args!("streamcut:answers:{question}"))
    }

    fn mark_key(&self, event: &str) -> String {
        self.key(format_args!("event:{event}"))
    }

    fn note_key(&self, name: &str) -> String {
        self.key(format_args!("streamcut:note:{name}"))
    }

    fn prepare(&self, script: &'static Script) -> ScriptInvocation<'static> {
        let mut invocation = script.key(self.key("streamcut:meta"));
        invocation.key(self.key("streamcut:log"));
        invocation
    }

    /// Loads the script again if Redis has forgotten it.
    async fn run<T: FromRedisValue>(&self, invocation: &ScriptInvocation<'_>) -> Result<T> {
        Ok(invocation.invoke_async(&mut self.primary.connection.clone()).await?)
    }

    async fn pooled<T: FromRedisValue>(&self, command: &redis::Cmd) -> Result<T> {
        Ok(command.query_async(&mut self.pool.get().await.map_err(lost)?).await?)
    }
}

#[async_trait]
impl Link for RedisLink {
    async fn join(&self, Joining { member, known_epoch, known_members }: &Joining) -> Result<Joined> {
        let notice = Message { at: Timestamp::now(), joined: Some(member.clone()), ..Message::default() };
        let mut join = self.prepare(script!("join.lua"));
        join.arg(FORMAT).arg(self.primary.identity()).arg(random_id()).arg(known_epoch.as_deref().unwrap_or_default());
        join.arg(encode(member)).arg(encode(&notice)).arg(known_members.iter().map(encode).collect::<Vec<_>>());
        let (epoch, id, number, members): (String, String, u64, String) = self.run(&join).await?;
        Ok(Joined { epoch, head: Position { cursor: cursor(&id)?, number }, members: decode(&members)? })
    }

    async fn renew(&self, seat: &Seat) -> Result<Renewal> {
        self.primary.confirm().await?;
        let (head, length, members): (u64, u64, String) =
            self.run(self.prepare(script!("renew.lua")).arg(&seat.epoch).arg(&seat.member)).await?;
        Ok(Renewal { head, floor: head.saturating_sub(length), members: decode(&members)? })
    }

    async fn leave(&self, seat: &Seat) -> Result<()> {
        let notice = Message { at: Timestamp::now(), left: Some(seat.member.clone()), ..Message::default() };
        self.run(self.prepare(script!("leave.lua")).arg(&seat.member).arg(encode(&notice))).await
    }

    async fn snapshot(&self, from: Option<String>) -> Result<(Vec<Revocation>, Option<String>)> {
        let escaped: String = self.prefix.chars().flat_map(|c| ['\\', c]).collect();
        let mut scan = cmd("SCAN");
        scan.arg(from.as_deref().unwrap_or("0")).arg("MATCH").arg(escaped + "deny:streamcut:*").arg("COUNT").arg(PAGE);
        let (next, keys): (String, Vec<Vec<u8>>) = self.pooled(&scan).await?;
        // While a Cluster moves our slot, SCAN misses what has gone. Asking for an absent key fails just then.
        let texts: Vec<Option<Vec<u8>>> = self.pooled(cmd("MGET").arg(keys).arg(self.key("streamcut:absent"))).await?;
        let records = texts.into_iter().flatten().flat_map(|text| documents::decode(&text)).collect();
        Ok((records, (next != "0").then_some(next)))
    }

    async fn write(&self, seat: &Seat, change: &Change) -> Result<Written> {
        let batch = Batch::new(&change.revocations);
        let keys: Vec<_> = batch.keys().iter().map(|key| self.key(key)).collect();
        // Most values are revoked for the first time, so the first try reads nothing.
        let mut found = vec![Vec::new(); keys.len()];
        for _ in 0..MAX_CONFLICTS {
            let now = Timestamp::now();
            let (updates, merged) = batch.merge(&found, now);
            let mut details = json!({
                "epoch": seat.epoch,
                "member": seat.member,
                "channel": self.key("auth_events"),
                "announcements": change.announcements,
            });
            if let Some((question, keep)) = &change.question {
                (details["question"], details["keep_answers"]) = (encode(question).into(), millis(*keep).into());
            }
            if let Some(event) = &change.event {
                (details["digest"], details["keep_mark"]) = (event.digest.clone().into(), millis(event.keep).into());
            }
            let mut write = self.prepare(script!("write.lua"));
            write.key(self.answers_key(change.id.as_deref().unwrap_or_default()));
            write.key(self.mark_key(change.event.as_ref().map_or("", |event| &event.id)));
            write.key(&keys).arg(details.to_string()).arg(encode(&change.message(merged, now)));
            for (expected, update) in found.iter().zip(&updates) {
                write.arg(expected).arg(&update.text).arg(update.ttl_ms.map(|ttl| ttl.to_string()).unwrap_or_default());
            }
            let reply: Vec<Vec<u8>> = self.run(&write).await?;
            match reply.split_first() {
                Some((outcome, current)) if outcome == b"conflict" => found = current.to_vec(),
                Some((outcome, _)) if outcome == b"repeat" => return Ok(Written::Repeat),
                _ => return Ok(Written::Stored),
            }
        }
        Err(Error::Refused("other writers keep changing the same keys".into()))
    }

    async fn follow(&self, Cursor(time, count): Cursor) -> Result<Vec<Logged>> {
        let mut read = cmd("XREAD");
        read.arg("COUNT").arg(PAGE).arg("BLOCK").arg(millis(HEARTBEAT));
        read.arg("STREAMS").arg(self.key("streamcut:log")).arg(format!("{time}-{count}"));
        let reply: Option<StreamReadReply> = read.query_async(&mut self.follower.clone()).await?;
        reply.into_iter().flat_map(|reply| reply.keys).flat_map(|stream| stream.ids).map(logged).collect()
    }

    async fn published(&self) -> Result<Vec<u8>> {
        let Some(subscription) = &self.subscription else { return std::future::pending().await };
        let mut subscription = subscription.lock().await;
        loop {
            let next = tokio::time::timeout(HEARTBEAT, subscription.on_message().next()).await;
            match next {
                Ok(Some(message)) => return Ok(message.get_payload_bytes().to_vec()),
                Ok(None) => return Err(lost("the subscription to auth_events was closed")),
                Err(_) => drop(within_timeout(subscription.ping::<redis::Value>()).await?),
            }
        }
    }

    async fn answer(&self, question: &str, member: &str, answer: &str) -> Result<()> {
        self.run(self.prepare(script!("answer.lua")).key(self.answers_key(question)).arg(member).arg(answer)).await
    }

    async fn poll(&self, question: &str) -> Result<Option<Poll>> {
        let (mut fields, epoch, members): (HashMap<String, String>, Option<String>, String) =
            self.run(self.prepare(script!("poll.lua")).key(self.answers_key(question))).await?;
        let Some((question, asked)) = fields.remove("question").zip(fields.remove("asked")) else { return Ok(None) };
        let present = (fields.remove("epoch") == epoch).then(|| decode(&members)).transpose()?;
        let answer = |(field, answer): (String, String)| Some((field.strip_prefix("answer:")?.to_owned(), answer));
        let answers = fields.into_iter().filter_map(answer).collect();
        Ok(Some(Poll { question: decode(&question)?, asked: decode(&asked)?, answers, present }))
    }

    async fn has_handled(&self, event: &EventMark) -> Result<bool> {
        // MGET, since GET fails on somebody else's key of another type.
        let (mark,): (Option<Vec<u8>>,) = self.pooled(cmd("MGET").arg(self.mark_key(&event.id))).await?;
        Ok(mark.as_deref() == Some(event.digest.as_bytes()))
    }

    async fn claim_note(&self, name: &str, text: &str, keep: Duration) -> Result<bool> {
        self.run(self.prepare(script!("claim_note.lua")).key(self.note_key(name)).arg(text).arg(millis(keep))).await
    }

    async fn note(&self, name: &str) -> Result<Option<String>> {
        self.pooled(cmd("GET").arg(self.note_key(name))).await
    }

    async fn tidy(&self) -> Result<()> {
        self.run(self.prepare(script!("tidy.lua")).arg(millis(self.log_age))).await
    }
}

/// An entry that cannot be read gets no epoch, so the replica sees a gap, loads a snapshot and reads on past it.
fn logged(entry: StreamId) -> Result<Logged> {
    let position = Position { cursor: cursor(&entry.id)?, number: entry.get("number").unwrap_or_default() };
    let message = entry.get::<String>("message").and_then(|message| decode(&message).ok());
    let (epoch, message) = entry.get("epoch").zip(message).unwrap_or_default();
    Ok(Logged { epoch, position, message })
}

fn cursor(id: &str) -> Result<Cursor> {
    let parsed = id.split_once('-').and_then(|(time, count)| Some(Cursor(time.parse().ok()?, count.parse().ok()?)));
    parsed.ok_or_else(|| lost(format!("{id:?} is not a stream id")))
}

async fn within_timeout<T>(call: impl Future<Output = redis::RedisResult<T>>) -> Result<T> {
    Ok(tokio::time::timeout(TIMEOUT, call).await.map_err(|_| lost("the subscription to auth_events timed out"))??)
}

/// As text, since Lua would write a large number with an exponent.
fn millis(duration: Duration) -> String {
    duration.as_millis().max(1).to_string()
}

fn encode(value: &impl serde::Serialize) -> String {
    serde_json::to_string(value).expect("plain data serialises")
}

fn decode<T: DeserializeOwned>(json: &str) -> Result<T> {
    serde_json::from_str(json)
        .map_err(|error| lost(format!("Redis holds something unreadable under streamcut:*: {error}")))
}

fn lost(problem: impl std::fmt::Display) -> Error {
    Error::Lost(problem.to_string())
}
