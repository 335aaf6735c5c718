//! What the repository tells users to copy or to type.

use streamcut_eval::directory::{Directory, Says};
use streamcut_eval::process::tool;

use crate::prelude::*;

fn read(path: &str) -> String {
    std::fs::read_to_string(in_checkout(path)).unwrap()
}

fn code_blocks(page: &str, language: &str) -> Vec<String> {
    let blocks: Vec<_> = read(page)
        .split(&format!("```{language}\n"))
        .skip(1)
        .map(|rest| rest.split("```").next().unwrap().to_owned())
        .collect();
    assert!(!blocks.is_empty(), "{page} has no {language}");
    blocks
}

#[tokio::test]
async fn the_bootstrap_files_and_the_snippets_come_from_one_source() {
    let replica = plan().await.replica("printer", json!({}));
    let print = async |flags: &[&str]| replica.run(&[&["envoy-config"], flags].concat(), "").await.stdout;
    assert_eq!(
        print(&["--bootstrap", "--headers-route"]).await,
        read("envoy-config/by-route.yaml"),
        "run `make envoy-config`"
    );
    for mode in MODES {
        assert_eq!(
            print(&["--bootstrap", "--mode", mode]).await,
            read(&format!("envoy-config/{mode}.yaml")),
            "run `make envoy-config`"
        );
        let (snippets, mut file) = (Bootstrap::parse(&print(&["--mode", mode]).await).0, Bootstrap::shipped(mode));
        let filters = file.manager()["http_filters"].clone();
        let (key, ours) = match mode {
            "handover" => ("http_filters", json!([filters[0], filters[1]])),
            _ => ("http_filter", filters[0].clone()),
        };
        assert_eq!(snippets.as_object().unwrap().keys().collect::<Vec<_>>(), ["cluster", "connection_manager", key]);
        assert_eq!(snippets["cluster"], file.0["static_resources"]["clusters"][0]);
        assert_eq!(snippets[key], ours);
        assert_fields(file.manager(), snippets["connection_manager"].clone());
    }
}

#[tokio::test]
async fn envoy_finds_the_processor_by_name() {
    let plan = plan().await;
    let printed = plan
        .replica("printer", json!({}))
        .run(&["envoy-config", "--bootstrap", "--address", "localhost:9001"], "")
        .await
        .stdout;
    let mut stand = plan.start().await;
    let by_name = printed
        .replace("9001", &stand.replica().processor.number.to_string())
        .replace("name: streamcut", "name: by-name");
    stand.envoy = stand.envoy_for(Bootstrap::parse(&by_name), 0).await;
    assert_eq!(stand.envoy.client().knock("rubbish").await, "401 malformed_token");
}

#[tokio::test]
async fn the_manuals_configurations_load() {
    let replica = plan().await.replica("reader", json!({}));
    replica.process.write("admin.token", streamcut_eval::random_id());
    let firsts = ["README.md", "docs/configuration.md"].map(|page| code_blocks(page, "toml").remove(0));
    // In place of a pod's own files.
    replica.process.write("token", streamcut_eval::random_id());
    replica.process.write("ca.crt", std::fs::read_to_string(&Certificates::new().paths()[0]).unwrap());
    let recipes = ["docs/providers.md", "docs/credentials.md", "docs/off-boarding.md", "docs/goodbyes.md"]
        .map(|page| code_blocks(page, "toml"))
        .concat();
    for configuration in recipes.iter().chain(&firsts) {
        replica
            .process
            .write("streamcut.toml", configuration.replace("/var/run/secrets/kubernetes.io/serviceaccount/", ""));
        let run = replica.run(&["check", "--offline"], "").await;
        assert_eq!(run.status, 0, "{configuration}{run:?}");
    }
}

#[tokio::test]
async fn each_off_boarding_recipe_understands_what_its_provider_says() {
    let cases: Vec<Value> = serde_json::from_str(include_str!("recipe-cases.json")).unwrap();
    let (plan, directory, mut tried) = (plan().await, Directory::start().await, 0);
    for text in code_blocks("docs/providers.md", "toml") {
        let recipe: Value = toml::from_str(&text).unwrap();
        let each = |list: &str, kind: &str| {
            let cases_of = |source: &Value| {
                let own = Vec::from_iter(cases.iter().filter(|case| case[kind] == source["name"]));
                assert!(own.len() >= 2, "{} needs a case that revokes and one that does not", source["name"]);
                Vec::from_iter(own.into_iter().map(|case| (source.clone(), case)))
            };
            Vec::from_iter(recipe[list].as_array().into_iter().flatten().flat_map(cases_of))
        };
        for (webhook, case) in each("webhooks", "webhook") {
            let replica = plan.replica("reader", json!({}));
            replica.process.write("streamcut.toml", &text);
            let arguments = ["try-webhook", webhook["name"].as_str().unwrap(), "--json"];
            let run = replica.run(&arguments, &case["payload"].to_string()).await;
            let (events, mut orders) = (run.json()["events"].clone(), Vec::new());
            for event in events.as_array().unwrap() {
                let selectors = event["selectors"].as_array().unwrap().iter();
                orders.extend(selectors.map(|whom| json!([event["action"], whom["claim"], whom["value"]])));
            }
            assert_eq!((run.status, &json!(orders)), (0, &case["expect"]), "{case}: {run:?}");
            tried += 1;
        }
        for (source, case) in each("directories", "directory") {
            let mut settings = directory.settings(json!({}));
            settings["directories"][0]["disabled_when"] = source["disabled_when"].clone();
            directory.set("one", Says::Json(case["answer"].clone()));
            let run = plan.replica("reader", settings).run(&["check", "--user", "one"], "").await;
            assert_has(run.stdout, &format!("\"one\" is {}", case["expect"].as_str().unwrap()));
            tried += 1;
        }
    }
    assert_eq!(tried, cases.len(), "a case names no recipe");
}

#[tokio::test]
async fn the_commands_for_rolling_out_and_for_an_incident_run_as_written() {
    for page in ["docs/rollout.md", "docs/runbook.md"] {
        let stand = stand().await;
        let token = alices_token(&stand);
        stand.replica().process.write("token.txt", &token);
        let feed = stand.client.open(SSE, &token).await;
        let path = format!(
            "{}:{}",
            std::path::Path::new(STREAMCUT).parent().unwrap().display(),
            std::env::var("PATH").unwrap()
        );
        for line in code_blocks(page, "sh").concat().lines() {
            let mut shell = stand.replica().command("sh");
            if line.contains("$WIDE_ID") {
                shell.env("WIDE_ID", stand.replica().revoke(json!({"all": true})).await["id"].as_str().unwrap());
            } else if line.contains("$ID") {
                shell.env("ID", stand.replica().audited("revocation", 1).await[0]["id"].as_str().unwrap());
            }
            shell
                .env("SUB", ALICE)
                .args(["-c", line])
                .env("PATH", &path)
                .env("ENVOY_ADMIN", stand.envoy.admin.url(""))
                .env("STREAM_URL", stand.envoy.port.url("/events"));
            let run = Run::of(shell, "").await;
            assert_eq!(run.status, i32::from(line.ends_with("# exits 1")), "{page}: {line}: {run:?}");
        }
        if page.contains("runbook") {
            drop(feed.ends().await)
        } else {
            feed.flows().await
        }
        assert_eq!(stand.client.knock(&token).await, "admitted");
    }
}

#[tokio::test]
async fn every_metric_that_is_named_exists_and_the_alert_rules_are_valid() {
    let managed = json!({"stream": {"token": streamcut_eval::provider::MANAGEMENT_TOKEN}});
    let (plan, sso) = (plan().await.with_transmitter(managed), Issuer::start(Scheme::Cookie).await);
    let issuers = [plan.provider.as_issuer(json!({"jwks_refresh": "1s"})), sso.settings(json!({}))];
    let directory = Directory::start().await;
    let asked = directory.settings(json!({"revokes_for": [issuers[1]["issuer"]]}));
    let mut stand = plan.with_issuers(&issuers).with(asked).start().await;
    // A family shows once it has a series.
    let _feed = sso.sign_in("bob").open(&stand.client, SSE).await;
    stand.replica().revoke(json!({"sub": "alice", "issuer": "*"})).await;
    stand.replicas[0].reload(json!({})).await;
    eventually("bob is looked up", async || stand.replica().metric("streamcut_directory_lookups_total").await > 0.0)
        .await;
    stand.replica().reaches("streamcut_transmitter_state state=\"healthy\"", 1.0).await;
    stand.provider.key_set.lock().is_down = true;
    stand.replica().logs("cannot fetch keys").await;
    let metrics = stand.replica().all_metrics().await;
    let is_word = |c: char| c.is_ascii_alphanumeric() || c == '_';
    let exposed: Vec<_> =
        metrics.lines().filter_map(|line| line.trim_start_matches("# TYPE ").split(|c| !is_word(c)).next()).collect();

    for file in ["helm/streamcut/files/alerts.yaml", "helm/streamcut/files/dashboard.json"] {
        let text = read(file);
        let named: Vec<_> = text.split(|c| !is_word(c)).filter(|word| word.starts_with("streamcut_")).collect();
        assert!(named.len() > 5, "{file}");
        named.iter().for_each(|name| assert!(exposed.contains(name), "{file} names {name}"));
    }
    let mut promtool = tokio::process::Command::new(tool("promtool"));
    promtool.args(["check", "rules"]).arg(in_checkout("helm/streamcut/files/alerts.yaml"));
    let run = Run::of(promtool, "").await;
    assert_eq!(run.status, 0, "{run:?}");
}
