//! Feeds the reader of key sets with real keys that have been damaged.

use proptest::prelude::*;
use serde_json::json;
use streamcut_eval::provider::Key;

use super::{Jws, KeySet};
use crate::revocation::arbitrary::{damaged, fuzz};

#[test]
fn a_damaged_key_set_never_verifies_a_strangers_token() {
    for algorithm in ["RS256", "ES256", "ES512", "EdDSA"] {
        let [ours, other, strangers] = [(); 3].map(|()| Key::generate(algorithm));
        let [genuine, forged] = [&ours, &strangers].map(|key| key.sign(json!({"kid": ours.kid}), &json!({})));
        fuzz(200, damaged(json!({"keys": [other.jwk(), ours.jwk()]})), |document| {
            let Ok(keys) = KeySet::parse(&document) else { return Ok(false) };
            prop_assert!(keys.thumbprints().iter().all(|thumbprint| thumbprint.len() == 43));
            prop_assert!(keys.verify(&Jws::parse(&forged).unwrap()).is_err());
            Ok(keys.verify(&Jws::parse(&genuine).unwrap()).is_ok())
        });
    }
}
