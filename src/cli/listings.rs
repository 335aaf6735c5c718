//! The commands that list streams and revocations.

use serde_json::Value;

use super::Outcome;
use super::api::Api;
use super::arguments::List;
use super::output::{complain, items, joined, say, say_json, table, text};

async fn list(path: &str, arguments: List, nothing: &str, show: impl Fn(&[Value])) -> Outcome {
    let List { search, limit, mut next, whom, connection } = arguments;
    let mut query: Vec<_> = whom.plain().collect();
    query.extend(whom.claim.map(|(name, value)| ("claim", format!("{name}={value}"))));
    query.extend(whom.all.then(|| ("all", "true".to_owned())));
    query
        .extend(limit.map(|limit| ("limit", limit.to_string())).into_iter().chain(search.map(|text| ("search", text))));
    let api = Api::new(&connection)?;
    // A search gives empty pages until it has come to something.
    let page = loop {
        let page = api.get(path, &[query.clone(), Vec::from_iter(next.map(|next| ("next", next)))].concat()).await?;
        next = page["next"].as_str().map(str::to_owned);
        if next.is_none() || items(&page["items"]).next().is_some() {
            break page;
        }
    };
    match page["items"].as_array().filter(|items| !items.is_empty()) {
        _ if connection.json => say_json(&page),
        Some(items) => show(items),
        // Those who did not answer may have some.
        None if page["complete"] == false => {}
        None => say(nothing),
    }
    if !connection.json {
        next.iter().for_each(|next| say(format!("There are more: add --next {next}")));
        items(&page["warnings"]).for_each(|warning| complain("warning", &text(warning)));
    }
    match joined(&page["replicas_unconfirmed"]) {
        Some(names) => Err(format!("the list is incomplete: {names} did not answer").into()),
        None if page["complete"] == false => {
            Err("the list may be incomplete: this replica is out of touch with the store".to_owned().into())
        }
        None => Ok(()),
    }
}

fn who(caller: &Value) -> String {
    let names = [&caller["claims"]["email"][0], &caller["username"], &caller["name"]];
    text(names.into_iter().find(|name| name.is_string()).unwrap_or(&Value::Null))
}

pub async fn streams(arguments: List) -> Outcome {
    // A stream's other credentials each get a row beneath it.
    let rows = |stream: &Value| {
        let row = |one: &Value| {
            let [sub, sid, issuer, host, path, opened, replica] =
                ["sub", "sid", "issuer", "host", "path", "opened_at", "replica"].map(|field| text(&one[field]));
            [sub, sid, issuer, host, path, opened, replica, who(one)]
        };
        let other = |one| {
            let [sub, sid, issuer, .., who] = row(one);
            [format!("  and {sub}"), sid, issuer, String::new(), String::new(), String::new(), String::new(), who]
        };
        [row(stream)].into_iter().chain(items(&stream["also"]).map(other)).collect::<Vec<_>>()
    };
    let show = |streams: &[Value]| {
        table(["SUB", "SID", "ISSUER", "HOST", "PATH", "OPENED", "REPLICA", "WHO"], streams.iter().flat_map(rows))
    };
    let nothing = if arguments.search.is_some() { "No open stream matches." } else { "No stream is open." };
    list("/v1/streams", arguments, nothing, show).await
}

pub async fn revocations(arguments: List) -> Outcome {
    let rows = |record: &Value| {
        let row = |rule: &Value| {
            let [claim, value, issuer, who] = ["claim", "value", "issuer", "who"].map(|field| text(&record[field]));
            let [name, at, ends, by, reason, id] =
                ["rule", "at", "ends", "by", "reason", "id"].map(|field| text(&rule[field]));
            [claim, value, issuer, name, at, ends, by, reason, id, who]
        };
        items(&record["rules"]).map(row).collect::<Vec<_>>()
    };
    let show = |records: &[Value]| {
        let titles = ["CLAIM", "VALUE", "ISSUER", "RULE", "AT", "ENDS", "BY", "REASON", "ID", "WHO"];
        table(titles, records.iter().flat_map(rows))
    };
    let nothing =
        if arguments.search.is_some() { "No revocation in force matches." } else { "No revocation is in force." };
    list("/v1/revocations", arguments, nothing, show).await
}
