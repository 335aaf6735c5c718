//! The OpenAPI document is true of the routes.

use std::collections::BTreeSet;

use crate::prelude::*;

/// Follows references, and joins the parts of an object.
fn resolved(schema: &Value, document: &Value) -> Value {
    match (schema["$ref"].as_str(), schema["allOf"].as_array()) {
        (Some(reference), _) => resolved(document.pointer(&reference[1..]).unwrap(), document),
        (_, Some(parts)) => parts.iter().fold(json!({}), |whole, part| merged(whole, resolved(part, document))),
        _ => schema.clone(),
    }
}

/// Understands as much of JSON Schema as the document uses. A field that it does not name is a fault.
fn conforms(value: &Value, schema: &Value, document: &Value) -> Result<(), String> {
    let schema = &resolved(schema, document);
    if let Some(choices) = schema["oneOf"].as_array() {
        return choices.iter().map(|one| conforms(value, one, document)).reduce(Result::or).unwrap();
    }
    if schema["type"] == "object" && schema.as_object().unwrap().len() == 1 && value.is_object() {
        return Ok(());
    }
    let list = |value: &Value| value.as_array().cloned().unwrap_or(vec![value.clone()]);
    let has_type = |name: &Value| match name.as_str().unwrap() {
        "null" => value.is_null(),
        "boolean" => value.is_boolean(),
        "integer" => value.is_u64(),
        "number" => value.is_number(),
        "string" => value.is_string(),
        "array" => value.is_array(),
        _ => value.is_object(),
    };
    let lacks_field = value.is_object()
        && schema["required"].as_array().into_iter().flatten().any(|name| value.get(name.as_str().unwrap()).is_none());
    if !schema.is_object()
        || lacks_field
        || schema.get("type").is_some_and(|types| !list(types).iter().any(has_type))
        || schema.get("enum").is_some_and(|all| !list(all).contains(value))
    {
        return Err(format!("{value} is not {schema}"));
    }
    let fields = value
        .as_object()
        .into_iter()
        .flatten()
        .map(|(name, field)| (field, schema["properties"].get(name).unwrap_or(&schema["additionalProperties"])));
    fields
        .chain(value.as_array().into_iter().flatten().map(|item| (item, &schema["items"])))
        .try_for_each(|(value, schema)| conforms(value, schema, document))
}

#[tokio::test]
async fn the_openapi_document_matches_the_routes_and_their_answers() {
    let stand = plan().await.with(with_a_reader()).start().await;
    let (replica, _feed) = (stand.replica(), feed_of(&stand, "bob").await);
    let document = replica.get("/v1/openapi.json").await.body;
    let id = replica.revoke(json!({"sub": "alice", "block": true})).await["id"].as_str().unwrap().to_owned();
    let token = |sub| json!({"token": stand.provider.sign_in(sub).token});
    let calls = [
        ("post", "/v1/revocations", json!({"sub": "carol"})),
        ("post", "/v1/revocations", json!({"all": true, "dry_run": true})),
        ("post", "/v1/revocations", json!({})),
        ("get", "/v1/revocations", Value::Null),
        ("get", "/v1/revocations/{id}", Value::Null),
        ("post", "/v1/unblock", json!({"sub": "dave"})),
        ("post", "/v1/canary", json!({"mark": "none"})),
        ("post", "/v1/directories/{name}/confirm", json!({})),
        ("get", "/v1/streams", Value::Null),
        ("post", "/v1/explain", token("alice")),
        ("post", "/v1/explain", token("bob")),
        ("post", "/v1/explain", json!({"token": "rubbish"})),
        ("post", "/v1/revocations", json!({"sub": "bpb@example.com"})),
        ("post", "/v1/revocations/each", json!({"claim": "sub", "values": ["erin", "frank"]})),
        ("post", "/v1/revocations/{id}/withdraw", json!({})),
        ("get", "/v1/people", Value::Null),
        ("get", "/v1/status", Value::Null),
        ("get", "/v1/me", Value::Null),
        ("get", "/v1/openapi.json", Value::Null),
    ];
    for (method, path, body) in &calls {
        for bearer in [ADMIN_TOKEN, READER, "wrong"] {
            let request =
                http().request(method.to_uppercase().parse().unwrap(), replica.admin.url(&path.replace("{id}", &id)));
            let answer = Answer::to(request.bearer_auth(bearer).json(body)).await;
            let schema = &document["paths"][path][method]["responses"][answer.status.to_string()]["content"]["application/json"]
                ["schema"];
            assert!(schema.is_object(), "{method} {path} may answer {}", answer.status);
            conforms(&answer.body, schema, &document).unwrap();
        }
    }
    let documented = document["paths"].as_object().unwrap().keys().map(String::as_str);
    assert_eq!(BTreeSet::from_iter(calls.iter().map(|(_, path, _)| *path)), documented.collect());
}
