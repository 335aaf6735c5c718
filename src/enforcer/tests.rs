use std::collections::BTreeMap;
use std::time::Duration;

use proptest::prelude::*;

use super::*;
use crate::revocation::arbitrary::{self, principal_of_session, second, session_revoked};

impl Opening {
    pub fn of(principal: Principal) -> Self {
        Self {
            principals: [principal.into()].into(),
            places: Arc::default(),
            bytes_beside: 0,
            host: "".into(),
            path: "/".into(),
            at: second(1),
            client_address: None,
            request_id: None,
            canary: None,
            ticket: None,
        }
    }
}

fn loaded(max_streams: usize) -> Arc<Enforcer> {
    let enforcer = Enforcer::new(max_streams, usize::MAX);
    enforcer.trust(Trust::Always);
    enforcer
}

fn open(enforcer: &Arc<Enforcer>, sid: &str) -> Result<Hold, AdmitError> {
    enforcer.admit(Opening::of(principal_of_session(sid)), Instant::now())
}

fn revoke(enforcer: &Enforcer, sid: &str) -> Sweep {
    enforcer.apply(&[session_revoked(sid, second(100))], None, Instant::now())
}

#[derive(Clone, Debug)]
enum Step {
    Open(Principal),
    Revoke(Revocation),
    Close(prop::sample::Index),
}

fn step() -> impl Strategy<Value = Step> {
    prop_oneof![
        4 => arbitrary::principal().prop_map(Step::Open),
        2 => arbitrary::revocation().prop_map(Step::Revoke),
        1 => any::<prop::sample::Index>().prop_map(Step::Close),
    ]
}

proptest! {
    #![proptest_config(arbitrary::seeded(500))]

    #[test]
    fn the_enforcer_agrees_with_a_naive_scan(steps in prop::collection::vec(step(), 0..60)) {
        let enforcer = loaded(usize::MAX);
        let mut records = BTreeMap::<Selector, Record>::new();
        let covered = |records: &BTreeMap<Selector, Record>, principal: &Principal| {
            records.iter().any(|(selector, record)| selector.selects(principal) && record.covering(principal, second(1)).is_some())
        };
        let mut held: Vec<(Hold, bool)> = Vec::new();
        for step in steps {
            match step {
                Step::Open(principal) => {
                    let admitted = enforcer.admit(Opening::of(principal.clone()), Instant::now());
                    prop_assert_eq!(admitted.is_err(), covered(&records, &principal));
                    held.extend(admitted.ok().map(|hold| (hold, false)));
                }
                Step::Revoke(revocation) => {
                    records.entry(revocation.selector.clone()).or_default().merge(&revocation.record);
                    let mut newly_cut = 0;
                    for (hold, cut) in held.iter_mut().filter(|(_, cut)| !cut) {
                        *cut = covered(&records, &hold.stream().opening.principals[0]);
                        newly_cut += usize::from(*cut);
                    }
                    prop_assert_eq!(enforcer.would_cut(&revocation).streams, newly_cut);
                    prop_assert_eq!(enforcer.apply(&[revocation], None, Instant::now()).hits.streams, newly_cut);
                }
                Step::Close(_) if held.is_empty() => {}
                Step::Close(which) => drop(held.remove(which.index(held.len()))),
            }
            prop_assert!(held.iter().all(|(hold, cut)| hold.cut().is_some() == *cut));
            prop_assert_eq!((enforcer.streams_held(), enforcer.records_held()), (held.len(), records.len()));
        }
    }
}

#[test]
fn an_admission_that_races_a_revocation_is_refused_or_cut() {
    let enforcer = loaded(usize::MAX);
    let start = std::sync::Barrier::new(2);
    let sids = || (0..5000).map(|n| n.to_string()).inspect(|_| _ = start.wait());
    let holds: Vec<_> = std::thread::scope(|scope| {
        scope.spawn(|| sids().for_each(|sid| drop(revoke(&enforcer, &sid))));
        sids().filter_map(|sid| open(&enforcer, &sid).ok()).collect()
    });
    assert!(holds.iter().all(|hold| hold.cut().is_some()));
}

#[test]
fn a_sweep_waits_for_streams_that_were_already_being_cut() {
    let enforcer = loaded(10);
    let (victim, _bystander) = (open(&enforcer, "a").unwrap(), open(&enforcer, "b").unwrap());
    let (mut first, mut second) = (revoke(&enforcer, "a"), revoke(&enforcer, "a"));
    assert_eq!((first.hits.streams, second.hits.streams), (1, 0));
    assert!(!first.is_closed() && !second.is_closed());
    drop(victim);
    assert!(first.is_closed() && second.is_closed());
}

#[test]
fn admission_needs_a_fresh_list_and_room() {
    let enforcer = Enforcer::new(1, usize::MAX);
    assert_eq!(open(&enforcer, "a").err(), Some(AdmitError::Stale));
    let deadline = Instant::now() + Duration::from_secs(3600);
    enforcer.trust(Trust::Until(deadline));
    let hold = open(&enforcer, "a").unwrap();
    assert_eq!(open(&enforcer, "b").err(), Some(AdmitError::Full));
    assert_eq!(enforcer.enforce_staleness(Instant::now()), 0);
    assert_eq!(enforcer.would_admit(&[principal_of_session("b").into()], second(1), deadline), Err(AdmitError::Stale));
    assert_eq!(enforcer.enforce_staleness(deadline), 1);
    assert_eq!(hold.cut().unwrap().cause, Cause::Stale);
}

#[test]
fn expired_records_are_forgotten() {
    let enforcer = loaded(1);
    enforcer.apply(&[session_revoked("old", second(10)), session_revoked("new", second(11))], None, Instant::now());
    let next = enforcer.forget_expired(None, 1, second(10));
    assert_eq!((enforcer.records_held(), enforcer.forget_expired(next.as_ref(), 1, second(10))), (2, None));
    assert_eq!(enforcer.records_held(), 1);
    assert!(open(&enforcer, "new").is_err() && open(&enforcer, "old").is_ok());
}

#[test]
fn a_sweep_lets_go_of_the_lock_and_misses_no_stream() {
    let enforcer = loaded(usize::MAX);
    let holds: Vec<_> = (0..STREAMS_PER_LOCK * 3).map(|_| open(&enforcer, "a").unwrap()).collect();
    let admitted_meanwhile = std::cell::RefCell::new(Vec::new());
    let admits = |_: &Stream| open(&enforcer, "b").map(|hold| admitted_meanwhile.borrow_mut().push(hold)).is_err();
    assert_eq!(enforcer.cut_where(Cause::Shutdown, Instant::now(), admits), 0);
    assert_eq!((admitted_meanwhile.borrow().len(), revoke(&enforcer, "a").hits.streams), (holds.len(), holds.len()));
}

#[test]
fn streams_leave_a_tenth_of_the_memory_to_records_and_give_back_what_they_took() {
    let enforcer = Enforcer::new(usize::MAX, 1 << 20);
    enforcer.trust(Trust::Always);
    let holds: Vec<_> = std::iter::from_fn(|| open(&enforcer, "a").ok()).collect();
    assert_eq!(open(&enforcer, "a").err(), Some(AdmitError::Full));
    assert!((900_000..950_000).contains(&enforcer.bytes_held()));
    drop(holds);
    [1, 2].iter().for_each(|_| drop(revoke(&enforcer, "a")));
    enforcer.forget_expired(None, 1, Timestamp::MAX);
    assert_eq!(enforcer.bytes_held(), 0);
}

fn with_cookie(enforcer: &Arc<Enforcer>, cookie: &str, at: u64) -> Result<Hold, AdmitError> {
    let values = [(Claim::Subject, "alice".into()), (Claim::Token, cookie.into())].into();
    let principal = Principal { issued_at: None, expires_at: None, values, ..principal_of_session("") };
    enforcer.admit(Opening { at: second(at), ..Opening::of(principal) }, Instant::now())
}

fn sign_alice_out(enforcer: &Enforcer, at: u64) -> Vec<String> {
    let entry = Entry::new(Rule::IssuedBefore, second(at), Source::Published, "");
    let selector = Selector::new("one", Claim::Subject, "alice").unwrap();
    let revocation = Revocation { selector, record: Record::new(vec![entry], Timestamp::MAX) };
    enforcer.apply(&[revocation], None, Instant::now()).follow_ups.into_iter().map(|one| one.selector.value).collect()
}

#[test]
fn an_undated_credential_dates_from_when_it_was_first_seen() {
    let enforcer = loaded(10);
    drop(with_cookie(&enforcer, "idle", 1));
    drop(with_cookie(&enforcer, "back", 1));
    let [held, back, fresh] =
        [("held", 2), ("back", 9), ("fresh", 9)].map(|(name, at)| with_cookie(&enforcer, name, at).unwrap());

    assert_eq!(sign_alice_out(&enforcer, 5), ["back", "held", "idle"]);

    assert_eq!([&held, &back, &fresh].map(|hold| hold.cut().is_some()), [true, true, false]);
    let admitted = ["idle", "held", "fresh", "unseen"].map(|name| with_cookie(&enforcer, name, 10).is_ok());
    assert_eq!(admitted, [false, false, true, true]);
    assert!(sign_alice_out(&enforcer, 5).is_empty(), "a repeat makes none again");
}

#[test]
fn sightings_keep_to_their_share_and_a_held_stream_needs_none() {
    let enforcer = Enforcer::new(usize::MAX, 1 << 20);
    enforcer.trust(Trust::Always);
    let _held = with_cookie(&enforcer, "held", 1).unwrap();
    (0..1000).for_each(|number| drop(with_cookie(&enforcer, &number.to_string(), 1).unwrap()));
    assert!((60_000..70_000).contains(&enforcer.bytes_held()));
    let kept_out = sign_alice_out(&enforcer, 5);
    assert_eq!(["held", "0", "999"].map(|name| kept_out.contains(&name.to_owned())), [true, false, true]);
}
