//! A million records and 100,000 streams: the time to start, the memory, and whether one cut is any slower.

use std::path::Path;
use std::time::{Duration, Instant};

use super::cuts::one_at_a_time;
use super::rig::Rig;
use super::samples::{Aspect, Measure, Samples, Side, in_turns};
use crate::client::Stream;
use crate::replica::Replica;
use crate::{PATIENCE, millis};

const ROUNDS: usize = 5;
const RECORDS: usize = 1_000_000;
const STREAMS: usize = 100_000;

pub async fn measure(streamcut: &Path, samples: &mut Samples) {
    eprintln!("Starting with {RECORDS} records, and with a tenth of them");
    // The loaded side has an Envoy of its own, so that what the load does to Envoy counts against it alone.
    let (mut loaded, mut tenth) =
        (Rig::start(streamcut, &[Side::Loaded]).await, Rig::start(streamcut, &[Side::Tenth]).await);
    let (empty, empty_redis) =
        (loaded.pair.holder.process.resident_bytes(), loaded.pair.redis.process.resident_bytes());
    fill(&loaded, RECORDS).await;
    fill(&tenth, RECORDS / 10).await;
    for side in in_turns(ROUNDS, &[Side::Loaded, Side::Tenth]) {
        let (rig, records) = if side == Side::Loaded { (&mut loaded, RECORDS) } else { (&mut tenth, RECORDS / 10) };
        samples.add(Measure::StartMs, side, restart(&mut rig.pair.holder, records).await);
        if side == Side::Loaded {
            let grown = [
                (Aspect::Itself, &rig.pair.holder.process, empty),
                (Aspect::RedisBytes, &rig.pair.redis.process, empty_redis),
            ];
            for (aspect, process, before) in grown {
                samples.add_aspect(
                    Measure::BytesPerRecord,
                    side,
                    aspect,
                    (process.resident_bytes() - before) / RECORDS as f64,
                );
            }
        }
    }
    drop(tenth);
    restart(&mut loaded.pair.receiver, RECORDS).await;

    eprintln!("One cut at a time, with {STREAMS} streams held");
    let unloaded = Rig::start(streamcut, &[Side::Messages]).await;
    let held = loaded.hold(Side::Loaded, &loaded.new_tokens(STREAMS)).await;
    let sides = [(&loaded, Side::Loaded), (&unloaded, Side::Messages)];
    one_at_a_time(sides, [Measure::CutP50MsBesideLoad, Measure::CutP99MsBesideLoad], samples).await;
    assert!(held.iter().all(Stream::is_open), "a bystander was cut");
}

/// Has streamcut store one sign-out, then copies both of its keys for other sessions. Their ids are as long as UUIDs.
async fn fill(rig: &Rig, records: usize) {
    const COPY: &str = "
        for _, key in ipairs({'deny:streamcut:sid:', 'deny:sid:'}) do
          local document = redis.call('GET', key .. ARGV[1])
          for number = tonumber(ARGV[2]), ARGV[2] + ARGV[3] - 1 do
            local session = string.format('%036d', number)
            redis.call('SET', key .. session, (string.gsub(document, ARGV[1], session)), 'EX', 86400)
          end
        end";
    const PER_CALL: usize = 10_000;
    let model = crate::random_id();
    assert_eq!(rig.pair.receiver.push(&rig.plan.provider.session_revoked("model", Some(&model))).await.status, 202);
    for first in (0..records).step_by(PER_CALL) {
        rig.pair.redis.run(&["EVAL", COPY, "0", &model, &first.to_string(), &PER_CALL.to_string()]).await;
    }
}

/// Milliseconds from starting the process until it is ready.
async fn restart(replica: &mut Replica, records: usize) -> f64 {
    replica.process.kill();
    let began = Instant::now();
    replica.process.start();
    while !replica.is_ready().await {
        assert!(began.elapsed() < PATIENCE, "streamcut did not become ready");
        tokio::time::sleep(Duration::from_millis(3)).await;
    }
    let took = millis(began.elapsed());
    assert!(replica.metric("streamcut_records").await >= records as f64, "it was ready before it had every record");
    replica.reaches("streamcut_store_synchronised", 1.0).await;
    took
}
