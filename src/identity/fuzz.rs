//! Feeds admission with requests that carry real signed tokens, in every place and among noise.

use proptest::prelude::*;
use proptest::sample::{Index, select};
use serde_json::{Value, json};
use streamcut_eval::provider::{Key, base64url, merged};

use super::{Identity, Request, Sample, Verdict};
use crate::keys::Keys;
use crate::revocation::Claim;
use crate::revocation::arbitrary::fuzz;
use crate::telemetry::Metrics;
use crate::time::Timestamp;

type Header = (&'static str, Vec<u8>);

struct Rig {
    identity: Identity,
    key: Key,
    _folder: tempfile::TempDir,
}

impl Rig {
    fn new() -> Self {
        let (key, folder) = (Key::generate("ES256"), tempfile::tempdir().unwrap());
        let keys_file = folder.path().join("keys.json");
        std::fs::write(&keys_file, json!({"keys": [key.jwk()]}).to_string()).unwrap();
        let text = format!(
            "streams.token_from = ['authorization', 'header:x-token', 'cookie:t', 'query:t', 'websocket-protocol:t.']
            routes = [{{ prefix = '/public/', token = 'ignored' }}]
            issuers = [{{ issuer = 'https://idp', audiences = ['a'], jwks_file = {keys_file:?}, claims = {{ team = 'org.team' }} }}]"
        );
        let (config, keys) =
            (crate::config::Config::parse(&text, std::iter::empty()).unwrap(), Keys::new(Metrics::new().into()));
        let identity = Identity::detached(config.identity, &keys);
        tokio::runtime::Builder::new_current_thread().enable_time().build().unwrap().block_on(keys.refresh_due());
        Self { identity, key, _folder: folder }
    }

    fn token(&self, changes: Value) -> String {
        let usual = json!({"iss": "https://idp", "aud": "a", "sub": "alice", "iat": 1000, "exp": 2000});
        self.key.sign(json!({}), &merged(usual, changes))
    }

    /// Whom the request is guarded as, or else why it is not.
    fn judge(&self, headers: &[Header]) -> Result<String, &'static str> {
        let request = Request {
            headers: headers.iter().map(|(name, value)| (*name, &value[..])).collect(),
            ..Request::default()
        };
        let runtime = tokio::runtime::Builder::new_current_thread().enable_time().build().unwrap();
        match runtime.block_on(self.identity.identify(&request, Timestamp::from_seconds(1500.0))) {
            Ok(Verdict::Guard(found)) => Ok(found[0].principal.value(&Claim::Subject).unwrap_or_default().to_owned()),
            Ok(Verdict::Pass(why)) => Err(why),
            Ok(Verdict::Preflight) => Err("preflight"),
            Err(error) => Err(error.cause()),
        }
    }
}

const PLACES: usize = 8;

fn carrying(place: usize, token: &str) -> Header {
    let (start, end) = token.split_at(token.floor_char_boundary(token.len() / 2));
    let (name, value) = match place {
        0 => ("authorization", format!("Bearer {token}")),
        1 => ("x-token", token.to_owned()),
        2 => ("cookie", format!("a=b; t={token}")),
        3 => ("cookie", format!("t.0={start}; t.1={end}")),
        4 => (":path", format!("/feed?a=b&t={token}")),
        5 => (":path", format!("/feed?t=Bearer%20{token}")),
        6 => ("sec-websocket-protocol", format!("chat, t.{token}")),
        _ => ("sec-websocket-protocol", format!("t.{}", base64url(token))),
    };
    (name, value.into())
}

fn noise() -> impl Strategy<Value = Vec<Header>> {
    let words =
        Vec::from_iter(r#"Bearer t= t. ?t= & ; , . .. / % %2e %ff = e30 " é"#.split(' ').chain([" "]).map(Vec::from));
    let value =
        prop::collection::vec(prop_oneof![4 => select(words), 1 => any::<u8>().prop_map(|byte| vec![byte])], 0..8);
    let name = select(vec!["authorization", "x-token", "x_token", "cookie", ":authority", "sec-websocket-protocol"]);
    prop::collection::vec((name, value.prop_map(|pieces| pieces.concat())), 0..3)
}

#[test]
fn token_extraction_finds_the_token_in_any_place_or_refuses() {
    let rig = Rig::new();
    let token = rig.token(json!({}));
    (0..PLACES).for_each(|place| assert_eq!(rig.judge(&[carrying(place, &token)]).as_deref(), Ok("alice"), "{place}"));
    fuzz(1000, (0..PLACES, noise(), any::<Index>()), |(place, mut headers, at)| {
        headers.insert(at.index(headers.len() + 1), carrying(place, &token));
        let verdict = rig.judge(&headers);
        prop_assert!(
            matches!(verdict.as_deref(), Ok("alice") | Err(&"two_tokens" | &"malformed_token")),
            "{verdict:?}"
        );
        Ok(verdict.is_ok())
    });
}

#[test]
fn a_second_users_token_never_hides_behind_the_first() {
    let rig = Rig::new();
    let (alices, bobs) = (rig.token(json!({})), rig.token(json!({"sub": "bob"})));
    fuzz(500, (0..PLACES, prop::option::of(0..PLACES), noise()), |(first, second, noise)| {
        let both = [carrying(first, &alices)].into_iter().chain(second.map(|place| carrying(place, &bobs)));
        let headers = Vec::from_iter(both.chain(noise));
        // A request has only one path.
        let has_two = second.is_some() && headers.iter().filter(|(name, _)| *name == ":path").count() < 2;
        let verdict = rig.judge(&headers);
        prop_assert!(!has_two || verdict.is_err(), "{verdict:?}");
        Ok(verdict.is_ok())
    });
}

#[test]
fn a_token_with_one_character_changed_is_nobody_elses() {
    let rig = Rig::new();
    let token = rig.token(json!({}));
    fuzz(500, (0..PLACES, any::<Index>(), "[A-Za-z0-9_.=-]"), |(place, at, character)| {
        let (at, mut changed) = (at.index(token.len()), token.clone());
        changed.replace_range(at..=at, &character);
        let verdict = rig.judge(&[carrying(place, &changed)]);
        prop_assert!(
            verdict.is_err() || verdict.as_deref() == Ok("alice") && at > token.rfind('.').unwrap() || changed == token
        );
        Ok(verdict == Err("bad_signature"))
    });
}

#[test]
fn signed_claims_of_any_shape_name_only_their_own_subject() {
    let rig = Rig::new();
    let odd = json!([null, true, "", "bob", "1400", -1, 1400, 1e308, u64::MAX, "é".repeat(600), [], ["bob", 7], {"team": {"x": 1}}]);
    let names =
        select(Vec::from_iter("iss aud sub sid jti email iat nbf exp auth_time events org name upn".split(' ')));
    fuzz(500, prop::collection::vec((names, select(odd.as_array().unwrap().clone())), 0..4), |changes| {
        let changes = Value::from_iter(changes);
        let verdict = rig.judge(&[carrying(0, &rig.token(changes.clone()))]);
        let is_stated = |sub: &String| {
            sub.parse::<f64>().is_ok() || changes.get("sub").unwrap_or(&json!("alice")).to_string().contains(sub)
        };
        prop_assert!(verdict.iter().all(is_stated), "{verdict:?}");
        prop_assert!(verdict.is_err() || changes.get("iss").is_none() && changes.get("aud").is_none());
        Ok(verdict.is_ok())
    });
}

#[test]
fn a_path_is_public_only_if_it_stays_under_the_public_prefix() {
    let rig = Rig::new();
    let pieces = select(vec!["a", "/", "..", "%2e%2e", "/../", "%2f", "\\", ";", "%", "%25", "?", "é"]);
    fuzz(1000, prop::collection::vec(pieces, 0..6), |pieces| {
        let path = format!("/public/{}", pieces.concat());
        let is_public = rig.judge(&[(":path", path.clone().into())]) == Err("public");
        let resolved = url::Url::parse(&format!("http://host{path}")).unwrap();
        prop_assert!(!is_public || resolved.path().starts_with("/public/"), "{path} is {resolved}");
        Ok(is_public)
    });
}

#[test]
fn what_an_operator_pastes_keeps_its_token() {
    let token = Rig::new().token(json!({}));
    let pieces = select(vec![
        " ",
        "\r\n",
        "\u{feff}",
        "Bearer ",
        "Cookie: t=",
        "Authorization: ",
        "; ",
        "{",
        "-----BEGIN CERTIFICATE-----",
    ]);
    fuzz(1000, prop::collection::vec(pieces, 0..4), |before| {
        let sample = Sample::parse(&format!("{}{token}\r\n", before.concat()));
        prop_assert!(sample.iter().all(|sample| json!(sample).to_string().contains(&token)));
        Ok(sample.is_ok())
    });
}
