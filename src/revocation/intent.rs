//! Turns what a source asks for into a record: which rule, from when, and kept for how long.

use std::time::Duration;

use super::{Claim, Entry, Record, Revocation, Rule, Selector, Source};
use crate::text::clip;
use crate::time::Timestamp;

pub const MAX_REASON_BYTES: usize = 512;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Action {
    Cut,
    /// Cut only what was issued so far, even of a session: the client is to fetch a fresh token.
    Refresh,
    /// The half of a session's sign-out that reaches the user's tokens that name no session.
    CutSessionless,
    Block {
        duration: Option<Duration>,
    },
    Lift,
}

/// How long an issuer's credentials can matter.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Lifetimes {
    pub token: Duration,
    pub session: Duration,
    /// Of one that states no expiry.
    pub credential: Duration,
    pub clock_skew: Duration,
}

impl Lifetimes {
    pub fn longest(self, other: Self) -> Self {
        Self {
            token: self.token.max(other.token),
            session: self.session.max(other.session),
            credential: self.credential.max(other.credential),
            clock_skew: self.clock_skew.max(other.clock_skew),
        }
    }
}

#[derive(Clone, Debug)]
pub struct Intent {
    pub action: Action,
    pub source: Source,
    pub reason: String,
    /// The event's own time, so that a late retry does not end a newer sign-in. For an operator, the present.
    pub at: Timestamp,
}

impl Intent {
    /// Moves an operator's action past the blocks or lifts that it undoes, which a replica with a faster clock may have made.
    pub fn after(mut self, known: &Record) -> Self {
        for entry in known.entries() {
            match (self.action, entry.rule) {
                (Action::Lift, Rule::Block { .. }) => self.at = self.at.max(entry.at + Duration::from_millis(1)),
                (Action::Block { .. } | Action::Cut, Rule::Lift) => self.at = self.at.max(entry.at),
                _ => {}
            }
        }
        self
    }

    pub fn against(&self, selector: Selector, lifetimes: Lifetimes, now: Timestamp) -> Revocation {
        let rules = self.rules(&selector.claim, lifetimes.clock_skew);
        let latest = rules.iter().fold(now, |latest, &(rule, at)| match rule {
            Rule::Block { until: Some(until) } => latest.max(until),
            _ => latest.max(at),
        });
        // What the provider does not know of, it goes on refreshing.
        let refreshing = if self.source.is_operator() { lifetimes.session } else { Duration::ZERO };
        let names_a_credential = self.source.is_operator() && selector.claim.is_disposable();
        let undated = if names_a_credential { lifetimes.credential } else { Duration::ZERO };
        let last_token_dies = latest + undated.max(refreshing + lifetimes.token) + lifetimes.clock_skew * 2;
        let reason = clip(&self.reason, MAX_REASON_BYTES);
        let entry = |(rule, at)| Entry::new(rule, at, self.source.clone(), reason);
        let entries = rules.into_iter().map(entry).collect();
        Revocation { selector, record: Record::new(entries, last_token_dies) }
    }

    fn rules(&self, claim: &Claim, clock_skew: Duration) -> Vec<(Rule, Timestamp)> {
        let at = self.at;
        let by_operator = self.source.is_operator();
        let signed_in_before = (Rule::SignedInBefore, at + clock_skew);
        let block = |duration: Option<Duration>| (Rule::Block { until: duration.map(|duration| at + duration) }, at);
        match self.action {
            Action::Lift => vec![(Rule::Lift, at)],
            Action::Refresh => vec![(Rule::IssuedBefore, at)],
            Action::CutSessionless => vec![(Rule::IssuedBeforeWithoutSession, at)],
            // A thief with the key can write any date.
            Action::Cut if *claim == Claim::SigningKey => vec![block(None)],
            Action::Cut if claim.is_disposable() => vec![(Rule::Whole, at)],
            Action::Cut if by_operator => vec![signed_in_before],
            Action::Cut => vec![(Rule::IssuedBefore, at)],
            // A block is never weaker than a cut.
            Action::Block { duration } if claim.is_disposable() => vec![(Rule::Whole, at), block(duration)],
            // Otherwise the stolen sign-in would be back, with a refreshed token, once the block ends.
            Action::Block { duration } if by_operator && *claim != Claim::SigningKey => {
                vec![signed_in_before, block(duration)]
            }
            Action::Block { duration } => vec![block(duration)],
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::revocation::Principal;
    use crate::revocation::arbitrary::second;

    const LIFETIMES: Lifetimes = Lifetimes {
        token: Duration::from_secs(100),
        session: Duration::from_secs(1000),
        credential: Duration::from_secs(5000),
        clock_skew: Duration::from_secs(5),
    };

    fn intent(action: Action, source: Source, at: u64) -> Intent {
        Intent { action, source, reason: String::new(), at: second(at) }
    }

    fn record(intent: &Intent, claim: Claim) -> Record {
        intent.against(Selector::new("idp", claim, "x").unwrap(), LIFETIMES, second(500)).record
    }

    fn covers(record: &Record, issued: u64, signed_in: Option<u64>) -> bool {
        let principal = Principal {
            issuer: "idp".into(),
            issued_at: Some(second(issued)),
            signed_in_at: signed_in.map(second),
            expires_at: Some(Timestamp::MAX),
            values: [].into(),
            mapping: Default::default(),
            names: Default::default(),
        };
        record.covering(&principal, Timestamp::MAX).is_some()
    }

    fn operator() -> Source {
        Source::Operator("on-call".into())
    }

    #[test]
    fn a_providers_cut_off_is_the_events_time_and_retention_counts_from_arrival() {
        let record = record(&intent(Action::Cut, Source::Transmitter("idp".into()), 400), Claim::Subject);
        assert!(covers(&record, 400, None));
        assert!(!covers(&record, 401, Some(300)));
        assert_eq!(record.expires_at(), Some(second(500 + 100 + 10)));
    }

    #[test]
    fn an_operators_cut_outlasts_refreshing() {
        let record = record(&intent(Action::Cut, operator(), 500), Claim::Subject);
        assert!(covers(&record, 505, None));
        assert!(!covers(&record, 506, None));
        assert!(covers(&record, 900, Some(505)));
        assert!(!covers(&record, 900, Some(506)));
        assert_eq!(record.expires_at(), Some(second(505 + 1000 + 100 + 10)));
    }

    #[test]
    fn a_session_is_cut_for_good_unless_only_fresh_claims_are_asked_for() {
        let idp = || Source::Transmitter("idp".into());
        assert!(covers(&record(&intent(Action::Cut, idp(), 400), Claim::Session), 9000, None));
        assert!(!covers(&record(&intent(Action::Refresh, idp(), 400), Claim::Session), 401, None));
    }

    #[test]
    fn a_key_stays_out_until_a_lift_that_is_stamped_after_its_block() {
        let mut known = record(&intent(Action::Cut, operator(), 600), Claim::SigningKey);
        assert!(covers(&known, 9000, None));
        assert_eq!(known.expires_at(), None);

        let lift_from_a_slow_clock = intent(Action::Lift, operator(), 500).after(&known);
        known.merge(&record(&lift_from_a_slow_clock, Claim::SigningKey));
        assert!(covers(&known, 600, None));
        assert!(!covers(&known, 601, None));
        assert!(known.expires_at() > Some(second(600 + 100 + 10)));

        known.merge(&record(&intent(Action::Cut, operator(), 500).after(&known), Claim::SigningKey));
        assert!(covers(&known, 9000, None));
    }

    #[test]
    fn one_credential_that_an_operator_names_stays_out_for_as_long_as_it_could_last() {
        let record = record(&intent(Action::Cut, operator(), 500), Claim::Token);
        assert_eq!(record.expires_at(), Some(second(500 + 5000 + 10)));
    }

    #[test]
    fn a_timed_block_is_kept_past_its_end() {
        let block = Action::Block { duration: Some(Duration::from_secs(200)) };
        let record = record(&intent(block, operator(), 500), Claim::Subject);
        assert!(covers(&record, 700, Some(700)));
        assert!(!covers(&record, 701, Some(701)));
        assert!(covers(&record, 701, Some(400)), "the stolen sign-in stays out");
        assert_eq!(record.expires_at(), Some(second(700 + 1000 + 100 + 10)));
    }
}
