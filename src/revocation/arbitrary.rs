//! Generators for property tests. They draw from few values, so that things collide.

use proptest::prelude::*;
use proptest::sample::select;
use proptest::test_runner::RngSeed;

use super::{ANY_ISSUER, Claim, Entry, Principal, Record, Revocation, RevocationId, Rule, Selector, Source};
use crate::time::Timestamp;

/// The same cases in every run. `make fuzz` sets another seed, and asks for many times as many.
pub fn seeded(cases: u32) -> ProptestConfig {
    let number = |name| std::env::var(name).ok().map(|text| text.parse::<u32>().expect("a number"));
    let (seed, cases) = (number("FUZZ_SEED").unwrap_or(7), cases * number("FUZZ_TIMES").unwrap_or(1));
    ProptestConfig { cases, rng_seed: RngSeed::Fixed(seed.into()), failure_persistence: None, ..Default::default() }
}

pub fn id(number: u8) -> RevocationId {
    RevocationId::derived_from(&[number])
}

pub fn second(second: u64) -> Timestamp {
    Timestamp::from_millis(second * 1000)
}

fn time() -> impl Strategy<Value = Timestamp> {
    (0..8u64).prop_map(second)
}

fn claim_and_value() -> impl Strategy<Value = (Claim, &'static str)> {
    let claims = vec![Claim::Subject, Claim::Session, Claim::Token, Claim::SigningKey, Claim::named("group")];
    (select(claims), select(vec!["x", "y", "z"]))
}

pub fn entry() -> impl Strategy<Value = Entry> {
    let plain = vec![Rule::Whole, Rule::IssuedBefore, Rule::IssuedBeforeWithoutSession, Rule::SignedInBefore];
    let block = prop::option::of(time()).prop_map(|until| Rule::Block { until });
    let rule = prop_oneof![select(plain), block, Just(Rule::Lift)];
    let sources = ["a", "b"].map(|name| [Source::Operator(name.into()), Source::Transmitter(name.into())]).concat();
    (rule, time(), select(sources), select(vec!["", "lost"]))
        .prop_map(|(rule, at, source, reason)| Entry::new(rule, at, source, reason))
}

/// A revocation's, one of the first release's, or a withdrawal's.
pub fn record() -> impl Strategy<Value = Record> {
    let revoking = (entry(), prop::option::weighted(0.8, 0..6_u8)).prop_map(|(entry, number)| {
        let mut record = Record::new(vec![entry.clone()], entry.at);
        number.into_iter().for_each(|number| record.stamp(id(number)));
        record
    });
    prop_oneof![3 => revoking, 1 => (0..6_u8).prop_map(|number| Record::withdrawing(&[id(number)], second(0)))]
}

pub fn principal() -> impl Strategy<Value = Principal> {
    let values = prop::collection::vec(claim_and_value(), 0..5);
    (select(vec!["one", "two"]), time(), prop::option::of(time()), values).prop_map(
        |(issuer, issued_at, signed_in_at, values)| Principal {
            issuer: issuer.into(),
            issued_at: Some(issued_at),
            signed_in_at,
            expires_at: Some(Timestamp::MAX),
            values: values.into_iter().map(|(claim, value)| (claim, value.into())).collect(),
            mapping: Default::default(),
            names: Default::default(),
        },
    )
}

pub fn revocation() -> impl Strategy<Value = Revocation> {
    let whom = prop_oneof![15 => claim_and_value(), 1 => Just((Claim::All, ""))];
    (select(vec!["one", "two", ANY_ISSUER]), whom, record()).prop_map(|(issuer, (claim, value), record)| Revocation {
        selector: Selector::new(issuer, claim, value).unwrap(),
        record,
    })
}

/// Revokes one session of the issuer `one`, until `keep_until`.
pub fn session_revoked(sid: &str, keep_until: Timestamp) -> Revocation {
    let entry = Entry::new(Rule::Whole, second(1), Source::Published, "");
    Revocation {
        selector: Selector::new("one", Claim::Session, sid).unwrap(),
        record: Record::new(vec![entry], keep_until),
    }
}

/// A token of the issuer `one`.
pub fn principal_of_session(sid: &str) -> Principal {
    let values = [(Claim::Session, sid.into())].into();
    Principal {
        issuer: "one".into(),
        issued_at: Some(second(1)),
        signed_in_at: None,
        expires_at: Some(Timestamp::MAX),
        values,
        mapping: Default::default(),
        names: Default::default(),
    }
}
