//! Who a verified credential says is calling.

use std::collections::BTreeMap;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::Claim;
use crate::time::Timestamp;

/// For each claim, the credential's fields that may supply it. The first that has a value does.
pub type Mapping = BTreeMap<Claim, Vec<String>>;

/// What is kept of a verified credential, of any kind: enough to match it, and nothing that could be replayed.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Principal {
    pub issuer: Arc<str>,
    /// In whole seconds, as is `signed_in_at`. Without it, the credential dates from when it is seen.
    pub issued_at: Option<Timestamp>,
    pub signed_in_at: Option<Timestamp>,
    pub expires_at: Option<Timestamp>,
    /// Normalised, and never empty. A list gives one pair for each item.
    pub values: Box<[(Claim, Box<str>)]>,
    /// By which `values` were found. A reload may have changed the issuer's since.
    pub mapping: Arc<Mapping>,
    #[serde(default, skip_serializing_if = "Names::is_empty")]
    pub names: Names,
}

/// What people call the user. These are shown and searched, and nothing is revoked by them: users can often change them.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub struct Names {
    pub name: Option<Box<str>>,
    pub username: Option<Box<str>>,
}

impl Names {
    pub fn iter(&self) -> impl Iterator<Item = &str> {
        self.name.as_deref().into_iter().chain(self.username.as_deref())
    }

    fn is_empty(&self) -> bool {
        self.iter().next().is_none()
    }
}

impl Principal {
    pub fn value(&self, wanted: &Claim) -> Option<&str> {
        self.values.iter().find(|(claim, _)| claim == wanted).map(|(_, value)| &**value)
    }

    /// From the credential's own claims, or else from one that is mapped under the same name.
    pub fn names(&self) -> [Option<&str>; 2] {
        let mapped = |wanted: &str| {
            let is_wanted = |claim: &Claim| matches!(claim, Claim::Other(name) if **name == *wanted);
            self.values.iter().find(|(claim, _)| is_wanted(claim)).map(|(_, value)| &**value)
        };
        let Names { name, username } = &self.names;
        [name.as_deref().or_else(|| mapped("name")), username.as_deref().or_else(|| mapped("username"))]
    }

    /// Whether a record for its user could fail to keep it out: it has no date, or may last longer than the record.
    pub fn is_undated(&self) -> bool {
        self.issued_at.is_none() || self.expires_at.is_none()
    }

    /// The value that this one credential has, and that a new sign-in would not.
    pub fn fingerprint(&self) -> Option<(&Claim, &str)> {
        let last = |wanted| self.values.iter().rfind(|(claim, _)| *claim == wanted);
        last(Claim::Token).or_else(|| last(Claim::Session)).map(|(claim, value)| (claim, &**value))
    }

    /// About what it takes in memory.
    pub fn bytes(&self) -> usize {
        let values =
            self.values.iter().map(|(_, value)| size_of::<(Claim, Box<str>)>() + value.len().next_multiple_of(16));
        let names = self.names.iter().map(|name| name.len().next_multiple_of(16));
        size_of::<Self>() + 16 + values.chain(names).sum::<usize>()
    }

    /// For people to read.
    pub fn claims(&self) -> BTreeMap<String, Vec<String>> {
        let mut claims = BTreeMap::<_, Vec<_>>::new();
        for (claim, value) in &self.values {
            let name = if let Claim::Other(name) = claim { name.to_string() } else { claim.to_string() };
            let values = claims.entry(name).or_default();
            // A key's other ids include the one that the token's maker chose.
            if values.is_empty() || *claim != Claim::SigningKey {
                values.push(value.to_string());
            }
        }
        claims
    }

    /// Every claim and value under which a record could concern it.
    pub fn selectable_by(&self) -> impl Iterator<Item = (&Claim, &str)> {
        self.values.iter().map(|(claim, value)| (claim, &**value)).chain([(&Claim::All, "")])
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::revocation::arbitrary;

    proptest! {
        #![proptest_config(arbitrary::seeded(200))]

        #[test]
        fn a_principal_is_the_same_after_travelling_as_json(mut principal in arbitrary::principal()) {
            principal.mapping = Arc::new([(Claim::named("team"), vec!["org.team".to_owned()])].into());
            let json = serde_json::to_string(&principal).unwrap();
            prop_assert_eq!(serde_json::from_str::<Principal>(&json).unwrap(), principal);
        }
    }
}
