//! Finds people among this replica's callers: by a part of any claim, or by a value that is nearly theirs.

use std::collections::{BTreeMap, BTreeSet};

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use crate::enforcer::{Enforcer, Opening};
use crate::revocation::{ANY_ISSUER, Claim, Principal, Selector};

/// Somebody who holds streams, or did lately, and the selector that names them.
#[derive(Clone, Debug, Serialize, Deserialize, ToSchema)]
pub struct Person {
    pub issuer: String,
    /// `sub`, unless the credential has none, or it is another claim that nearly matches.
    #[schema(value_type = String)]
    pub claim: Claim,
    pub value: String,
    pub email: Option<String>,
    pub name: Option<String>,
    pub username: Option<String>,
    /// How many of their open streams match.
    pub streams: usize,
}

/// The order of a listing: how far from what was wanted, then value, issuer and claim.
pub type Rank = (u8, String, String, Claim);

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Wanted {
    /// Whoever has a stream with this text in it.
    Holding(Search),
    /// The same, or had lately.
    Lately(Search),
    Subjects(BTreeSet<String>),
    Near(Selector),
}

/// A part of a value, in any letter case. Everything has the empty one.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Search(String);

impl Search {
    pub fn new(text: &str) -> Self {
        Self(text.trim().to_lowercase())
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn is_in(&self, text: &str) -> bool {
        match self.0.as_bytes() {
            [] => true,
            part if text.is_ascii() => text.as_bytes().windows(part.len()).any(|one| one.eq_ignore_ascii_case(part)),
            _ => text.to_lowercase().contains(&self.0),
        }
    }

    pub fn finds(&self, opening: &Opening) -> bool {
        self.finds_request(opening) || opening.principals.iter().any(|principal| self.finds_caller(principal))
    }

    fn finds_caller(&self, principal: &Principal) -> bool {
        principal.values.iter().map(|(_, value)| &**value).chain(principal.names.iter()).any(|text| self.is_in(text))
    }

    fn finds_request(&self, Opening { path, client_address, request_id, .. }: &Opening) -> bool {
        [Some(path), client_address.as_ref(), request_id.as_ref()].into_iter().flatten().any(|text| self.is_in(text))
    }
}

impl Person {
    pub fn label(&self) -> Option<&str> {
        self.email.as_deref().or(self.username.as_deref()).or(self.name.as_deref())
    }

    /// About what it takes in an answer.
    pub fn bytes(&self) -> usize {
        let names = [&self.email, &self.name, &self.username].into_iter().flatten().map(String::len);
        100 + self.issuer.len() + self.value.len() + names.sum::<usize>()
    }

    /// A user's tokens need not all have the same claims.
    fn add(&mut self, other: Self) {
        self.streams += other.streams;
        self.email = self.email.take().or(other.email);
        self.name = self.name.take().or(other.name);
        self.username = self.username.take().or(other.username);
    }
}

/// The first `limit` people, out of any number.
pub struct Roll {
    pub people: BTreeMap<Rank, Person>,
    limit: usize,
}

impl Roll {
    pub fn of_at_most(limit: usize) -> Self {
        Self { people: BTreeMap::new(), limit }
    }

    pub fn add(&mut self, rank: Rank, person: Person) {
        match self.people.get_mut(&rank) {
            Some(known) => known.add(person),
            None => drop(self.people.insert(rank, person)),
        }
        if self.people.len() > self.limit {
            self.people.pop_last();
        }
    }

    fn has_no_room_for(&self, rank: (u8, &str, &str, &Claim)) -> bool {
        self.people.len() >= self.limit && self.people.keys().next_back().is_some_and(|last| rank > borrowed(last))
    }
}

fn borrowed((distance, value, issuer, claim): &Rank) -> (u8, &str, &str, &Claim) {
    (*distance, value, issuer, claim)
}

/// The first people from `from` on, and how many streams match in all. It visits every stream.
pub fn find(enforcer: &Enforcer, wanted: &Wanted, from: Option<&Rank>, limit: usize) -> (Roll, usize) {
    let (mut roll, mut streams) = (Roll::of_at_most(limit), 0);
    let mut consider = |principal: &Principal, opening: Option<&Opening>| {
        let Some((distance, claim, value)) = wanted.find_in(principal, opening) else { return false };
        let rank = (distance, value, &*principal.issuer, claim);
        if from.is_none_or(|from| rank >= borrowed(from)) && !roll.has_no_room_for(rank) {
            let person = person(principal, claim, value, opening.is_some().into());
            roll.add((distance, value.to_owned(), person.issuer.clone(), claim.clone()), person);
        }
        true
    };
    enforcer.each_stream(|stream| {
        let opening = &stream.opening;
        streams += usize::from(opening.principals.iter().filter(|one| consider(one, Some(opening))).count() > 0);
    });
    if !matches!(wanted, Wanted::Holding(_)) {
        enforcer.recent_people().for_each(|principal| _ = consider(&principal, None));
    }
    (roll, streams)
}

fn person(principal: &Principal, claim: &Claim, value: &str, streams: usize) -> Person {
    let [name, username] = principal.names();
    // A tenant or a key is not any one user.
    let personal = |text: Option<&str>| text.filter(|_| is_personal(claim)).map(str::to_owned);
    Person {
        issuer: principal.issuer.to_string(),
        claim: claim.clone(),
        value: value.to_owned(),
        email: personal(principal.value(&Claim::Email)),
        name: personal(name),
        username: personal(username),
        streams,
    }
}

fn is_personal(claim: &Claim) -> bool {
    matches!(claim, Claim::Subject | Claim::Email | Claim::Session | Claim::Token)
}

/// The selector that reaches most of this user's credentials.
fn user_of(principal: &Principal) -> (&Claim, &str) {
    let by = |claim| principal.value(claim).map(|value| (claim, value));
    by(&Claim::Subject).or_else(|| by(&Claim::Email)).or(principal.fingerprint()).unwrap_or((&Claim::All, ""))
}

impl Wanted {
    fn find_in<'a>(&self, principal: &'a Principal, opening: Option<&Opening>) -> Option<(u8, &'a Claim, &'a str)> {
        let (claim, value) = user_of(principal);
        let is_found = match self {
            Self::Holding(search) | Self::Lately(search) => {
                search.is_empty()
                    || search.finds_caller(principal)
                    || opening.is_some_and(|one| search.finds_request(one))
            }
            Self::Subjects(subjects) => *claim == Claim::Subject && subjects.contains(value),
            Self::Near(selector) => return nearest(selector, principal),
        };
        is_found.then_some((0, claim, value))
    }
}

/// Which of the principal's selectors an operator may have meant by this one.
fn nearest<'a>(wanted: &Selector, principal: &'a Principal) -> Option<(u8, &'a Claim, &'a str)> {
    let (search, user) = (Search::new(&wanted.value), user_of(principal));
    let by_value = principal.values.iter().filter_map(|(claim, value)| {
        let is_random = claim.is_disposable() || *claim == Claim::SigningKey;
        let distance = distance(&search, value).filter(|&far| far == 0 || !is_random || *claim == wanted.claim)?;
        let (claim, value) =
            if *claim == Claim::Email && wanted.claim != Claim::Email { user } else { (claim, &**value) };
        Some((distance, claim, value))
    });
    let by_name = principal.names.iter().filter_map(|name| Some((distance(&search, name)?, user.0, user.1)));
    let is_other_issuer = ![ANY_ISSUER, &principal.issuer].contains(&&*wanted.issuer);
    let is_other =
        |&(_, claim, value): &(u8, &Claim, &str)| is_other_issuer || (claim, value) != (&wanted.claim, &wanted.value);
    by_value.chain(by_name).filter(is_other).min()
}

/// 0 for the same text but for letter case or an address's domain, 1 for a part of it, and 2 for a slip of the fingers.
fn distance(search: &Search, value: &str) -> Option<u8> {
    let wanted = &*search.0;
    let is_same = |one: &str| one.len() == wanted.len() && search.is_in(one);
    let before_at = |text: &'_ str| text.split_once('@').map(|(local, _)| local.len());
    let slips = if wanted.len() < 8 { 1 } else { 2 };
    if is_same(value)
        || before_at(value).is_some_and(|end| is_same(&value[..end]))
        || before_at(wanted).is_some_and(|end| wanted[..end].eq_ignore_ascii_case(value))
    {
        Some(0)
    } else if wanted.len() >= 3 && search.is_in(value) {
        Some(1)
    } else {
        let could_be_near =
            wanted.len() >= 4 && value.len().abs_diff(wanted.len()) <= slips && has_like_bytes(wanted, value, slips);
        (could_be_near && strsim::osa_distance(wanted, &value.to_lowercase()) <= slips).then_some(2)
    }
}

/// Rules out nearly every value in a fraction of the time that an edit distance takes.
fn has_like_bytes(one: &str, other: &str, slips: usize) -> bool {
    let mut counts = [0_i16; 64];
    for (text, step) in [(one, 1), (other, -1)] {
        text.bytes().filter(u8::is_ascii).for_each(|byte| counts[usize::from(byte.to_ascii_lowercase() % 64)] += step);
    }
    counts.iter().map(|count| usize::from(count.unsigned_abs())).sum::<usize>() <= 2 * slips
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_value_is_near_by_case_domain_part_or_a_slip_and_not_otherwise() {
        for (wanted, value, expected) in [
            ("Alice ", "alice", Some(0)),
            ("alice", "alice@example.com", Some(0)),
            ("alice@example.org", "Alice", Some(0)),
            ("ZOË", "Zoë", Some(0)),
            ("lidd", "Alice Liddell", Some(1)),
            ("alcie", "alice", Some(2)),
            ("alice@exmaple.con", "alice@example.com", Some(2)),
            ("al", "alice", None),
            ("bob", "rob", None),
            ("carol@example.com", "alice@example.com", None),
        ] {
            assert_eq!(distance(&Search::new(wanted), value), expected, "{wanted} and {value}");
        }
    }
}
