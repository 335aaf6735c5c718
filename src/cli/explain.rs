//! The command that says why a credential is refused.

use serde_json::{Value, json};

use super::api::{Api, sample_from_stdin};
use super::arguments::Connection;
use super::output::{complain, items, say, say_json, text};
use super::{Failure, Outcome};

pub async fn run(connection: Connection) -> Outcome {
    let api = Api::new(&connection)?;
    let sample = sample_from_stdin(false)?;
    let answer = api.post("/v1/explain", &json!(sample)).await?;
    let is_admitted = answer["admitted"] == true;
    if connection.json {
        say_json(&answer);
        return Failure::unless(is_admitted);
    }
    say(if is_admitted {
        "Admitted.".to_owned()
    } else {
        format!("Refused, {}: {}.", text(&answer["cause"]), text(&answer["detail"]))
    });
    let field = |name: &str, value: String| say(format!("  {name:<12} {value}"));
    if let rule @ Value::Object(_) = &answer["rule"] {
        field("rule", format!("{}, at {}", text(&rule["rule"]), text(&rule["at"])));
        field("id", text(&rule["id"]));
        field("by", text(&rule["by"]));
        field("reason", text(&rule["reason"]));
        if rule["rule"] == "block" {
            field("block ends", rule["ends"].as_str().unwrap_or("when it is lifted").into());
        }
        field("kept until", answer["record"]["kept_until"].as_str().unwrap_or("the block is lifted").into());
    }
    for token in [&answer["token"]].into_iter().chain(items(&answer["also"])).filter(|token| token.is_object()) {
        ["issuer", "issued_at", "signed_in_at", "expires_at"]
            .into_iter()
            .for_each(|name| field(name, text(&token[name])));
        ["name", "username"]
            .into_iter()
            .filter(|name| token[name].is_string())
            .for_each(|name| field(name, text(&token[name])));
        for (name, values) in token["claims"].as_object().into_iter().flatten() {
            field(name, values.as_array().into_iter().flatten().map(text).collect::<Vec<_>>().join(", "));
        }
    }
    if is_admitted && sample.certificate.is_some() {
        complain("warning", "that holds only if Envoy trusts the certificate, which is not tried here");
    }
    if answer["enforced"] == false {
        complain("warning", "streams.enforce is false, so every request passes");
    }
    Failure::unless(is_admitted)
}
