//! Is everything guarded now? Each replica reports on itself, and the one that was asked puts the reports together.

use std::collections::BTreeMap;
use std::time::Duration;

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::Core;
use crate::fleet::{Answer, Question, takes_inquiries};
use crate::store::Member;
use crate::time::Timestamp;

const ANSWER_WITHIN: Duration = Duration::from_secs(1);
/// The event that tells of a pause counts as heard too, once it has been handled.
const HANDLED_WITHIN: Duration = Duration::from_secs(2);

/// What one replica says of itself.
#[derive(Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Report {
    pub figures: Figures,
    /// With when each was last heard.
    pub sources: Vec<(SourceName, Option<Timestamp>)>,
    pub faults: Vec<Fault>,
    /// Faults that are over once their source is heard again, which may be by another replica.
    pub pauses: Vec<(Timestamp, Fault)>,
}

/// Its kind, and its name.
pub type SourceName = (String, String);

#[derive(Default, Serialize, Deserialize, ToSchema)]
#[serde(default)]
pub struct Figures {
    /// Why it takes no new streams.
    pub not_ready: Option<String>,
    pub store_connected: bool,
    pub streams_held: usize,
    /// These two count from when it started.
    pub streams_admitted: u64,
    pub streams_cut: u64,
    pub records: usize,
    pub pending_writes: usize,
}

#[derive(Clone, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize, ToSchema)]
pub struct Fault {
    pub severity: Severity,
    /// `replica`, `store`, `envoy`, or a source's kind and name.
    pub about: String,
    pub what: String,
    pub next_step: String,
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "snake_case")]
pub enum Severity {
    /// A stream may not be cut when it should be.
    Critical,
    Warning,
}

impl Fault {
    pub fn new(severity: Severity, about: &str, what: impl Into<String>, next_step: impl Into<String>) -> Self {
        Self { severity, about: about.into(), what: what.into(), next_step: next_step.into() }
    }
}

#[derive(Serialize, ToSchema)]
pub struct FleetStatus {
    verdict: Verdict,
    time: String,
    /// The critical ones come first.
    problems: Vec<FleetProblem>,
    replicas: Vec<ReplicaStatus>,
    store: StoreStatus,
    sources: Vec<SourceStatus>,
}

/// `guarded` needs every replica's answer, no critical problem, and some request from Envoy. `idle` lacks only that.
#[derive(Serialize, ToSchema)]
#[serde(rename_all = "snake_case")]
enum Verdict {
    Guarded,
    Idle,
    AtRisk,
}

#[derive(Serialize, ToSchema)]
struct FleetProblem {
    #[serde(flatten)]
    fault: Fault,
    replicas: Vec<String>,
}

#[derive(Serialize, ToSchema)]
struct ReplicaStatus {
    name: String,
    release: String,
    /// Of its processor.
    address: String,
    enforcing: bool,
    /// Null if it did not answer.
    figures: Option<Figures>,
}

/// As the replica that was asked finds it.
#[derive(Serialize, ToSchema)]
struct StoreStatus {
    /// `redis` or `embedded`.
    kind: &'static str,
    reachable: bool,
    records: usize,
}

#[derive(Serialize, ToSchema)]
struct SourceStatus {
    /// `transmitter`, `webhook`, `directory`, `auth_events`, `authority` or `keys`.
    kind: String,
    name: String,
    /// By any replica. Null if by none that is running now.
    last_heard: Option<String>,
    /// Of its worst problem.
    severity: Option<Severity>,
}

pub fn about((kind, name): &SourceName) -> String {
    format!("{kind} {name}").trim_end().to_owned()
}

impl Core {
    pub async fn status(&self) -> FleetStatus {
        let tally = self.fleet.ask(Question::Status, ANSWER_WITHIN, takes_inquiries).await;
        let report_in = |answer: &Answer| Report::deserialize(answer.report.as_ref()?).ok();
        let answered = tally.answers.iter().map(|(member, answer)| (member, report_in(answer)));
        let mut members = Vec::from_iter(answered.chain(tally.unconfirmed.iter().map(|member| (member, None))));
        members.sort_by_key(|(member, _)| &member.name);

        let (mut faults, mut heard, mut replicas) = (BTreeMap::<_, Vec<_>>::new(), BTreeMap::new(), Vec::new());
        let mut blame = |fault, member: &Member| faults.entry(fault).or_default().push(member.name.clone());
        if !tally.is_known() {
            let what =
                format!("the other replicas cannot be asked, since the store is not usable: {}", self.fleet.problem());
            blame(
                Fault::new(Severity::Critical, "store", what, "Restore the store, and restart no replica meanwhile."),
                self.fleet.me(),
            );
        }
        let mut all_pauses = Vec::new();
        for (member, report) in members {
            let is_silent = report.is_none();
            let Report { figures, sources, faults, pauses } = report.unwrap_or_default();
            all_pauses.extend(pauses.into_iter().map(|(at, fault)| (at, fault, member)));
            faults
                .into_iter()
                .chain(faults_of(member, is_silent && tally.is_known()))
                .for_each(|fault| blame(fault, member));
            for (source, at) in sources {
                let last: &mut Option<Timestamp> = heard.entry(source).or_default();
                *last = at.max(*last);
            }
            let Member { name, address, enforcing, release, .. } = member.clone();
            let (release, figures) = (release.unwrap_or("0.1.0".into()), (!is_silent).then_some(figures));
            replicas.push(ReplicaStatus { name, release, address, enforcing, figures });
        }
        for (at, fault, member) in all_pauses {
            if !heard.iter().any(|(source, last)| about(source) == fault.about && *last > Some(at + HANDLED_WITHIN)) {
                blame(fault, member);
            }
        }

        let has_traffic = replicas.iter().flat_map(|one| &one.figures).any(|one| one.streams_admitted > 0);
        let verdict = match faults.keys().any(|fault| fault.severity == Severity::Critical) {
            true => Verdict::AtRisk,
            false if has_traffic => Verdict::Guarded,
            false => Verdict::Idle,
        };
        let source = |(source, at): (SourceName, Option<Timestamp>)| {
            let severity =
                faults.keys().filter(|fault| fault.about == about(&source)).map(|fault| fault.severity).min();
            SourceStatus { kind: source.0, name: source.1, last_heard: at.map(|at| at.to_string()), severity }
        };
        FleetStatus {
            verdict,
            time: Timestamp::now().to_string(),
            sources: heard.into_iter().map(source).collect(),
            problems: faults.into_iter().map(|(fault, replicas)| FleetProblem { fault, replicas }).collect(),
            replicas,
            store: StoreStatus {
                kind: self.fleet.store_kind(),
                reachable: tally.is_known(),
                records: self.enforcer.records_held(),
            },
        }
    }
}

/// What the member list shows, whatever the member itself says.
fn faults_of(member: &Member, is_silent: bool) -> impl Iterator<Item = Fault> {
    let critical = |what, next_step| Fault::new(Severity::Critical, "replica", what, next_step);
    let silence = is_silent.then(|| match () {
        () if member.gone_at.is_some() => {
            critical("it has stopped, and its streams may still be in transit", "Wait 15 s; it then leaves the list.")
        }
        () if !takes_inquiries(member) => {
            critical("its release cannot report its state", "Finish the upgrade; its own metrics show its state.")
        }
        () => critical(
            "it does not answer, so it may be missing revocations",
            "Check its process and its way to the store. If it runs, stop it, which ends its streams.",
        ),
    });
    let observing =
        critical("streams.enforce is false, so nothing is refused or cut", "Set it to true once the trial is over.");
    silence.into_iter().chain((!member.enforcing).then_some(observing))
}
