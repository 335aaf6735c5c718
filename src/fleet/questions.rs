//! Asks the whole fleet, through the store, and waits for the answers.

use std::sync::Arc;
use std::time::Duration;

use futures_util::StreamExt;
use serde_json::json;
use tokio::time::{Instant, sleep, timeout_at};

use super::writer::part_id;
use super::{Answer, Fleet, Question, StoreUnavailable, Tally};
use crate::store::{Change, Lane, Member};
use crate::text::random_id;
use crate::time::backoff;

const ANSWERS_KEPT: Duration = Duration::from_secs(30);
const PARTS_AT_ONCE: usize = 8;

impl Fleet {
    /// While the store is away this replica answers alone, and the tally is not complete.
    /// It waits only for the members that are `is_awaited`.
    pub async fn ask(
        self: &Arc<Self>,
        question: Question,
        timeout: Duration,
        is_awaited: impl Fn(&Member) -> bool,
    ) -> Tally {
        let id = random_id();
        let asking = Some((json!(question), timeout + ANSWERS_KEPT));
        let change = &Change { id: Some(id.clone()), question: asking, ..Change::default() };
        let asked = self
            .with_timeout(self.call(|contact| async move { contact.link.write(&contact.fence, change).await }))
            .await;
        if asked.is_err() {
            return self.look_up(question).await.map(|answer| self.alone(answer)).unwrap_or_default();
        }
        let (tally, fleet) = (self.await_answers(&id, timeout, question.lane(), is_awaited).await, self.clone());
        tokio::spawn(async move {
            let id = &id;
            fleet.with_timeout(fleet.call(|contact| async move { contact.link.close(id).await })).await
        });
        tally
    }

    /// Whether this replica has now applied everything that the store had at the call.
    pub async fn catch_up(self: &Arc<Self>, timeout: Duration) -> bool {
        let tally = self.ask(Question::Settled { tickets: Vec::new() }, timeout, |one| one.id == self.me.id).await;
        tally.is_known && tally.has_answer_of(&self.me) && self.state.lock().is_loaded()
    }

    /// A tally in which only this replica has answered.
    pub fn alone(&self, answer: Answer) -> Tally {
        let others = self.state.lock().members().iter().filter(|member| member.id != self.me.id).cloned().collect();
        Tally { answers: vec![(self.me.clone(), answer)], unconfirmed: others, ..Tally::default() }
    }

    /// Waits until every member has answered, or for as long as `timeout` lasts.
    pub async fn await_receipt(&self, id: &str, timeout: Duration) -> Tally {
        self.await_answers(id, timeout, Lane::Urgent, |_| true).await
    }

    async fn await_answers(
        &self,
        id: &str,
        timeout: Duration,
        lane: Lane,
        is_awaited: impl Fn(&Member) -> bool,
    ) -> Tally {
        let first = Duration::from_micros(500);
        // Nobody can have answered yet, and asking at once would hold up the cut in Redis.
        sleep(first).await;
        let mut pauses = backoff(first, 1.5, Duration::from_millis(100));
        let deadline = Instant::now() + timeout;
        let mut tally = Tally { unconfirmed: self.state.lock().members().to_vec(), ..Tally::default() };
        while let Ok(polled) = timeout_at(deadline, self.poll(id, lane)).await {
            tally = polled.unwrap_or(tally);
            let has_all = tally.is_known && !tally.unconfirmed.iter().any(&is_awaited) && !tally.has_member_behind();
            let pause = pauses.next().unwrap_or_default();
            if has_all || Instant::now() + pause >= deadline {
                break;
            }
            sleep(pause).await;
        }
        tally
    }

    /// `None` if the store knows no such question.
    pub async fn tally(&self, id: &str) -> Result<Option<Tally>, StoreUnavailable> {
        self.with_timeout(self.poll(id, Lane::Bulk)).await
    }

    async fn poll(&self, id: &str, lane: Lane) -> Option<Tally> {
        let mut tally = self.poll_one(id, lane).await?;
        let parts = (1..=tally.scope().map_or(0, |scope| scope.further_parts)).map(|part| part_id(id, part));
        let polls = futures_util::stream::iter(parts).map(|id| async move { self.poll_one(&id, Lane::Bulk).await });
        let mut polls = polls.buffer_unordered(PARTS_AT_ONCE);
        while let Some(part) = polls.next().await {
            tally.add_part(part.unwrap_or_default());
        }
        let made_by = |(member, answer): &(Member, Answer)| {
            answer.follow_ups.iter().map(|id| (member.clone(), id.clone())).collect::<Vec<_>>()
        };
        for (maker, id) in tally.answers.iter().flat_map(made_by).collect::<Vec<_>>() {
            tally.include(maker, self.poll_one(&id, lane).await);
        }
        Some(tally)
    }

    async fn poll_one(&self, id: &str, lane: Lane) -> Option<Tally> {
        self.call(|contact| async move { contact.link.poll(id, lane).await }).await.map(Tally::from)
    }
}
