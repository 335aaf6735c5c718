//! Turns the members' answers into a receipt, and records how each one ends.

use std::sync::Arc;
use std::time::{Duration, Instant};

use serde::Serialize;
use serde_json::json;
use utoipa::ToSchema;

use super::{Core, Operator};
use crate::fleet::{Answer, Person, Question, Scope, StoreUnavailable, Tally};
use crate::revocation::{RevocationId, Selector};
use crate::store::Member;
use crate::time::{MAX_TRANSIT, Timestamp, backoff};

/// Past this many, an incomplete receipt's first line in the audit log is its last.
pub(super) const MAX_RECEIPTS_FOLLOWED: usize = 256;

/// What the fleet has confirmed so far. It is complete only if every member has.
#[derive(Serialize, ToSchema)]
pub struct Receipt {
    /// Null for a dry run and a canary. A revocation is withdrawn by it.
    id: Option<String>,
    stored: bool,
    /// Every replica has applied it, and Envoy has closed the streams concerned.
    pub(super) complete: bool,
    /// False if any replica only observes.
    enforced: bool,
    streams_cut: usize,
    /// Streams that were opened without this claim or this issuer being read. With any, it is not complete.
    streams_unjudged: usize,
    replicas_confirmed: usize,
    /// The names of the replicas that have not confirmed.
    replicas_unconfirmed: Vec<String>,
    replicas: Vec<Confirmation>,
    /// How many different values a revocation named.
    values: usize,
    /// How many of those no replica has seen lately. Null if none has said.
    pub(super) values_unseen: Option<usize>,
    /// Whom one unseen value may have been meant for. Only the first answer has them.
    pub(super) near_matches: Vec<Person>,
    /// The id of the revocation that this takes back.
    withdraws: Option<String>,
    /// Where some of that revocation is in force all the same.
    #[serde(skip)]
    pub(super) late: Vec<Selector>,
    /// It is an unblock's.
    unblocks: bool,
    elapsed_ms: f64,
    pub(super) warnings: Vec<String>,
    /// Why it is not stored.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub error: Option<String>,
}

/// One replica's part in a receipt.
#[derive(Serialize, ToSchema)]
struct Confirmation {
    name: String,
    confirmed: bool,
    streams_cut: usize,
}

impl Receipt {
    /// With an id, it is of something stored.
    pub(super) fn new(id: Option<String>, tally: &Tally, scope: &Scope, elapsed: Duration) -> Self {
        let streams_cut = tally.sum(|answer| answer.hits.streams);
        // The first release does not say what it has seen, but what it has cut, it has.
        let seen = tally.seen().filter(|_| scope.values > 0).map(|seen| seen.len().max(streams_cut.min(1)));
        Self {
            stored: id.is_some(),
            id,
            complete: tally.is_complete(),
            enforced: tally.is_enforced(),
            streams_cut,
            streams_unjudged: tally.sum(|answer| answer.unjudged),
            replicas_confirmed: tally.names(Answer::confirms).len(),
            replicas_unconfirmed: tally.unconfirmed_names(),
            replicas: confirmations(tally),
            values: scope.values,
            values_unseen: seen.map(|seen| scope.values.saturating_sub(seen)),
            near_matches: Vec::new(),
            withdraws: scope.withdraws.clone(),
            late: Vec::new(),
            unblocks: scope.unblocks,
            elapsed_ms: elapsed.as_micros() as f64 / 1000.0,
            warnings: warnings(tally),
            error: None,
        }
    }

    pub(super) fn not_stored(&mut self, problem: String) {
        (self.stored, self.complete, self.error) = (false, false, Some(problem));
    }

    pub(super) fn id(&self) -> Option<RevocationId> {
        self.id.as_ref()?.parse().ok()
    }

    /// The revocation that this takes back, once every replica has confirmed it.
    pub(super) fn confirmed_withdrawal(&self) -> Option<RevocationId> {
        self.withdraws.as_ref().filter(|_| self.complete)?.parse().ok()
    }

    pub(super) fn leaves_in_force(&mut self, late: Vec<Selector>) {
        if !late.is_empty() {
            self.warnings
                .push("a part of the revocation was stored after this, and is in force; withdraw it again".into());
            (self.complete, self.late) = (false, late);
        }
    }

    fn outcome(&self) -> &'static str {
        match (self.stored, self.complete) {
            (false, _) => "not_stored",
            (true, false) => "incomplete",
            (true, true) => "complete",
        }
    }
}

fn confirmations(tally: &Tally) -> Vec<Confirmation> {
    let of = |member: &Member, answer: Option<&Answer>| {
        let as_origin = tally.by_origin().filter(|_| tally.scope().is_some_and(|scope| scope.origin == member.id));
        let streams_cut = answer.into_iter().chain(as_origin).map(|answer| answer.hits.streams).sum();
        Confirmation { name: member.name.clone(), confirmed: answer.is_some_and(Answer::confirms), streams_cut }
    };
    let answered = tally.answers.iter().map(|(member, answer)| of(member, Some(answer)));
    let mut all = Vec::from_iter(answered.chain(tally.unconfirmed.iter().map(|member| of(member, None))));
    all.sort_by(|one, other| one.name.cmp(&other.name));
    all
}

fn warnings(tally: &Tally) -> Vec<String> {
    let observing = "streams.enforce is false on some replica: there nothing is cut or refused";
    let mut warnings = Vec::from_iter((!tally.is_enforced()).then(|| observing.to_owned()));
    if let unjudged @ 1.. = tally.sum(|answer| answer.unjudged) {
        let names = tally.names(|answer| answer.unjudged > 0).join(", ");
        warnings.push(format!(
            "{unjudged} of the streams on {names} could not be judged: they were opened without this claim or this issuer being read; \
             revoke by another selector, or restart those replicas"
        ));
    }
    if let names @ [_, ..] = &tally.names(|answer| answer.maps_otherwise)[..] {
        warnings.push(format!(
            "[[issuers]] or issuers.claims differs on {}, or its release cannot say; reload or upgrade there, and revoke again",
            names.join(", ")
        ));
    }
    if !tally.is_known() && tally.scope().is_some_and(|scope| scope.further_parts > 0) {
        warnings
            .push("the store lacks a part of this list; unless it is still being stored, give the list again".into());
    }
    warnings
}

impl Core {
    /// As it stands now. `None` if the store has none with this id.
    pub async fn receipt(self: &Arc<Self>, id: String) -> Result<Option<Receipt>, StoreUnavailable> {
        let Some(ref tally @ Tally { question: Some(Question::Receipt { asked_at, ref scope, .. }), .. }) =
            self.fleet.tally(&id).await?
        else {
            return Ok(None);
        };
        let last_answer = tally.answers.iter().map(|(_, answer)| answer.at).max().filter(|_| tally.is_answered());
        let mut receipt = Receipt::new(Some(id), tally, scope, last_answer.unwrap_or(Timestamp::now()).since(asked_at));
        if receipt.confirmed_withdrawal().is_some() {
            self.look_for_late_parts(&mut receipt, self.scanning.clone().acquire_owned().await.ok()).await;
        }
        Ok(Some(receipt))
    }

    /// Counts and audits a receipt that is about to be given. One that `may_complete` later is audited again.
    pub(super) fn account_for(self: &Arc<Self>, receipt: &Receipt, operator: &Operator, may_complete: bool) {
        self.metrics.receipts.get_or_create(&[("outcome", receipt.outcome())]).inc();
        let turn =
            (may_complete && !receipt.complete).then(|| self.following.clone().try_acquire_owned().ok()).flatten();
        let mut line = audit_line(receipt, operator, turn.is_none());
        self.audit.record("receipt", &line);
        let (Some(turn), Some(id)) = (turn, receipt.id.clone()) else { return };
        let (core, operator) = (self.clone(), operator.clone());
        tokio::spawn(async move {
            let _turn = turn;
            // By then a silent member's lease has run out, and it is excused.
            let deadline = Instant::now() + Duration::from_millis(core.fleet.me().lease_ms) + MAX_TRANSIT;
            for pause in backoff(Duration::from_millis(250), 1.5, Duration::from_secs(5)) {
                tokio::time::sleep(pause).await;
                if let Ok(Some(receipt)) = core.receipt(id.clone()).await {
                    line = audit_line(&receipt, &operator, receipt.complete);
                }
                if line["final"] == true || Instant::now() >= deadline {
                    break;
                }
            }
            line["final"] = true.into();
            core.audit.record("receipt", line);
        });
    }
}

fn audit_line(receipt: &Receipt, operator: &Operator, is_final: bool) -> serde_json::Value {
    json!({
        "id": receipt.id,
        "outcome": receipt.outcome(),
        "final": is_final,
        "by": operator.source().to_string(),
        "from": operator.address,
        "withdraws": receipt.withdraws,
        "enforced": receipt.enforced,
        "streams_cut": receipt.streams_cut,
        "streams_unjudged": receipt.streams_unjudged,
        "values_unseen": receipt.values_unseen,
        "replicas_confirmed": receipt.replicas_confirmed,
        "replicas_unconfirmed": receipt.replicas_unconfirmed,
        "elapsed_ms": receipt.elapsed_ms,
        "error": receipt.error,
    })
}
