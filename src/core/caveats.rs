//! Warns of what a revocation may not achieve: above all, that it may name nobody.

use std::num::NonZeroU32;
use std::time::Duration;

use governor::Quota;

use super::{Core, Order, Receipt};
use crate::fleet::{Person, Tally, Wanted, digest_of};
use crate::identity::Issuer;
use crate::revocation::{ANY_ISSUER, Action, Claim, Selector};
use crate::telemetry::Throttle;
use crate::text::quoted;

const SHOWN: usize = 5;
const LOOK_WITHIN: Duration = Duration::from_secs(1);

/// A value that no replica has seen lately.
pub struct Unseen {
    pub warning: String,
    pub near_matches: Vec<Person>,
}

impl Unseen {
    /// `None` for `near_matches` that were not looked for.
    fn new(selector: &Selector, tally: &Tally, near_matches: Option<Vec<Person>>) -> Self {
        let shown = |person: &Person| {
            let who = person.label().map(|label| format!("{}, ", quoted(label))).unwrap_or_default();
            let is_elsewhere = ![ANY_ISSUER, &person.issuer].contains(&&*selector.issuer);
            let issuer = if is_elsewhere { format!(" of {}", person.issuer) } else { String::new() };
            format!("{} {}{issuer} ({who}{} open)", person.claim, quoted(&person.value), person.streams)
        };
        let advice = match near_matches.as_deref() {
            Some(people @ [_, ..]) => {
                format!("did you mean {}?", Vec::from_iter(people.iter().map(shown)).join(", or "))
            }
            _ => "look for them with `streamcut streams --search`".to_owned(),
        };
        let (claim, value) = (&selector.claim, quoted(&selector.value));
        let warning = format!("{} has seen {claim} {value} lately, so it may be nobody's; {advice}", nobody(tally));
        Self { warning, near_matches: near_matches.unwrap_or_default() }
    }
}

fn nobody(tally: &Tally) -> &'static str {
    let have_all_said = tally.is_answered() && tally.answers.iter().all(|(_, answer)| answer.seen.is_some());
    if have_all_said { "no replica" } else { "no replica that can tell" }
}

impl Core {
    /// `None` if some replica has seen it, or none can say.
    pub async fn if_unseen(&self, selector: &Selector) -> Option<Unseen> {
        let (page, tally) = self.near(selector).await?;
        tally.seen()?.is_empty().then(|| Unseen::new(selector, &tally, Some(page)))
    }

    /// It reads every stream, so a script that names thousands of strangers gets only the first few answers.
    async fn near(&self, selector: &Selector) -> Option<(Vec<Person>, Tally)> {
        static THROTTLE: Throttle =
            Throttle::of(Quota::per_second(NonZeroU32::MIN).allow_burst(NonZeroU32::new(20).unwrap()));
        THROTTLE.allows().then_some(())?;
        let (mut page, tally) = self.fleet.list_people(Wanted::Near(selector.clone()), None, SHOWN, LOOK_WITHIN).await;
        let mut shown = std::collections::BTreeSet::new();
        page.items.retain(|one| shown.insert((one.issuer.clone(), one.claim.clone(), one.value.clone())));
        Some((page.items, tally))
    }

    pub(super) async fn with_caveats(
        &self,
        mut receipt: Receipt,
        order: &Order,
        action: Action,
        tally: &Tally,
    ) -> Receipt {
        if let Some(unseen) = receipt.values_unseen.filter(|&unseen| unseen > 0) {
            if let [selector] = &order.selectors[..] {
                let near_matches = self.near(selector).await.map(|(people, _)| people);
                let Unseen { warning, near_matches } = Unseen::new(selector, tally, near_matches);
                receipt.near_matches = near_matches;
                receipt.warnings.push(warning);
            } else {
                let seen = tally.seen().unwrap_or_default();
                let strangers = order.selectors.iter().filter(|one| !seen.contains(&digest_of(&one.value)));
                let examples = Vec::from_iter(strangers.take(SHOWN).map(|one| quoted(&one.value))).join(", ");
                let (nobody, all) = (nobody(tally), order.selectors.len());
                let such_as = if unseen > SHOWN { ", such as" } else { ":" };
                receipt
                    .warnings
                    .push(format!("{nobody} has seen {unseen} of the {all} values lately{such_as} {examples}"));
            }
        }
        receipt.warnings.extend(self.caveats(order.first(), action, tally));
        receipt
    }

    /// Of the keys without an id that a selector for a key could mean.
    pub(super) fn thumbprints(&self, Selector { issuer, claim, .. }: &Selector) -> Vec<String> {
        self.keys.thumbprints(|other| *claim == Claim::SigningKey && [ANY_ISSUER, other].contains(&&**issuer))
    }

    fn caveats(&self, selector: &Selector, action: Action, tally: &Tally) -> Vec<String> {
        let (claim, thumbprints, mut caveats) = (&selector.claim, self.thumbprints(selector), Vec::new());
        if !thumbprints.is_empty() && !thumbprints.contains(&selector.value) {
            caveats.push(format!(
                "a key that is published without a kid can sign under any; revoke it by its thumbprint: {}",
                thumbprints.join(", ")
            ));
        }
        if tally.is_complete() && *claim != Claim::All && tally.sum(|answer| answer.claim_seen.into()) == 0 {
            caveats
                .push(format!("no token seen so far has had {claim}, so this may match nobody; check issuers.claims"));
        }
        let can_refresh = action == Action::Cut && !claim.is_disposable() && *claim != Claim::SigningKey;
        if can_refresh && tally.sum(|answer| answer.hits.without_auth_time) > 0 {
            let caveat =
                "the tokens hit have no auth_time, so a refreshed token is admitted again; use --block to keep it out";
            caveats.push(caveat.into());
        }
        let may_be_undated =
            self.issuers().about(selector).any(Issuer::is_undated) || tally.sum(|one| one.hits.undated) > 0;
        if let (true, streams @ 1..) = (can_refresh, tally.sum(|answer| answer.hits.without_fingerprint)) {
            caveats.push(format!(
                "the credential of {streams} of the streams cannot be told from a new one, so it is admitted again; \
                 use --block, or give the issuer a cookie or a header to remember it by"
            ));
        } else if can_refresh && may_be_undated {
            caveats.push(
                "a cookie, key or certificate that a running replica has admitted stays out, but one that streamcut has \
                 never seen, even a renewed cookie, passes for a new sign-in; \
                 use --block to keep that out too, or end it at its issuer"
                    .into(),
            );
        }
        caveats
    }
}
