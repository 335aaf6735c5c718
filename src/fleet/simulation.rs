//! Runs real fleets, from `Fleet::keep_current` down, on a paused clock and a store in memory, through seeded faults.
//! It holds them to the model's invariants. The seed fixes the faults, and not the order of tasks that wake together.

mod store;

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use rand::rngs::StdRng;
use rand::{Rng, SeedableRng};
use serde_json::json;
use tokio::task::JoinSet;
use tokio::time::sleep;

use self::store::{Data, Server, Wire};
use super::answers::{MAX_WAITING_ANSWERS, answer};
use super::{Fleet, Settings, Submission, Tally};
use crate::enforcer::{Cause, Enforcer, Hold, Opening};
use crate::memory::Budget;
use crate::revocation::arbitrary::{principal_of_session, session_revoked};
use crate::revocation::{Record, Revocation};
use crate::settings::read_for_test;
use crate::store::Message;
use crate::telemetry::{Audit, Metrics};
use crate::time::{SIMULATED_SINCE, Timestamp, now};

const STALENESS: Duration = Duration::from_secs(10);
const SESSIONS: usize = 30;
const REPLICAS: usize = 3;

fn revocation(session: usize) -> Revocation {
    session_revoked(&session.to_string(), Timestamp::MAX)
}

struct Replica {
    fleet: Arc<Fleet>,
    wire: Arc<Wire>,
    holds: Vec<(usize, Hold)>,
    tasks: JoinSet<()>,
}

impl Replica {
    fn start(name: usize, server: &Arc<Server>, audit: &Arc<Audit>) -> Self {
        let budget = Budget { total: 1 << 30 };
        let settings = read_for_test("store.max_staleness = '10s'", |root| {
            Settings::read(&mut root.section("store"), &mut root.section("limits"), budget)
        });
        let (me, enforcer) = (settings.member(&name.to_string(), "", true), Enforcer::new(usize::MAX, usize::MAX));
        let (fleet, _) = Fleet::new(me, settings, enforcer, Metrics::new().into(), audit.clone());
        let wire = Arc::new(Wire { server: server.clone(), is_down: false.into(), generation: 0.into() });
        let (mut tasks, running, store) = (JoinSet::new(), fleet.clone(), wire.clone());
        tasks.spawn(async move {
            // The slow check would hide what the protocol itself misses.
            let put_off_checks = async {
                loop {
                    *running.check_at.lock() = (now() + STALENESS).into();
                    sleep(Duration::from_millis(500)).await;
                }
            };
            tokio::select! { _ = running.keep_current(&store) => {}, () = running.watch_staleness() => {}, () = put_off_checks => {} }
        });
        Self { fleet, wire, holds: Vec::new(), tasks }
    }

    fn knows(&self, session: usize) -> bool {
        self.fleet.enforcer.record(&revocation(session).selector).is_some()
    }

    fn open(&mut self, session: usize) -> bool {
        let opening = Opening::of(principal_of_session(&session.to_string()));
        self.fleet.enforcer.admit(opening, now()).map(|hold| self.holds.push((session, hold))).is_ok()
    }
}

impl Drop for Replica {
    /// Its pending writes outlive its tasks.
    fn drop(&mut self) {
        self.wire.is_down.store(true, Relaxed);
    }
}

struct World {
    server: Arc<Server>,
    /// What a failover would leave.
    standby: Data,
    audit: Arc<Audit>,
    replicas: Vec<Replica>,
    /// By the id of each submission.
    submitted: BTreeMap<String, usize>,
    /// When each was first seen in the log, since the last loss of data.
    stored: BTreeMap<usize, Instant>,
    confirmed: BTreeSet<usize>,
    /// Until then the member list may lack a replica that is not yet stale.
    rebuilt_at: Instant,
}

impl World {
    fn new(seed: u64, audit: &Arc<Audit>) -> Self {
        let server = Arc::new(Server {
            data: Mutex::new(Data::empty()),
            random: Mutex::new(StdRng::seed_from_u64(seed)),
            is_disk_full: false.into(),
            unlogged_writes: 0.into(),
            appended: Default::default(),
        });
        let replicas = (0..REPLICAS).map(|name| Replica::start(name, &server, audit)).collect();
        let (submitted, stored, confirmed) = Default::default();
        Self {
            server,
            standby: Data::empty(),
            audit: audit.clone(),
            replicas,
            submitted,
            stored,
            confirmed,
            rebuilt_at: now(),
        }
    }

    fn revoke(&mut self, index: usize, session: usize) {
        let submission = Submission { receipt: Some(Default::default()), ..Submission::of(vec![revocation(session)]) };
        self.submitted.insert(submission.id.to_string(), session);
        let Replica { fleet, tasks, .. } = &mut self.replicas[index];
        let fleet = fleet.clone();
        tasks.spawn(async move { drop(fleet.submit(submission).await) });
    }

    /// The promises start over: see the limits in `tla/README.md`.
    fn replace_data(&mut self, data: Data) {
        self.standby = data.clone();
        *self.server.data.lock() = data;
        self.server.is_disk_full.store(false, Relaxed);
        (self.stored, self.confirmed, self.rebuilt_at) = (BTreeMap::new(), BTreeSet::new(), now() + STALENESS);
    }

    fn fail_over(&mut self) {
        let mut promoted = self.standby.clone();
        promoted.ledger.promote(Timestamp::now());
        self.replace_data(promoted);
        self.replicas.iter().for_each(|replica| _ = replica.wire.generation.fetch_add(1, Relaxed));
    }

    fn step(&mut self, random: &mut StdRng) {
        let (index, session) = (random.random_range(0..REPLICAS), random.random_range(0..SESSIONS));
        let replica = &mut self.replicas[index];
        match random.random_range(0..1000) {
            0..300 => _ = replica.open(session),
            300..600 => replica.holds.retain(|(held, hold)| hold.cut().is_none() && *held != session),
            600..650 => self.revoke(index, session),
            650..680 => _ = replica.wire.generation.fetch_add(1, Relaxed),
            680..690 => replica.wire.is_down.store(true, Relaxed),
            690..730 => replica.wire.is_down.store(false, Relaxed),
            730..735 => *replica = Replica::start(index, &self.server, &self.audit),
            735..745 => self.server.data.lock().ledger.tidy(Duration::from_secs(1), Timestamp::now()),
            745..785 => self.standby = self.server.data.lock().clone(),
            785..790 => self.fail_over(),
            790..794 => self.replace_data(Data::empty()),
            794..796 => self.server.is_disk_full.store(true, Relaxed),
            796..806 if self.server.is_disk_full.swap(false, Relaxed) => self.rebuilt_at = now() + STALENESS,
            _ => {}
        }
    }

    fn check(&mut self) {
        let (mut data, clock) = (self.server.data.lock(), Timestamp::now());
        for (id, session) in &self.submitted {
            // A question of an earlier epoch has no `present`.
            let Some(poll) = data.ledger.poll(id, clock).filter(|poll| poll.present.is_some()) else { continue };
            self.stored.entry(*session).or_insert(now());
            let is_asked = |replica: &Replica| poll.asked.iter().any(|member| member.id == replica.fleet.me.id);
            if (now() >= self.rebuilt_at || self.replicas.iter().all(is_asked))
                && Tally::from(poll.clone()).is_complete()
            {
                self.confirmed.insert(*session);
            }
        }
        for replica in &mut self.replicas {
            // Envoy's keepalive ends what a replica has cut and not closed, well within a lease.
            replica.holds.retain(|(_, hold)| {
                hold.cut().is_none_or(|cut| cut.cause != Cause::Stale && now() < cut.at + STALENESS)
            });
            for (session, hold) in replica.holds.iter().filter(|(_, hold)| hold.cut().is_none()) {
                let is_late =
                    self.stored.get(session).is_some_and(|&at| now() > at + STALENESS + Duration::from_millis(5));
                assert!(
                    !is_late && !self.confirmed.contains(session),
                    "stream {} is not cut; late: {is_late}",
                    hold.stream().id
                );
            }
            let mut cut = replica.holds.iter().filter(|(_, hold)| hold.cut().is_some());
            assert!(
                cut.all(|(session, _)| self.submitted.values().any(|one| one == session)),
                "an innocent stream is cut"
            );
        }
    }

    async fn heal(&mut self) {
        self.server.is_disk_full.store(false, Relaxed);
        self.replicas.iter().for_each(|replica| replica.wire.is_down.store(false, Relaxed));
        sleep(STALENESS * 4).await;
    }

    fn loads(&self) -> u64 {
        self.replicas.iter().map(|replica| replica.fleet.metrics.store_syncs.get()).sum()
    }
}

fn simulate(seeds: u64, mut run: impl AsyncFnMut(World, StdRng)) {
    let audit = Arc::new(Audit::open("simulation", Some("/dev/null".as_ref()), 0).unwrap());
    for seed in 0..seeds {
        // Shown only on failure, where the last line is the seed at fault.
        println!("seed {seed}");
        tokio::runtime::Builder::new_current_thread().enable_time().start_paused(true).build().unwrap().block_on(
            async {
                SIMULATED_SINCE.set(Some(now()));
                run(World::new(seed, &audit), StdRng::seed_from_u64(seed)).await;
            },
        );
    }
}

#[test]
fn no_schedule_breaks_a_promise() {
    let (mut complete_receipts, mut unlogged_writes) = (0, 0);
    simulate(std::env::var("SEEDS").map_or(60, |seeds| seeds.parse().unwrap()), async |mut world, mut random| {
        for _ in 0..600 {
            world.step(&mut random);
            sleep(Duration::from_millis(random.random_range(0..8_u64).pow(3))).await;
            world.check();
        }
        complete_receipts += world.confirmed.len();
        let known: Vec<_> =
            (0..SESSIONS).filter(|&one| world.replicas.iter().any(|replica| replica.knows(one))).collect();

        world.heal().await;

        unlogged_writes += world.server.unlogged_writes.load(Relaxed);
        let records = world.server.data.lock().records.clone();
        let is_stored = |session: &usize| records.contains_key(&revocation(*session).selector);
        assert!(known.iter().all(is_stored), "the store lacks what a replica knew");
        for replica in &world.replicas {
            let mut owed = (0..SESSIONS).filter(is_stored);
            assert!(owed.all(|session| replica.knows(session)) && replica.fleet.is_current(), "a replica did not heal");
        }
    });
    assert!(
        complete_receipts > 100 && unlogged_writes > 100,
        "too little happened: {complete_receipts}, {unlogged_writes}"
    );
}

#[test]
fn a_drop_or_a_failover_costs_no_load_and_a_wipe_one_refill() {
    simulate(20, async |mut world, _| {
        (0..SESSIONS - 1).for_each(|session| world.revoke(session % REPLICAS, session));
        world.heal().await;
        world.standby = world.server.data.lock().clone();
        world.revoke(0, SESSIONS - 1);
        world.replicas[1].wire.generation.fetch_add(1, Relaxed);
        sleep(STALENESS).await;
        world.fail_over();
        world.heal().await;
        assert_eq!((world.loads(), world.server.data.lock().records.len()), (REPLICAS as u64, SESSIONS));

        world.server.data.lock().ledger.tidy(Duration::ZERO, Timestamp::now());
        world.replace_data(Data::empty());
        world.replicas[2] = Replica::start(2, &world.server, &world.audit);
        while !world.replicas[2].open(SESSIONS) {
            sleep(Duration::from_millis(5)).await;
        }
        assert!((0..SESSIONS).all(|session| world.replicas[2].knows(session)), "a newcomer did not wait");
        world.heal().await;
        assert!(world.server.unlogged_writes.load(Relaxed) <= SESSIONS as u64, "a record was written back twice");
    });
}

#[test]
fn a_withdrawal_outlasts_a_failover_and_a_wipe_that_a_lagging_replica_refills() {
    simulate(20, async |mut world, mut random| {
        (0..SESSIONS).for_each(|session| world.revoke(session % REPLICAS, session));
        world.heal().await;
        world.standby = world.server.data.lock().clone();
        world.replicas[1].wire.is_down.store(true, Relaxed);
        let (fleet, selector) = (world.replicas[0].fleet.clone(), revocation(0).selector);
        let id = fleet.enforcer.record(&selector).unwrap().entries()[0].id.unwrap();
        let record = Record::withdrawing(&[id], Timestamp::MAX);
        fleet.submit(Submission::of(vec![Revocation { selector, record }])).await.unwrap();

        if random.random() {
            world.fail_over()
        } else {
            world.replace_data(Data::empty())
        }
        world.replicas[0].wire.is_down.store(true, Relaxed);
        world.replicas[1].wire.is_down.store(false, Relaxed);
        world.replicas[2] = Replica::start(2, &world.server, &world.audit);
        sleep(STALENESS).await;
        assert!(!world.replicas[2].open(0), "the lagging replica wrote nothing back");
        world.heal().await;

        for replica in &mut world.replicas {
            assert_eq!([replica.open(0), replica.open(1)], [true, false]);
        }
    });
}

#[test]
fn only_so_many_confirmations_wait() {
    simulate(1, async |mut world, _| {
        world.heal().await;
        let (fleet, receipt) =
            (&world.replicas[0].fleet, json!({"ask": "receipt", "asked_at": 0, "cut_by_origin": {}}));
        let message = Message { id: Some("id".into()), question: Some(receipt), ..Message::default() };
        let tasks = || tokio::runtime::Handle::current().metrics().num_alive_tasks();
        let before = tasks();
        for _ in 0..MAX_WAITING_ANSWERS + 5 {
            answer(fleet, &message, fleet.enforcer.apply(&[revocation(1)], None, now()));
        }
        assert_eq!(tasks() - before, MAX_WAITING_ANSWERS);
    });
}
