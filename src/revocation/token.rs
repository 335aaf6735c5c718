//! What is kept of a verified token: enough to match it, and nothing that could be replayed.

use std::collections::BTreeMap;
use std::sync::Arc;

use super::Claim;
use crate::time::Timestamp;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Token {
    pub issuer: Arc<str>,
    /// In whole seconds, as is `signed_in_at`.
    pub issued_at: Timestamp,
    pub signed_in_at: Option<Timestamp>,
    pub expires_at: Timestamp,
    /// Normalised, and never empty. A list gives one pair for each item.
    pub values: Box<[(Claim, Box<str>)]>,
}

impl Token {
    pub fn value(&self, wanted: &Claim) -> Option<&str> {
        self.values.iter().find(|(claim, _)| claim == wanted).map(|(_, value)| &**value)
    }

    /// For people to read.
    pub fn claims(&self) -> BTreeMap<String, Vec<String>> {
        let mut claims = BTreeMap::<_, Vec<_>>::new();
        for (claim, value) in &self.values {
            let name = if let Claim::Other(name) = claim { name.to_string() } else { claim.to_string() };
            claims.entry(name).or_default().push(value.to_string());
        }
        claims
    }

    /// Every claim and value under which a record could concern this token.
    pub fn selectable_by(&self) -> impl Iterator<Item = (&Claim, &str)> {
        self.values.iter().map(|(claim, value)| (claim, &**value)).chain([(&Claim::All, "")])
    }
}
