//! Answers the questions that come with no revocation. They can be long work, so none is done where the log is followed.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use tokio::sync::Mutex;
use tokio::time::Instant;

use super::people::{self, Roll};
use super::{Answer, Fleet, OpenStream, Person, Question, Rank, Search, Tally, Wanted, digest_of};
use crate::enforcer::{Cause, Hits, Stream};
use crate::revocation::{Lookup, Revocation, Selector};
use crate::store::{Feature, Member};
use crate::time::now;

/// A member's share of a page ends here, however few streams that is.
const MAX_ANSWER_BYTES: usize = 512 << 10;

/// One page of the fleet's streams.
pub struct StreamPage {
    pub items: Vec<(Member, OpenStream)>,
    /// The member and the stream with which the next page begins.
    pub next: Option<(String, u64)>,
    pub is_complete: bool,
    pub unconfirmed: Vec<String>,
}

pub struct PeoplePage {
    pub items: Vec<Person>,
    pub next: Option<Rank>,
    /// That match, on this page or another.
    pub streams: usize,
    pub is_complete: bool,
    pub unconfirmed: Vec<String>,
}

/// Lets one query run at a time, with a rest after each, so that together they take a fraction of one core.
#[derive(Default)]
pub struct Pacer(Mutex<Option<Instant>>);

impl Pacer {
    /// Dropping it while it waits costs nothing.
    pub async fn run<T: Send + 'static>(&self, work: impl FnOnce() -> T + Send + 'static) -> Option<T> {
        let mut free_at = self.0.lock().await;
        if let Some(free_at) = *free_at {
            tokio::time::sleep_until(free_at).await;
        }
        let began = Instant::now();
        // In case the caller goes away meanwhile.
        *free_at = Some(began + Duration::from_millis(10));
        let done = tokio::task::spawn_blocking(work).await.ok();
        *free_at = Some(Instant::now() + (began.elapsed() * 4).min(Duration::from_millis(100)));
        done
    }
}

pub fn takes_inquiries(member: &Member) -> bool {
    member.has(Feature::Inquiries) && member.gone_at.is_none()
}

/// Takes items while they fit in an answer, and at least one.
fn fitting<T>(bytes_of: impl Fn(&T) -> usize) -> impl FnMut(&T) -> bool {
    let mut bytes = 0;
    move |item| {
        let is_first = bytes == 0;
        bytes += bytes_of(item);
        is_first || bytes <= MAX_ANSWER_BYTES
    }
}

impl Fleet {
    pub(super) async fn look_up(self: &Arc<Self>, question: Question) -> Option<Answer> {
        let fleet = self.clone();
        self.queries.run(move || fleet.look_up_now(question)).await
    }

    pub(super) fn look_up_now(&self, question: Question) -> Answer {
        let enforcer = &self.enforcer;
        match question {
            Question::Receipt { .. } => Answer::default(),
            Question::DryRun { revocation, lookup } => {
                self.count(vec![revocation.selector.value.clone()], revocation, lookup.as_ref())
            }
            Question::DryRunEach { revocation, values, lookup } => self.count(values, revocation, lookup.as_ref()),
            Question::Streams { filter, from, limit, shares } => {
                self.look_up_now(Question::Search { search: Search::default(), filter, from, limit, shares })
            }
            Question::Search { from: (member, _), .. } if self.me.id < member => Answer::default(),
            Question::Search { search, filter, from: (member, first), limit, shares } => {
                let share = shares.map_or(limit, |shares| shares.get(&self.me.id).copied().unwrap_or_default());
                let first = if self.me.id == member { first } else { 0 };
                let streams = enforcer.streams_where(filter.as_ref(), |one| search.finds(&one.opening), first, limit);
                let shown =
                    streams.iter().take(share).take_while(fitting(|stream: &&Arc<Stream>| stream.opening.bytes()));
                let items = Vec::from_iter(shown.map(|stream| (stream.id, OpenStream::from(&**stream))));
                let next = streams.get(items.len()).map(|stream| stream.id);
                Answer { items, next, ..Answer::counting(streams.len()) }
            }
            Question::People { wanted, from, limit } => {
                let (Roll { people, .. }, streams) = people::find(enforcer, &wanted, from.as_ref(), limit);
                let (found, people) = (people.len(), people.into_iter().map(|((distance, ..), one)| (distance, one)));
                let people = Vec::from_iter(people.take_while(fitting(|(_, one): &(u8, Person)| one.bytes())));
                let answer = Answer { has_more_people: people.len() < found, people, ..Answer::counting(streams) };
                if let Wanted::Near(selector) = &wanted {
                    answer.seeing(enforcer, [selector].into_iter())
                } else {
                    answer
                }
            }
            Question::Status => Answer { report: self.reporter.get().map(|report| report()), ..Answer::default() },
            Question::Settled { tickets } => {
                Answer { settled: enforcer.settled_among(&tickets, now()), ..Answer::default() }
            }
            Question::Canary { mark } => Answer::counting(enforcer.cut_marked(&mark, Cause::Canary, now())),
        }
    }

    /// What `revocation` would cut, with each of `values` as its own.
    fn count(&self, values: Vec<String>, mut revocation: Revocation, lookup: Option<&Lookup>) -> Answer {
        let (enforcer, mut hits, mut seen) = (&self.enforcer, Hits::default(), Vec::new());
        for value in values {
            revocation.selector.value = value;
            // Whatever has a stream here has been seen.
            if enforcer.has_seen_value(&revocation.selector) {
                hits += enforcer.would_cut(&revocation);
                seen.push(digest_of(&revocation.selector.value));
            }
        }
        let claim_seen = enforcer.has_seen(&revocation.selector.claim);
        Answer { hits, claim_seen, seen: Some(seen), ..Answer::default() }.judging(enforcer, lookup)
    }

    /// Each member gives its first few, and the first of all those are the page. Also returns the answers.
    pub async fn list_people(
        self: &Arc<Self>,
        wanted: Wanted,
        from: Option<Rank>,
        limit: usize,
        timeout: Duration,
    ) -> (PeoplePage, Tally) {
        let tally = self.ask(Question::People { wanted, from, limit: limit + 1 }, timeout, takes_inquiries).await;
        let rank =
            |(distance, one): &(u8, Person)| (*distance, one.value.clone(), one.issuer.clone(), one.claim.clone());
        let mut roll = Roll::of_at_most(limit + 1);
        tally.answers.iter().flat_map(|(_, answer)| &answer.people).for_each(|one| roll.add(rank(one), one.1.clone()));
        // Beyond the end of an answer that was cut short, the counts would be too.
        let cut_short = tally.answers.iter().filter(|(_, answer)| answer.has_more_people);
        let ends = cut_short.filter_map(|(_, answer)| answer.people.last().map(rank));
        let next = ends.chain(roll.people.keys().nth(limit).cloned()).min();
        let items =
            roll.people.into_iter().take_while(|(rank, _)| Some(rank) != next.as_ref()).map(|(_, one)| one).collect();
        let (streams, unconfirmed) = (tally.sum(|answer| answer.hits.streams), tally.unconfirmed_names());
        (PeoplePage { items, next, streams, is_complete: tally.is_answered(), unconfirmed }, tally)
    }

    /// Counts first, so that only the streams which are shown travel through the store.
    pub async fn list_streams(
        self: &Arc<Self>,
        filter: Selector,
        search: Search,
        from: (String, u64),
        limit: usize,
        timeout: Duration,
    ) -> StreamPage {
        // One more than a page tells where the next begins.
        let question = |shares| {
            let (filter, from, limit, shares) = (Some(filter.clone()), from.clone(), limit + 1, Some(shares));
            match search.clone() {
                search if search.is_empty() => Question::Streams { filter, from, limit, shares },
                search => Question::Search { search, filter, from, limit, shares },
            }
        };
        let is_awaited =
            |member: &Member| if search.is_empty() { member.gone_at.is_none() } else { takes_inquiries(member) };
        let counted = self.ask(question(BTreeMap::new()), timeout, is_awaited).await;
        let (mut shares, mut room) = (BTreeMap::new(), limit + 1);
        for (member, answer) in &counted.answers {
            // The first release sends its streams at once, and no count.
            let share = answer.hits.streams.max(answer.items.len()).min(room);
            shares.extend((share > 0).then(|| (member.id.clone(), share)));
            room -= share;
        }
        let has_share = |member: &Member| shares.contains_key(&member.id);
        let listed = if shares.is_empty() {
            Tally::default()
        } else {
            self.ask(question(shares.clone()), timeout, has_share).await
        };

        let mut unconfirmed = counted.unconfirmed_names();
        unconfirmed
            .extend(listed.unconfirmed.iter().filter(|member| has_share(member)).map(|member| member.name.clone()));
        let is_complete = counted.is_answered() && unconfirmed.is_empty();
        let mut page = StreamPage { items: Vec::new(), next: None, is_complete, unconfirmed };
        for (member, answer) in listed.answers.into_iter().filter(|(member, _)| has_share(member)) {
            let mut items = answer.items.into_iter();
            page.items
                .extend(items.by_ref().take(limit - page.items.len()).map(|(_, stream)| (member.clone(), stream)));
            page.next = items.next().map(|(id, _)| id).or(answer.next).map(|id| (member.id, id));
            if page.next.is_some() {
                return page;
            }
        }
        // Streams closed between the two questions, so the page is short, and later members were not asked for theirs.
        if let Some((last, _)) = shares.pop_last().filter(|_| room == 0) {
            page.next = Some((last, u64::MAX));
        }
        page
    }
}
