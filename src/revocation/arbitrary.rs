//! Generators for property tests. They draw from few values, so that things collide.

use std::cell::Cell;

use proptest::prelude::*;
use proptest::sample::{Index, select};
use proptest::test_runner::{RngSeed, TestRunner};
use serde_json::{Value, json};

use super::{ANY_ISSUER, Claim, Entry, Principal, Record, Revocation, RevocationId, Rule, Selector, Source};
use crate::time::Timestamp;

/// The same cases in every run. `make fuzz` sets another seed, and asks for many times as many.
pub fn seeded(cases: u32) -> ProptestConfig {
    let number = |name| std::env::var(name).ok().map(|text| text.parse::<u32>().expect("a number"));
    let (seed, cases) = (number("FUZZ_SEED").unwrap_or(7), cases * number("FUZZ_TIMES").unwrap_or(1));
    ProptestConfig { cases, rng_seed: RngSeed::Fixed(seed.into()), failure_persistence: None, ..Default::default() }
}

/// Fails unless `check` says of a fair share of the cases that they got as far as they can, and of another that they did not.
pub fn fuzz<S: Strategy>(cases: u32, strategy: S, check: impl Fn(S::Value) -> Result<bool, TestCaseError>) {
    let (config, deep) = (seeded(cases), Cell::new(0));
    let cases = config.cases;
    TestRunner::new(config)
        .run(&strategy, |case| check(case).map(|is_deep| deep.set(deep.get() + u32::from(is_deep))))
        .unwrap();
    assert!((cases / 20..cases - cases / 20).contains(&deep.get()), "{} of {cases} cases got through", deep.get());
}

/// The document, with a few of its values replaced: by an odd one, or by another of its own.
pub fn damaged(document: Value) -> impl Strategy<Value = Value> {
    let places = pointers(&document);
    let odd = [
        json!(null),
        json!(true),
        json!(-1),
        json!(1e308),
        json!(""),
        json!("é=="),
        json!("1e999s"),
        json!([[]]),
        json!({}),
    ];
    let own = Vec::from_iter(places.iter().filter_map(|place| document.pointer(place).cloned()));
    let value = prop_oneof![select(odd.to_vec()), select(own)];
    prop::collection::vec((any::<Index>(), value), 1..4).prop_map(move |changes| {
        let mut document = document.clone();
        for (place, value) in changes {
            document.pointer_mut(place.get::<String>(&places)).into_iter().for_each(|old| *old = value.clone());
        }
        document
    })
}

/// Of every value inside this one.
fn pointers(value: &Value) -> Vec<String> {
    let fields = value.as_object().into_iter().flatten().map(|(key, inner)| (key.clone(), inner));
    let items = value.as_array().into_iter().flatten().enumerate().map(|(place, inner)| (place.to_string(), inner));
    let within = |(step, inner): (String, &Value)| {
        [String::new()].into_iter().chain(pointers(inner)).map(move |rest| format!("/{step}{rest}"))
    };
    fields.chain(items).flat_map(within).collect()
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
