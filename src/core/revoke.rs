//! Revokes, counts and unblocks, as an operator orders.

use std::sync::Arc;
use std::time::{Duration, Instant};

use super::{Core, Operator, Receipt};
use crate::fleet::{Question, Scope, Tally, Unsupported, takes_inquiries};
use crate::revocation::{ANY_ISSUER, Action, Claim, Intent, Lifetimes, Revocation, Selector};
use crate::store::{Feature, Member};
use crate::time::Timestamp;

/// Of a list's values, in one question.
const BYTES_PER_COUNT: usize = 200 << 10;

pub struct Order {
    /// At least one. They differ only in their values.
    pub selectors: Vec<Selector>,
    /// Of the issuers that the selectors are about.
    pub lifetimes: Lifetimes,
    pub operator: Operator,
}

impl Order {
    pub(super) fn first(&self) -> &Selector {
        &self.selectors[0]
    }

    fn scope(&self) -> Scope {
        Scope { values: if self.first().claim == Claim::All { 0 } else { self.selectors.len() }, ..Scope::default() }
    }
}

impl Core {
    pub async fn revoke(self: &Arc<Self>, order: &Order, action: Action) -> Result<Receipt, Unsupported> {
        if self.thumbprints(order.first()).contains(&order.first().value) {
            self.fleet.require(Feature::KeyThumbprints)?;
        }
        let (lookup, now) = (Some(self.issuers().lookup(order.first())), Timestamp::now());
        let make = |selector: &Selector| self.revocation(order, selector, action, now);
        let (receipt, tally) = self.carry_out(&order.operator, &order.selectors, make, order.scope(), lookup).await;
        // Whoever withdrew a list midway could not see the parts that came after.
        if let Some(id) = receipt.id().filter(|&id| order.selectors.len() > 1 && self.is_withdrawn(id, order.first())) {
            let _ = self.withdraw(id, &order.operator).await;
        }
        Ok(self.with_caveats(receipt, order, action, &tally).await)
    }

    /// Counts what `revoke` would cut.
    pub async fn dry_run(&self, order: &Order, action: Action) -> Receipt {
        let lookup = Some(self.issuers().lookup(order.first()));
        let revocation = self.revocation(order, order.first(), action, Timestamp::now());
        let tally = match order.selectors.len() {
            1 => self.fleet.ask(Question::DryRun { revocation, lookup }, order.operator.wait, |_| true).await,
            _ => {
                self.count_each(order, |values| Question::DryRunEach {
                    revocation: revocation.clone(),
                    values,
                    lookup: lookup.clone(),
                })
                .await
            }
        };
        let receipt = Receipt::new(None, &tally, &order.scope(), order.operator.received.elapsed());
        self.with_caveats(receipt, order, action, &tally).await
    }

    async fn count_each(&self, order: &Order, question: impl Fn(Vec<String>) -> Question) -> Tally {
        let longest = order.selectors.iter().map(|selector| selector.value.len()).max().unwrap_or_default();
        let mut total: Option<Tally> = None;
        for selectors in order.selectors.chunks(BYTES_PER_COUNT / (longest + 32)) {
            // A member that is silent, or a store that is away, is waited for only once.
            let is_silent = |member: &Member| total.as_ref().is_some_and(|total| !total.has_answer_of(member));
            let question = question(selectors.iter().map(|selector| selector.value.clone()).collect());
            let part =
                self.fleet.ask(question, order.operator.wait, |one| takes_inquiries(one) && !is_silent(one)).await;
            match &mut total {
                _ if !part.is_known() => return Tally::default(),
                Some(total) => total.add_part(part),
                None => total = Some(part),
            }
        }
        total.unwrap_or_default()
    }

    pub async fn unblock(self: &Arc<Self>, order: &Order) -> Receipt {
        let (named, has_one_issuer, now) = (order.first(), self.issuers().len() == 1, Timestamp::now());
        // A block under "*" and one under an issuer are different records, and the operator means whichever there is.
        let is_meant = |other: &Selector| {
            other == named || named.issuer == ANY_ISSUER || other.issuer == ANY_ISSUER && has_one_issuer
        };
        let known = self.enforcer.records_for(&named.claim, &named.value).into_iter();
        let blocked: Vec<_> = known.filter(|one| one.record.is_blocked_at(now)).map(|one| one.selector).collect();
        let others = blocked.iter().filter(|&other| is_meant(other) && other != named);
        let lifted = Vec::from_iter(others.chain([named]).cloned());
        let lift = |selector: &Selector| self.revocation(order, selector, Action::Lift, now);
        let scope = Scope { unblocks: true, ..Scope::default() };
        let (mut receipt, _) = self.carry_out(&order.operator, &lifted, lift, scope, None).await;
        if blocked.iter().any(|other| other.issuer == ANY_ISSUER && !is_meant(other)) {
            receipt
                .warnings
                .push("a block under every issuer still holds; unblock with the issuer \"*\" to lift it".into());
        } else if !blocked.iter().any(is_meant) {
            receipt.warnings.push("no block was in force; tokens that were revoked stay revoked".into());
        }
        receipt
    }

    /// Cuts the one stream that was opened with this mark. Nothing is revoked.
    pub async fn cut_canary(&self, mark: String, wait: Duration) -> Receipt {
        let began = Instant::now();
        let tally = self.fleet.ask(Question::Canary { mark }, wait, |member| member.gone_at.is_none()).await;
        Receipt::new(None, &tally, &Scope::default(), began.elapsed())
    }

    fn revocation(&self, order: &Order, selector: &Selector, action: Action, now: Timestamp) -> Revocation {
        let known = self.enforcer.record(selector).unwrap_or_default();
        let intent = Intent { action, source: order.operator.source(), reason: order.operator.reason.clone(), at: now };
        intent.after(&known).against(selector.clone(), order.lifetimes, now)
    }
}
