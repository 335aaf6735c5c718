//! Counts who has answered a question, and what that adds up to. No I/O.

use std::collections::HashSet;

use serde::Deserialize;

use super::{Answer, Question, Scope};
use crate::revocation::Lookup;
use crate::store::{Feature, Member, Poll};

#[derive(Clone, Debug, Default)]
pub struct Tally {
    pub question: Option<Question>,
    /// In the order of the members' ids.
    pub answers: Vec<(Member, Answer)>,
    /// Members that have not answered, and may still hold streams.
    pub unconfirmed: Vec<Member>,
    /// False when the question could not be found, so that nobody knows who was asked.
    pub(super) is_known: bool,
}

impl From<Poll> for Tally {
    fn from(Poll { question, mut asked, answers, present }: Poll) -> Self {
        let mut tally = Self { question: Question::deserialize(question).ok(), is_known: true, ..Self::default() };
        let lookup = tally.question.as_ref().and_then(Question::lookup);
        let needs_lookups = lookup.is_some_and(Lookup::is_beyond_the_first_release);
        let is_withdrawal = tally.scope().is_some_and(|scope| scope.withdraws.is_some());
        asked.sort_by(|one, other| one.id.cmp(&other.id));
        for member in asked {
            // One that has left, or whose lease has run out, holds no stream.
            let is_gone = present.as_ref().is_some_and(|present| present.iter().all(|other| other.id != member.id));
            // The first release confirms a withdrawal, and keeps the revocation.
            let answer = answers.get(&member.id).filter(|_| !is_withdrawal || member.has(Feature::Withdrawals));
            match answer.and_then(|answer| serde_json::from_str::<Answer>(answer).ok()) {
                Some(mut answer) => {
                    answer.maps_otherwise |= needs_lookups && !member.has(Feature::ClaimLookups);
                    tally.answers.push((member, answer));
                }
                None if is_gone => {}
                None => tally.unconfirmed.push(member),
            }
        }
        tally
    }
}

impl Tally {
    pub fn is_answered(&self) -> bool {
        self.is_known && self.unconfirmed.is_empty() && !self.has_member_behind()
    }

    pub(super) fn has_member_behind(&self) -> bool {
        self.answers.iter().any(|(_, answer)| answer.is_behind)
    }

    /// Takes in how far a follow-up of `maker`'s has got. `None` if it is not yet stored.
    pub(super) fn include(&mut self, maker: Member, follow_up: Option<Self>) {
        self.wait_for(follow_up.map_or(vec![maker], |follow_up| follow_up.unconfirmed));
    }

    /// Adds the answers about another part of the same list.
    pub fn add_part(&mut self, part: Self) {
        self.is_known &= part.is_known;
        if let (Some(Question::Receipt { cut_by_origin, .. }), Some(more)) = (&mut self.question, part.by_origin()) {
            cut_by_origin.hits += more.hits;
        }
        for (member, more) in part.answers {
            match self.answers.iter_mut().find(|(known, _)| known.id == member.id) {
                Some((_, answer)) => {
                    answer.hits += more.hits;
                    answer.unjudged = answer.unjudged.max(more.unjudged);
                    answer.maps_otherwise |= more.maps_otherwise;
                    answer.is_behind |= more.is_behind;
                    answer.follow_ups.extend(more.follow_ups);
                    answer.seen.iter_mut().for_each(|seen| seen.extend(more.seen.iter().flatten()));
                }
                None => {
                    let is_behind = self.unconfirmed.extract_if(.., |late| late.id == member.id).count() > 0;
                    self.answers.push((member, Answer { is_behind, ..more }));
                }
            }
        }
        self.wait_for(part.unconfirmed);
    }

    fn wait_for(&mut self, members: Vec<Member>) {
        for late in members {
            match self.answers.iter_mut().find(|(member, _)| member.id == late.id) {
                Some((_, answer)) => answer.is_behind = true,
                None if self.unconfirmed.iter().all(|member| member.id != late.id) => self.unconfirmed.push(late),
                None => {}
            }
        }
    }

    pub fn is_complete(&self) -> bool {
        self.is_answered() && self.answers.iter().all(|(_, answer)| answer.confirms())
    }

    /// Of the members whose answer `is_chosen`.
    pub fn names(&self, is_chosen: impl Fn(&Answer) -> bool) -> Vec<String> {
        self.answers.iter().filter(|(_, answer)| is_chosen(answer)).map(|(member, _)| member.name.clone()).collect()
    }

    pub fn is_enforced(&self) -> bool {
        self.answers.iter().map(|(member, _)| member).chain(&self.unconfirmed).all(|member| member.enforcing)
    }

    pub fn sum(&self, count: impl Fn(&Answer) -> usize) -> usize {
        self.by_origin().into_iter().chain(self.answers.iter().map(|(_, answer)| answer)).map(count).sum()
    }

    /// What the member that took a revocation had cut before it was stored.
    pub fn by_origin(&self) -> Option<&Answer> {
        if let Some(Question::Receipt { cut_by_origin, .. }) = &self.question { Some(cut_by_origin) } else { None }
    }

    pub fn scope(&self) -> Option<&Scope> {
        if let Some(Question::Receipt { scope, .. }) = &self.question { Some(scope) } else { None }
    }

    /// Whether the store has the question, and every part of it.
    pub fn is_known(&self) -> bool {
        self.is_known
    }

    pub fn has_answer_of(&self, member: &Member) -> bool {
        self.answers.iter().any(|(other, _)| other.id == member.id)
    }

    /// The digests of the values that any member has seen. `None` if no member has said.
    pub fn seen(&self) -> Option<HashSet<u64>> {
        let mut said = self.answers.iter().filter_map(|(_, answer)| answer.seen.as_ref()).peekable();
        said.peek().is_some().then(|| said.flatten().copied().collect())
    }

    pub fn unconfirmed_names(&self) -> Vec<String> {
        let mut names = self.names(|answer| !answer.confirms());
        names.extend(self.unconfirmed.iter().map(|member| member.name.clone()));
        names.sort();
        names
    }
}
