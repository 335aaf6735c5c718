//! The benchmark's raw results: one figure for each measure, side and round.

use serde::Serialize;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Measure {
    CutP50Ms,
    CutP99Ms,
    CutP50MsBesideLoad,
    CutP99MsBesideLoad,
    MessagesAfterEvent,
    MassCutMs,
    Revocations,
    SmallEchoes,
    LargeEchoes,
    KnownTokenCalls,
    NewTokenCalls,
    PlainCalls,
    OpaqueTokenCalls,
    CookieCalls,
    CheckedKeyCalls,
    CertificateCalls,
    EchoMicros,
    CallMicros,
    IdleMegabytes,
    BytesPerSilentStream,
    EnvoyBytesPerStream,
    BytesPerUsedStream,
    BytesWithOpaqueToken,
    BytesWithCookie,
    BytesWithCheckedKey,
    BytesWithCertificate,
    BytesPerRecord,
    StartMs,
    DrainSeconds,
    CrashSeconds,
    LostStreams,
    ReceiptDuringDrainMs,
    ReconnectMs,
    FailoverMs,
    RefillRedisMs,
    SlowLinkSeconds,
    FloodMegabytes,
    CacheMegabytes,
    RefusedEvents,
    CutP99MsBesideLookups,
    BusiestSecond,
    CallsPerUser,
    UsersMissed,
    SmallSocketEchoes,
    LargeSocketEchoes,
    SmallCallEchoes,
    LargeCallEchoes,
    LastMessageMs,
    BytesInDuplex,
    ValuesPerSecond,
    WithdrawSeconds,
    PeoplePageMs,
    SearchMs,
    NearMatchMs,
}

/// What was measured.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Side {
    /// streamcut, in this mode.
    Headers,
    Messages,
    Handover,
    FloorHeaders,
    FloorMessages,
    NoFilter,
    Opa,
    /// streamcut with a million records, and for a cut 100,000 streams too.
    Loaded,
    /// streamcut with 100,000 records.
    Tenth,
    /// With 1,000 records.
    Small,
    /// A restart, with a million.
    FullLoad,
    OneReplica,
    TenReplicas,
    Besieged,
    /// With a directory.
    Asking,
    /// `messages` mode, wired with `--grpc-status`.
    Goodbye,
    /// `messages` mode, with `goodbye = false`.
    NoGoodbye,
    Idle,
    /// `revoke --each`.
    List,
    SingleCalls,
}

/// Which of a side's figures. A rate has the CPU time for each operation beside it, and a size has the others' sizes.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Aspect {
    Itself,
    ProcessorMicros,
    EnvoyMicros,
    RedisMicros,
    EnvoyBytes,
    RedisBytes,
}

#[derive(Serialize)]
pub struct Sample {
    measure: Measure,
    side: Side,
    aspect: Aspect,
    round: usize,
    value: f64,
}

#[derive(Default)]
pub struct Samples(Vec<Sample>);

impl Samples {
    pub fn add(&mut self, measure: Measure, side: Side, value: f64) {
        self.add_aspect(measure, side, Aspect::Itself, value);
    }

    pub fn add_aspect(&mut self, measure: Measure, side: Side, aspect: Aspect, value: f64) {
        let round = self.rounds(measure, side, aspect).len();
        self.0.push(Sample { measure, side, aspect, round, value });
    }

    pub fn rounds(&self, measure: Measure, side: Side, aspect: Aspect) -> Vec<f64> {
        let is_wanted = |sample: &&Sample| (sample.measure, sample.side, sample.aspect) == (measure, side, aspect);
        self.0.iter().filter(is_wanted).map(|sample| sample.value).collect()
    }

    pub fn all(&self) -> &[Sample] {
        &self.0
    }
}

/// Every side once in each round. The order reverses each time, so that no side always follows another.
pub fn in_turns(rounds: usize, sides: &[Side]) -> impl Iterator<Item = Side> {
    sides.iter().chain(sides.iter().rev()).copied().cycle().take(rounds * sides.len())
}
