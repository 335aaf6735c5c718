//! Feeds the parsers of events with what is nearly one. None may panic, or name anyone whom its input does not.

use proptest::prelude::*;
use proptest::sample::select;
use serde_json::{Value, json};
use streamcut_eval::provider::merged;

use super::{Transmitters, published, set};
use crate::config::Config;
use crate::keys::{Claims, Keys};
use crate::revocation::arbitrary::seeded;
use crate::revocation::{Claim, Selector};
use crate::telemetry::Metrics;
use crate::time::Timestamp;

const CONFIGURATION: &str = "
    issuers = [{ issuer = 'https://idp', audiences = ['a'], claims = { tenant = 'tid', device = 'did' } }]
    transmitters = [{ issuer = 'https://idp', audiences = ['a'] }]
    [[webhooks]]
    name = 'hr'
    authorization = 'the-secret-of-the-hr-system'
    id = '/id'
    time = '/event_timestamp'
    rules = [
        { when = { '/type' = 'off' }, subject = '/user', action = 'block' },
        { when = { '/type' = 'on' }, email = '/subject/id', action = 'lift' },
    ]";
const NAMES: &str = "format subject_type iss sub sid jti id email identifiers user session device tenant group subject \
    principal event_timestamp reason_admin en current_level issuer event_id reason";
const WORDS: &str =
    "complex opaque iss_sub iss-sub email aliases jwt_id id_token_claims did https://idp https://other ALL high * USER";

fn configuration() -> (Config, Keys) {
    (Config::parse(CONFIGURATION, std::iter::empty()).unwrap(), Keys::new(Metrics::new().into()))
}

fn word(words: &'static str) -> impl Strategy<Value = &'static str> + Clone {
    select(words.split_whitespace().collect::<Vec<_>>())
}

fn object(field: impl Strategy<Value = Value>) -> impl Strategy<Value = Value> {
    prop::collection::vec((word(NAMES), field), 0..6).prop_map(Value::from_iter)
}

fn json() -> impl Strategy<Value = Value> {
    let odd = select(vec![
        json!(null),
        json!(true),
        json!(""),
        json!(-1),
        json!(1e308),
        json!(u64::MAX),
        json!("é".repeat(600)),
    ]);
    let identifier = (word(WORDS), word(NAMES), word(WORDS))
        .prop_map(|(format, name, value)| json!({"format": format, "id": value, name: value}));
    let leaf = prop_oneof![word(WORDS).prop_map(Value::from), odd, identifier];
    leaf.prop_recursive(
        4,
        40,
        6,
        |inner| prop_oneof![3 => object(inner.clone()), 1 => prop::collection::vec(inner, 0..4).prop_map(Value::from)],
    )
}

fn is_named_in(selector: &Selector, input: &Value) -> bool {
    let is_number = selector.value.parse::<f64>().is_ok();
    !selector.value.is_empty()
        && selector.claim != Claim::All
        && (is_number || input.to_string().to_lowercase().contains(&selector.value.to_lowercase()))
}

proptest! {
    #![proptest_config(seeded(3000))]

    #[test]
    fn events_and_subjects(event in word("session-revoked account-disabled risk-level-change token-revoked"), subject in json(), payload in object(json())) {
        let (config, keys) = configuration();
        let transmitter = Transmitters::new(&config.transmitters, config.identity.issuers, &keys).all.remove(0);
        let input = json!({"sub_id": subject, "events": {format!("https://schemas.openid.net/secevent/caep/event-type/{event}"): payload}});
        let issued_at = Timestamp::from_millis(5000);
        for demand in set::demands(&transmitter, &Claims(input.as_object().unwrap().clone()), issued_at).unwrap_or_default() {
            prop_assert!(demand.at <= issued_at);
            for target in demand.subject.targets(&transmitter.realms().next().unwrap(), demand.order.reach).unwrap_or_default() {
                prop_assert!(is_named_in(&target.selector, &input) && target.selector.issuer == "https://idp");
                let is_narrower = ["user", "session", "device"].iter().any(|member| subject[member].is_object());
                prop_assert!(!(is_narrower && target.selector.claim == Claim::named("tenant")));
            }
        }
    }

    #[test]
    fn published_messages(mut message in object(json()), cut in 0..400_usize) {
        message["event_type"] = "risk_deny".into();
        let (text, issuers) = (message.to_string(), configuration().0.identity.issuers);
        prop_assert!(cut >= text.len() || published::parse(&text.as_bytes()[..cut], &issuers, Timestamp::MAX).is_err());
        if let Ok(Some(published)) = published::parse(text.as_bytes(), &issuers, Timestamp::MAX) {
            prop_assert!(published.revocations.iter().all(|revocation| is_named_in(&revocation.selector, &message)));
        }
    }

    #[test]
    fn webhook_bodies(events in prop::collection::vec((word("off on other"), object(json())), 0..4)) {
        let event = |(kind, fields)| merged(fields, json!({"type": kind}));
        let body = Value::from_iter(events.into_iter().map(event));
        let (webhook, now) = (configuration().0.webhooks.remove(0), Timestamp::from_millis(1 << 40));
        let readings = webhook.read_body(body.to_string().as_bytes(), now).unwrap();
        prop_assert_eq!(readings.len(), body.as_array().unwrap().len());
        for (reading, event) in readings.iter().zip(body.as_array().unwrap()) {
            prop_assert!(reading.at <= now + std::time::Duration::from_secs(5));
            prop_assert_eq!(reading.action.is_none(), event["type"] == "other");
            prop_assert!(reading.targets.iter().all(|(selector, _)| is_named_in(selector, event)));
        }
    }
}
