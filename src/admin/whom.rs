//! Whom an operator means.

use crate::identity::{Issuers, Scope};
use crate::revocation::{Claim, Selector};
use crate::text::quoted;

pub const SELECTORS: &str = "sub, sid, jti, email, kid, claim or all";
/// Of one list.
pub const MAX_VALUES: usize = 200_000;
pub const MAX_LIST_BYTES: usize = 16 << 20;

/// The selector fields that a request gave.
#[derive(Default)]
pub struct Whom(Vec<(Claim, String)>);

impl Whom {
    /// From `sub`, `sid`, `jti`, `email` and `kid`.
    pub fn of_plain(values: [&Option<String>; 5]) -> Self {
        let claims = [Claim::Subject, Claim::Session, Claim::Token, Claim::Email, Claim::SigningKey];
        Self(claims.into_iter().zip(values).filter_map(|(claim, value)| Some((claim, value.clone()?))).collect())
    }

    pub fn add(&mut self, claim: Claim, value: Option<&str>) {
        self.0.extend(value.map(|value| (claim, value.to_owned())));
    }

    /// `None` if there was no selector.
    pub fn resolve(&self, scope: &Scope, issuers: &Issuers) -> Result<Option<Selector>, String> {
        match &self.0[..] {
            [] => Ok(None),
            [(claim, value)] => {
                require_mapped(claim, scope, issuers).and_then(|()| selector(claim, value, scope)).map(Some)
            }
            [(one, _), (other, _), ..] => {
                Err(format!("both {one} and {other} were given; give one selector at a time"))
            }
        }
    }
}

/// Each once, however often the list has it.
pub fn each(claim: &str, values: Vec<String>, scope: &Scope, issuers: &Issuers) -> Result<Vec<Selector>, String> {
    let claim = Claim::try_from(claim.to_owned()).unwrap_or_else(|_| Claim::named(claim));
    if matches!(claim, Claim::All | Claim::SigningKey) {
        return Err(format!("{claim} takes no list; give sub, sid, jti, email or the name of a claim"));
    }
    if !(1..=MAX_VALUES).contains(&values.len()) {
        return Err(format!("there are {} values; give from 1 to {MAX_VALUES}", values.len()));
    }
    require_mapped(&claim, scope, issuers)?;
    let one = |(at, value): (usize, String)| {
        selector(&claim, &value, scope).map_err(|problem| format!("values[{at}]: {problem}"))
    };
    let mut selectors = values.into_iter().enumerate().map(one).collect::<Result<Vec<_>, _>>()?;
    selectors.sort_unstable();
    selectors.dedup();
    Ok(selectors)
}

fn require_mapped(claim: &Claim, scope: &Scope, issuers: &Issuers) -> Result<(), String> {
    let (Claim::Other(name), false) = (claim, scope.maps(claim)) else { return Ok(()) };
    let elsewhere = if issuers.iter().any(|issuer| issuer.maps(claim)) { " for this issuer" } else { "" };
    Err(format!("the claim {} is not configured{elsewhere}; add it under issuers.claims", quoted(name)))
}

fn selector(claim: &Claim, value: &str, scope: &Scope) -> Result<Selector, String> {
    if value.trim().is_empty() && *claim != Claim::All {
        return Err(format!("the {claim} is empty; give the value to match"));
    }
    Selector::new(scope.issuer, claim.clone(), &scope.normalise(claim, value))
}
