//! One sign-out in mid-stream, beside two bystanders. All times are the client's own.

use std::ops::Range;
use std::time::{Duration, Instant};

use anyhow::{anyhow, ensure};
use serde::Serialize;
use tokio::time::{sleep_until, timeout};

use super::approach::{Approach, Contender};
use crate::client::Kind;
use crate::provider::{Provider, delivery};
use crate::replica::Answer;
use crate::{millis, random_id, sleep_at_random};

/// How old the stream is at the event. The range is a whole number of periods of every pace, so the event is as likely
/// anywhere between two messages, and it is centred in a `max_stream_duration` of 2 s.
pub const AGE: Range<Duration> = Duration::from_millis(400)..Duration::from_millis(1600);

#[derive(Serialize)]
pub struct Trial {
    pub approach: Approach,
    pub every_ms: u64,
    /// From the event until the stream ended. Empty if it was not cut.
    pub latency_ms: Option<f64>,
    /// From the event until the last message that got through, or 0 if none did. Empty if it was not cut.
    pub risk_ms: Option<f64>,
    /// Received after the event, within the window.
    pub risk_messages: u64,
    pub acknowledged_ms: f64,
    pub next_request_refused: bool,
    pub bystanders: usize,
    pub bystanders_ended: usize,
}

/// Sends the event at about `due`.
pub async fn run(
    Contender { approach, client, events_url, .. }: &Contender,
    provider: &Provider,
    every_ms: u64,
    due: tokio::time::Instant,
    window: Duration,
) -> anyhow::Result<Trial> {
    sleep_until(due - rand::random_range(AGE)).await;
    let sub = random_id();
    let (user, same_user_elsewhere, stranger) =
        (provider.sign_in(&sub), provider.sign_in(&sub), provider.sign_in(&random_id()));
    let event = delivery(events_url, &provider.session_revoked(&sub, Some(&user.sid)));
    let open = async |token: &str| {
        let opened = client.try_open(Kind::Grpc, token, every_ms).await;
        opened.map_err(|refusal| anyhow!("{approach:?} refused a valid token: {refusal}"))
    };
    let (stream, elsewhere, strangers) =
        tokio::try_join!(open(&user.token), open(&same_user_elsewhere.token), open(&stranger.token))?;
    stream.flows().await;
    sleep_until(due).await;
    sleep_at_random(Duration::ZERO..Duration::from_millis(1)).await;
    ensure!(stream.is_open(), "a stream under {approach:?} ended before its event; is the machine busy?");

    let (before, sent) = (stream.progress().messages, Instant::now());
    let status = Answer::to(event).await.status;
    let acknowledged_ms = millis(sent.elapsed());
    ensure!(status == 202, "{approach:?} answered the event with {status}");
    // The next request gives the stream a moment to end first, so that it does not slow the cut that is being timed.
    let _ = timeout(window / 4, stream.until_it_ends()).await;
    let next_request = client.try_open(Kind::Grpc, &user.token, 0).await.map(drop);
    // An approach that refused everybody would otherwise look good.
    open(&stranger.token).await?;
    sleep_until((sent + window).into()).await;

    let progress = stream.progress();
    let since_event = |at: Instant| millis(at.saturating_duration_since(sent));
    let end = progress.end.filter(|end| end.at <= sent + window);
    let bystanders = [elsewhere, strangers];
    Ok(Trial {
        approach: *approach,
        every_ms,
        latency_ms: end.as_ref().map(|end| since_event(end.at)),
        risk_ms: end.and(progress.last_arrival).map(since_event),
        risk_messages: progress.messages - before,
        acknowledged_ms,
        next_request_refused: next_request.is_err_and(|refusal| refusal.starts_with("Unauthenticated")),
        bystanders: bystanders.len(),
        bystanders_ended: bystanders.iter().filter(|stream| !stream.is_open()).count(),
    })
}
