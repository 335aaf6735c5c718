use proptest::prelude::*;

use super::*;
use crate::revocation::Source;
use crate::revocation::arbitrary::{self, id, principal_of_session, second};

fn merged<'a>(records: impl IntoIterator<Item = &'a Record>) -> Record {
    records.into_iter().fold(Record::default(), |mut all, record| {
        all.merge(record);
        all
    })
}

fn merged_entries<'a>(entries: impl IntoIterator<Item = &'a Entry>) -> Record {
    merged(&Vec::from_iter(entries.into_iter().map(|entry| Record::new(vec![entry.clone()], entry.at))))
}

/// What the records mean: every entry that was not withdrawn, with none dropped.
fn unreduced(records: &[Record]) -> Record {
    let withdrawn = Vec::from_iter(records.iter().flat_map(|record| record.withdrawn.clone()));
    let entries = records.iter().flat_map(|record| record.entries.clone());
    let entries = entries.filter(|entry| entry.id.is_none_or(|id| !withdrawn.contains(&id))).collect();
    Record { entries, keep_until: merged(records).keep_until, withdrawn }
}

fn covers(record: &Record, principal: &Principal) -> bool {
    record.covering(principal, second(4)).is_some()
}

fn twice_shuffled(records: impl Strategy<Value = Vec<Record>>) -> impl Strategy<Value = (Vec<Record>, Vec<Record>)> {
    records.prop_flat_map(|records| (Just(records.clone()), Just([records.clone(), records].concat()).prop_shuffle()))
}

fn entry(rule: Rule, at: u64, source: &Source) -> Entry {
    Entry::new(rule, second(at), source.clone(), "")
}

fn cut_off(at: u64, number: u8) -> Record {
    let entry = Entry { id: Some(id(number)), ..entry(Rule::IssuedBefore, at, &Source::Published) };
    Record::new(vec![entry], second(at))
}

/// More revocations of one person than keep their ids.
fn long_history() -> impl Strategy<Value = Vec<Record>> {
    let cut_offs = |times: Vec<u64>| times.into_iter().zip(0..).map(|(at, number)| cut_off(at, number)).collect();
    prop::collection::vec(0..8_u64, 34..48).prop_map(cut_offs)
}

proptest! {
    #![proptest_config(arbitrary::seeded(2000))]

    #[test]
    fn merging_is_independent_of_order_grouping_and_repeats(
        (records, shuffled) in twice_shuffled(prop::collection::vec(arbitrary::record(), 0..14)),
        split in any::<prop::sample::Index>(),
    ) {
        let (left, right) = shuffled.split_at(split.index(shuffled.len() + 1));
        prop_assert_eq!(merged(&records), merged([&merged(right), &merged(left)]));
    }

    #[test]
    fn a_merged_record_covers_just_what_the_revocations_that_stand_do(
        records in prop::collection::vec(arbitrary::record(), 0..14),
        principal in arbitrary::principal(),
    ) {
        let (reduced, unreduced) = (merged(&records), unreduced(&records));
        prop_assert_eq!(covers(&reduced, &principal), covers(&unreduced, &principal));
        prop_assert_eq!(reduced.expires_at(), unreduced.expires_at());
    }

    #[test]
    fn a_record_is_the_same_after_either_encoding(records in prop::collection::vec(arbitrary::record(), 0..6)) {
        let record = merged(&records);
        prop_assert_eq!(&serde_json::from_str::<Record>(&serde_json::to_string(&record).unwrap()).unwrap(), &record);
        prop_assert_eq!(postcard::from_bytes::<Record>(&postcard::to_allocvec(&record).unwrap()).unwrap(), record);
    }
}

proptest! {
    #![proptest_config(arbitrary::seeded(60))]

    #[test]
    fn a_long_history_is_bounded_and_the_same_in_any_order((records, shuffled) in twice_shuffled(long_history())) {
        prop_assert_eq!(merged(&records).entries.len(), WITHDRAWABLE_IN_A_ROW + 1);
        prop_assert_eq!(merged(&records), merged(&shuffled));
    }

    #[test]
    fn however_long_the_history_a_withdrawal_lifts_no_other_revocation(
        mut records in long_history(),
        spared in any::<prop::sample::Index>(),
    ) {
        let spared = spared.get(&records).entries[0].clone();
        let others = Vec::from_iter(records.iter().filter_map(|one| one.entries[0].id).filter(|&id| Some(id) != spared.id));
        records.push(Record::withdrawing(&others, second(0)));
        let principal = Principal { issued_at: Some(spared.at), ..principal_of_session("s") };
        prop_assert!(covers(&merged(&records), &principal));
    }
}

#[test]
fn any_number_of_mistakes_can_be_withdrawn_one_after_another() {
    let mut record = cut_off(0, 0);
    for number in 1..100 {
        record.merge(&cut_off(5, number));
        record.merge(&Record::withdrawing(&[id(number)], second(0)));
    }
    assert_eq!(record.entries, cut_off(0, 0).entries);
}

#[test]
fn sign_outs_do_not_take_an_operators_id_away() {
    let by_operator = Entry { id: Some(id(0)), ..entry(Rule::IssuedBefore, 0, &Source::Operator("on-call".into())) };
    let mut record = Record::new(vec![by_operator], second(0));
    (1..100).for_each(|number| record.merge(&cut_off(5, number)));
    assert!(record.has(id(0)));
}

#[test]
fn the_first_releases_json_is_written_as_it_was_read() {
    let json = r#"{"entries":[{"rule":"whole","at":1000,"source":"published","reason":""}],"keep_until":2000}"#;
    assert_eq!(serde_json::to_string(&serde_json::from_str::<Record>(json).unwrap()).unwrap(), json);
}

#[test]
fn a_block_ends_at_the_first_later_lift_by_its_source_or_an_operator() {
    let [idp, other] = ["idp", "other"].map(|name| Source::Transmitter(name.into()));
    let operator = Source::Operator("on-call".into());
    let end = |blocker: &Source, lifts: &[(u64, &Source)]| {
        let block = entry(Rule::Block { until: None }, 10, blocker);
        let lifts: Vec<_> = lifts.iter().map(|(at, source)| entry(Rule::Lift, *at, source)).collect();
        merged_entries(lifts.iter().chain([&block])).end_of(&block)
    };
    assert_eq!(end(&idp, &[(9, &idp), (10, &idp), (20, &other)]), None);
    assert_eq!(end(&idp, &[(30, &idp), (20, &idp)]), Some(second(20)));
    assert_eq!(end(&idp, &[(30, &idp), (15, &operator)]), Some(second(15)));
    assert_eq!(end(&operator, &[(20, &idp)]), None);
}

#[test]
fn only_the_newest_lifts_are_kept_in_any_order() {
    let lifts: Vec<_> = (0..50).map(|at| entry(Rule::Lift, at, &Source::Published)).collect();
    assert_eq!(merged_entries(&lifts).entries, lifts[18..]);
    assert_eq!(merged_entries(lifts.iter().rev()), merged_entries(&lifts));
}
