//! The benchmark's targets, and its results as people read them.

use self::Target::*;
use super::samples::Measure::{self, *};
use super::samples::Side::{self, *};
use super::samples::{Aspect, Samples};
use crate::report::plot::{self, Bar};
use crate::report::stats::{median, quantile};
use crate::report::{Report, figure, table};

#[derive(Clone, Copy)]
enum Target {
    RatioAtMost(f64),
    RatioAtLeast(f64),
    AtMost(f64),
    /// A ratio that is only reported.
    Unset,
}

/// A title, the measure, streamcut's side, the yardstick's, and the target.
type Row = (&'static str, Measure, Side, Option<Side>, Target);

#[rustfmt::skip]
const TARGETS: &[Row] = &[
    ("One cut, p50, ms", CutP50Ms, Messages, Some(FloorMessages), RatioAtMost(2.0)),
    ("One cut, p99, ms", CutP99Ms, Messages, Some(FloorMessages), RatioAtMost(3.0)),
    ("With 100,000 streams and 1,000,000 records, against none: p50, ms", CutP50MsBesideLoad, Loaded, Some(Messages), RatioAtMost(1.5)),
    ("The same, p99, ms", CutP99MsBesideLoad, Loaded, Some(Messages), RatioAtMost(1.5)),
    ("Messages after the event, at one every 10 ms, `messages` mode", MessagesAfterEvent, Messages, Some(FloorMessages), AtMost(0.2)),
    ("The same, `headers` mode", MessagesAfterEvent, Headers, Some(FloorHeaders), AtMost(0.2)),
    ("Cutting 10,000 streams of 20,000, ms", MassCutMs, Headers, Some(FloorHeaders), RatioAtMost(1.2)),
    ("Echoes a second, `headers` mode, 256 B, against no filter", SmallEchoes, Headers, Some(NoFilter), RatioAtLeast(0.95)),
    ("The same, 64 KiB", LargeEchoes, Headers, Some(NoFilter), RatioAtLeast(0.95)),
    ("Echoes a second, `messages` mode, 256 B", SmallEchoes, Messages, Some(FloorMessages), RatioAtLeast(0.95)),
    ("The same, 64 KiB", LargeEchoes, Messages, Some(FloorMessages), RatioAtLeast(0.95)),
    ("Calls a second with a known token, `headers` mode", KnownTokenCalls, Headers, Some(FloorHeaders), RatioAtLeast(0.9)),
    ("The same, against OPA", KnownTokenCalls, Headers, Some(Opa), RatioAtLeast(2.0)),
    ("Calls a second with a known token, `messages` mode", KnownTokenCalls, Messages, Some(FloorMessages), RatioAtLeast(0.9)),
    ("The same, against OPA", KnownTokenCalls, Messages, Some(Opa), RatioAtLeast(2.0)),
    ("Calls a second with a known opaque token, `headers` mode", OpaqueTokenCalls, Headers, Some(FloorHeaders), RatioAtLeast(0.9)),
    ("The same, with a cookie", CookieCalls, Headers, Some(FloorHeaders), RatioAtLeast(0.9)),
    ("The same, with a key that ext_authz checks", CheckedKeyCalls, Headers, Some(FloorHeaders), RatioAtLeast(0.9)),
    ("The same, with a client certificate", CertificateCalls, Headers, Some(FloorHeaders), RatioAtLeast(0.9)),
    ("Plain HTTP calls a second, `messages` mode against `headers`", PlainCalls, Messages, Some(Headers), RatioAtLeast(0.95)),
    ("Bytes for a silent stream", BytesPerSilentStream, Headers, Some(FloorHeaders), AtMost(6000.0)),
    ("The same, with an opaque token", BytesWithOpaqueToken, Headers, None, AtMost(6000.0)),
    ("The same, with a cookie", BytesWithCookie, Headers, None, AtMost(6000.0)),
    ("The same, with a key that ext_authz checks", BytesWithCheckedKey, Headers, None, AtMost(6000.0)),
    ("The same, with a client certificate", BytesWithCertificate, Headers, None, AtMost(6000.0)),
    ("Bytes for a stream that has carried 64 KiB, `messages` mode", BytesPerUsedStream, Messages, Some(FloorMessages), AtMost(6000.0)),
    ("Bytes for a record", BytesPerRecord, Loaded, None, AtMost(200.0)),
    ("MB when idle", IdleMegabytes, Headers, Some(FloorHeaders), AtMost(18.0)),
    ("`handover` mode: echoes a second, 256 B, against no filter", SmallEchoes, Handover, Some(NoFilter), RatioAtLeast(0.95)),
    ("The same, 64 KiB", LargeEchoes, Handover, Some(NoFilter), RatioAtLeast(0.95)),
    ("`handover` against `headers` mode: one cut, p50, ms", CutP50Ms, Handover, Some(Headers), RatioAtMost(1.2)),
    ("The same, plain HTTP calls a second", PlainCalls, Handover, Some(Headers), RatioAtLeast(0.85)),
    ("The same, Envoy's bytes for a silent stream", EnvoyBytesPerStream, Handover, Some(Headers), RatioAtMost(1.3)),
    ("Bytes for a silent stream, `handover` mode", BytesPerSilentStream, Handover, None, AtMost(6000.0)),
    ("Handing 100,000 streams over in a drain, s", DrainSeconds, Handover, None, AtMost(10.0)),
    ("The same, after a crash", CrashSeconds, Handover, None, AtMost(10.0)),
    ("Streams lost in three of each", LostStreams, Handover, None, AtMost(0.0)),
    ("The slowest receipt during such a drain, ms", ReceiptDuringDrainMs, Handover, None, AtMost(1000.0)),
    ("Start to ready with 1,000,000 records, against 100,000, ms", StartMs, Loaded, Some(Tenth), RatioAtMost(12.0)),
    ("Current again after a dropped connection, with 1,000,000 records against 1,000, ms", ReconnectMs, Loaded, Some(Small), RatioAtMost(2.0)),
    ("Current again after a failover that lost a second, against a full load, ms", FailoverMs, Loaded, Some(FullLoad), RatioAtMost(0.1)),
    ("Redis's CPU to be refilled with 200,000 records, by ten replicas against one, ms", RefillRedisMs, TenReplicas, Some(OneReplica), RatioAtMost(1.5)),
    ("Following a logged refill of those at 10 MB/s, s", SlowLinkSeconds, OneReplica, None, AtMost(60.0)),
    ("MB that the worst flood adds, for each port", FloodMegabytes, Besieged, None, AtMost(64.0)),
    ("MB that 30,000 tokens with 100 groups add", CacheMegabytes, Besieged, None, AtMost(64.0)),
    ("One cut under every other load at once, against none: p50, ms", CutP50MsBesideLoad, Besieged, Some(Idle), RatioAtMost(5.0)),
    ("The same, p99, ms", CutP99MsBesideLoad, Besieged, Some(Idle), RatioAtMost(5.0)),
    ("Genuine events refused meanwhile", RefusedEvents, Besieged, None, AtMost(0.0)),
    ("Looking up 100,000 users: calls in the busiest second, for each that the rate allows", BusiestSecond, Asking, None, AtMost(1.1)),
    ("Calls for each user in one round", CallsPerUser, Asking, None, AtMost(1.01)),
    ("Users left out of that round, %", UsersMissed, Asking, None, AtMost(0.5)),
    ("One cut beside those lookups, against none: p99, ms", CutP99MsBesideLookups, Asking, Some(Idle), RatioAtMost(1.5)),
    ("Goodbyes, against `goodbye = false`: WebSocket echoes a second, 256 B", SmallSocketEchoes, Messages, Some(NoGoodbye), RatioAtLeast(0.85)),
    ("The same, 64 KiB", LargeSocketEchoes, Messages, Some(NoGoodbye), Unset),
    ("The same, gRPC with `--grpc-status`, 256 B", SmallCallEchoes, Goodbye, Some(NoGoodbye), RatioAtLeast(0.85)),
    ("The same, 64 KiB", LargeCallEchoes, Goodbye, Some(NoGoodbye), Unset),
    ("The same, until a busy WebSocket's last message, ms", LastMessageMs, Messages, Some(NoGoodbye), RatioAtMost(1.05)),
    ("Bytes for a stream that has carried 64 KiB, with goodbyes", BytesInDuplex, Goodbye, None, AtMost(6000.0)),
    ("Values revoked a second: a list of 100,000, against single calls by 32 callers", ValuesPerSecond, List, Some(SingleCalls), RatioAtLeast(5.0)),
    ("Withdrawing that list, s", WithdrawSeconds, List, None, Unset),
    ("With 100,000 streams of as many people: a page of people, ms", PeoplePageMs, Loaded, None, Unset),
    ("The same, a search", SearchMs, Loaded, None, Unset),
    ("The same, near matches for an unseen value", NearMatchMs, Loaded, None, Unset),
];

const SIDES: [(&str, Side); 7] = [
    ("No filter", NoFilter),
    ("streamcut, `headers`", Headers),
    ("Floor, `headers`", FloorHeaders),
    ("streamcut, `messages`", Messages),
    ("Floor, `messages`", FloorMessages),
    ("streamcut, `handover`", Handover),
    ("OPA", Opa),
];

#[rustfmt::skip]
const COSTS: &[(&str, Measure, Aspect)] = &[
    ("**Echoes a second, 256 B**", SmallEchoes, Aspect::Itself),
    ("CPU for each in Envoy, µs", SmallEchoes, Aspect::EnvoyMicros),
    ("and in the processor", SmallEchoes, Aspect::ProcessorMicros),
    ("**Echoes a second, 64 KiB**", LargeEchoes, Aspect::Itself),
    ("CPU for each in Envoy, µs", LargeEchoes, Aspect::EnvoyMicros),
    ("and in the processor", LargeEchoes, Aspect::ProcessorMicros),
    ("**Calls a second, known token**", KnownTokenCalls, Aspect::Itself),
    ("CPU for each in Envoy, µs", KnownTokenCalls, Aspect::EnvoyMicros),
    ("and in the processor", KnownTokenCalls, Aspect::ProcessorMicros),
    ("**Calls a second, new token each time**", NewTokenCalls, Aspect::Itself),
    ("CPU for each in the processor, µs", NewTokenCalls, Aspect::ProcessorMicros),
    ("**Plain HTTP calls a second**", PlainCalls, Aspect::Itself),
    ("CPU for each in Envoy, µs", PlainCalls, Aspect::EnvoyMicros),
    ("and in the processor", PlainCalls, Aspect::ProcessorMicros),
    ("**One echo alone, p50, µs**", EchoMicros, Aspect::Itself),
    ("**One call alone, p50, µs**", CallMicros, Aspect::Itself),
    ("**Envoy's bytes for a silent stream**", EnvoyBytesPerStream, Aspect::Itself),
    ("**Envoy's bytes for a stream that has carried 64 KiB**", BytesPerUsedStream, Aspect::EnvoyBytes),
];

#[rustfmt::skip]
const STORE: [(&str, Measure, Side, Aspect); 8] = [
    ("Sign-outs stored a second, two records each", Revocations, Headers, Aspect::Itself),
    ("CPU for each in Redis, µs", Revocations, Headers, Aspect::RedisMicros),
    ("and in a replica that follows the log", Revocations, Headers, Aspect::ProcessorMicros),
    ("CPU in Redis to load one record of 100,000, µs", StartMs, Tenth, Aspect::RedisMicros),
    ("and one of 1,000,000", StartMs, Loaded, Aspect::RedisMicros),
    ("CPU in the replica to load one record of 100,000, µs", StartMs, Tenth, Aspect::ProcessorMicros),
    ("and one of 1,000,000", StartMs, Loaded, Aspect::ProcessorMicros),
    ("Redis's bytes for a record", BytesPerRecord, Loaded, Aspect::RedisBytes),
];

pub fn write(report: &Report, samples: &Samples) -> anyhow::Result<()> {
    for (file, title, measure) in [
        ("echoes.svg", "Echoes of 256 B a second", SmallEchoes),
        ("calls.svg", "Unary calls a second, with a known token", KnownTokenCalls),
    ] {
        let bar = |&(name, side): &(&str, Side)| {
            let length = middle(samples, measure, side, Aspect::Itself)?;
            Some(Bar {
                name: name.replace('`', ""),
                length,
                label: figure(length),
                is_ours: matches!(side, Headers | Messages | Handover),
            })
        };
        report.file(file, plot::bars(title, &SIDES.iter().filter_map(bar).collect::<Vec<_>>())?)?;
    }
    let targets = TARGETS.iter().filter_map(|row| against_target(samples, row));
    let costs = COSTS.iter().filter_map(|&(title, measure, aspect)| {
        let cells = SIDES.map(|(_, side)| middle(samples, measure, side, aspect).map(figure));
        let any = cells.iter().any(Option::is_some);
        any.then(|| [title.to_owned()].into_iter().chain(cells.map(Option::unwrap_or_default)).collect())
    });
    let store = STORE.iter().filter_map(|&(title, measure, side, aspect)| {
        Some(vec![title.into(), figure(middle(samples, measure, side, aspect)?)])
    });
    report.tables(&[
        table("Measure | streamcut | Yardstick | Ratio | Target | Met", targets),
        table(&format!("Median | {}", SIDES.map(|(name, _)| name).join(" | ")), costs),
        table("The store | Median", store),
    ])
}

/// `None` for what was not run.
fn middle(samples: &Samples, measure: Measure, side: Side, aspect: Aspect) -> Option<f64> {
    Some(samples.rounds(measure, side, aspect)).filter(|rounds| !rounds.is_empty()).map(|rounds| median(&rounds))
}

fn against_target(samples: &Samples, &(title, measure, side, yardstick, target): &Row) -> Option<Vec<String>> {
    let rounds = |side| samples.rounds(measure, side, Aspect::Itself);
    let (ours, theirs) =
        (Some(rounds(side)).filter(|ours| !ours.is_empty())?, yardstick.map(rounds).unwrap_or_default());
    let ratios: Vec<_> = ours.iter().zip(&theirs).map(|(ours, theirs)| ours / theirs).collect();
    let verdict = |is_met| if is_met { "yes" } else { "**no**" };
    let (wanted, verdict) = match target {
        RatioAtMost(most) => (format!("ratio ≤ {most}"), verdict(median(&ratios) <= most)),
        RatioAtLeast(least) => (format!("ratio ≥ {least}"), verdict(median(&ratios) >= least)),
        AtMost(most) => (format!("≤ {most}"), verdict(median(&ours) <= most)),
        Unset => (String::new(), ""),
    };
    let plain = |values: &[f64]| if values.is_empty() { String::new() } else { figure(median(values)) };
    let spread = |values: &[f64]| {
        let [low, high] = [0.25, 0.75].map(|share| figure(quantile(values, share)));
        format!("{} ({low} to {high})", plain(values))
    };
    let (ours, ratio) = if matches!(target, AtMost(_)) || yardstick.is_none() {
        (spread(&ours), plain(&ratios))
    } else {
        (plain(&ours), spread(&ratios))
    };
    Some(vec![title.into(), ours, plain(&theirs), ratio, wanted, verdict.into()])
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_target_is_judged_by_the_median_of_each_rounds_own_ratio() {
        let mut samples = Samples::default();
        for (ours, theirs) in [(1.0, 1.0), (9.0, 3.0), (20.0, 8.0)] {
            samples.add(CutP50Ms, Messages, ours);
            samples.add(CutP50Ms, FloorMessages, theirs);
        }
        let row = |target| against_target(&samples, &("", CutP50Ms, Messages, Some(FloorMessages), target)).unwrap();
        assert_eq!(row(RatioAtMost(2.0))[1..], ["9.00", "3.00", "2.50 (1.75 to 2.75)", "ratio ≤ 2", "**no**"]);
        let verdicts = [RatioAtMost(2.5), RatioAtLeast(2.5), RatioAtLeast(2.6), AtMost(9.0), AtMost(8.9)];
        assert_eq!(verdicts.map(|target| row(target)[5] == "yes"), [true, true, false, true, false]);
        assert_eq!(against_target(&samples, &TARGETS[1]), None);
    }
}
