//! The commands that end in a receipt.

use std::io::IsTerminal;

use serde_json::{Value, json};

use super::api::Api;
use super::arguments::{Connection, Revoke, Unblock, Whom, Withdraw};
use super::output::{complain, count, items, joined, say, say_json, text};
use super::{Failure, Outcome, values};

/// Above this many streams, `revoke` asks first.
const MANY_STREAMS: u64 = 100;

impl Whom {
    pub(super) fn plain(&self) -> impl Iterator<Item = (&'static str, String)> {
        let fields = [
            ("sub", &self.sub),
            ("sid", &self.sid),
            ("jti", &self.jti),
            ("email", &self.email),
            ("kid", &self.kid),
            ("issuer", &self.issuer),
        ];
        fields.into_iter().filter_map(|(name, value)| Some((name, value.clone()?)))
    }

    fn body(&self, reason: Option<&String>) -> Result<Value, Failure> {
        if !self.all && self.claim.is_none() && self.plain().all(|(name, _)| name == "issuer") {
            return Err(Failure::usage(
                "nobody was named; give one of --sub, --sid, --jti, --email, --kid, --claim or --all",
            ));
        }
        let mut body: Value = self.plain().collect();
        body["claim"] = self.claim.as_ref().map(|(name, value)| json!({"name": name, "value": value})).into();
        (body["all"], body["reason"]) = (self.all.into(), json!(reason));
        Ok(body)
    }
}

pub async fn revoke(Revoke { each, reason, block, duration, dry_run, yes, whom, connection }: Revoke) -> Outcome {
    let (path, mut body) = match &each[..] {
        [claim, file] => {
            let values = values::read(file.as_ref(), claim).map_err(Failure::usage)?;
            ("/v1/revocations/each", json!({"claim": claim, "values": values, "issuer": whom.issuer, "reason": reason}))
        }
        _ => ("/v1/revocations", whom.body(reason.as_ref())?),
    };
    (body["block"], body["for"]) = (block.into(), duration.into());
    let api = Api::new(&connection)?;
    if dry_run || !yes {
        let mut trial = body.clone();
        trial["dry_run"] = true.into();
        // A replica that is down must not hold up the cut on all the others.
        trial["wait"] = (!dry_run).then_some("1s").into();
        let counted = api.post(path, &trial).await?;
        if dry_run {
            return show_receipt(&counted, &connection);
        }
        if counted["replicas_confirmed"] == 0 && counted["streams_unjudged"].as_u64().unwrap_or(0) == 0 {
            confirm("no replica has said how many streams this cuts")?;
        } else if whom.all || whom.kid.is_some() || counted["streams_cut"].as_u64() > Some(MANY_STREAMS) {
            let scope = if whom.all {
                ", and signs everybody out"
            } else if whom.kid.is_some() {
                ", and refuses that key's tokens until it is unblocked"
            } else {
                ""
            };
            confirm(&format!("this cuts {}{scope}", count(&counted["streams_cut"], "stream")))?;
        }
    }
    show_receipt(&api.post(path, &body).await?, &connection)
}

fn confirm(effect: &str) -> Outcome {
    if !std::io::stdin().is_terminal() {
        return Err(Failure::usage(format!("{effect}; add --yes to go ahead")));
    }
    complain("warning", &format!("{effect}. Type yes to go ahead."));
    let answer = std::io::stdin().lines().next().and_then(Result::ok).unwrap_or_default();
    if matches!(&*answer.trim().to_lowercase(), "y" | "yes") {
        Ok(())
    } else {
        Err("nothing was revoked".to_owned().into())
    }
}

pub async fn unblock(Unblock { reason, whom, connection }: Unblock) -> Outcome {
    let body = whom.body(reason.as_ref())?;
    show_receipt(&Api::new(&connection)?.post("/v1/unblock", &body).await?, &connection)
}

pub async fn withdraw(Withdraw { id, reason, connection }: Withdraw) -> Outcome {
    let path = format!("{}/withdraw", path_of(&id));
    show_receipt(&Api::new(&connection)?.post(&path, &json!({"reason": reason})).await?, &connection)
}

pub async fn receipt(id: &str, connection: Connection) -> Outcome {
    show_receipt(&Api::new(&connection)?.get(&path_of(id), &[]).await?, &connection)
}

fn path_of(id: &str) -> String {
    format!("/v1/revocations/{}", percent_encoding::utf8_percent_encode(id, percent_encoding::NON_ALPHANUMERIC))
}

fn show_receipt(receipt: &Value, connection: &Connection) -> Outcome {
    let is_complete = receipt["complete"] == true;
    if connection.json {
        say_json(receipt);
        return Failure::unless(is_complete);
    }
    let is_dry_run = receipt["id"].is_null();
    let headline = match () {
        () if is_dry_run => "Dry run, nothing stored",
        () if receipt["stored"] != true => "NOT STORED",
        () if is_complete => "Complete",
        () => "INCOMPLETE",
    };
    let verb = if is_dry_run || receipt["enforced"] != true { "would be cut" } else { "cut" };
    let streams = count(&receipt["streams_cut"], "stream");
    let effect = match (receipt["withdraws"].as_str(), receipt["values"].as_u64()) {
        (Some(id), _) => format!("withdrawal of {id}"),
        (_, Some(values @ 2..)) => format!("{values} values, {streams} {verb}"),
        _ => format!("{streams} {verb}"),
    };
    let (replicas, elapsed) = (count(&receipt["replicas_confirmed"], "replica"), receipt["elapsed_ms"].as_f64());
    say(format!("{headline}: {effect}, confirmed by {replicas} in {:.1} ms.", elapsed.unwrap_or_default()));
    joined(&receipt["replicas_unconfirmed"]).iter().for_each(|names| say(format!("Not confirmed by: {names}")));
    match (receipt["values_unseen"].as_u64(), receipt["values"].as_u64()) {
        (Some(1), Some(1)) => {
            say("NOT SEEN: this value has not been seen lately. If it is wrong, the person's streams run on.")
        }
        (Some(unseen @ 1..), _) => say(format!("NOT SEEN: {unseen} of the values have not been seen lately.")),
        _ => {}
    }
    if !is_dry_run {
        say(format!(
            "{}: streamcut receipt {}",
            if is_complete { "Receipt" } else { "Ask again with" },
            text(&receipt["id"])
        ));
    }
    items(&receipt["warnings"]).for_each(|warning| complain("warning", &text(warning)));
    receipt["error"].as_str().map_or(Failure::unless(is_complete), |problem| Err(problem.to_owned().into()))
}
