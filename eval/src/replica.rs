//! A private streamcut process, and the ways to talk to it.

use std::path::{Path, PathBuf};
use std::process::Stdio;

use serde_json::{Value, json};
use tokio::io::AsyncWriteExt;

use crate::process::{Port, Process, Signal};
use crate::provider::delivery;
use crate::{eventually, http, merge};

pub const ADMIN_TOKEN: &str = "the-on-call-token-of-this-stand";

pub struct Replica {
    pub process: Process,
    /// The configuration, as JSON.
    pub settings: Value,
    pub processor: Port,
    pub events: Port,
    pub admin: Port,
    pub metrics: Port,
    pub program: PathBuf,
}

/// An HTTP answer.
#[derive(Clone, Debug)]
pub struct Answer {
    pub status: u16,
    pub headers: http::HeaderMap,
    /// Null if it is not JSON.
    pub body: Value,
}

impl Answer {
    /// Status 0 means that no answer came.
    pub async fn to(request: reqwest::RequestBuilder) -> Self {
        match request.send().await {
            Ok(response) => {
                let (status, headers) = (response.status().as_u16(), response.headers().clone());
                Self { status, headers, body: response.json().await.unwrap_or_default() }
            }
            Err(error) => Self { status: 0, headers: Default::default(), body: format!("{error:?}").into() },
        }
    }
}

/// What a command did.
#[derive(Clone, Debug)]
pub struct Run {
    pub status: i32,
    pub stdout: String,
    pub stderr: String,
}

impl Run {
    pub async fn of(mut command: tokio::process::Command, stdin: &str) -> Self {
        let started =
            command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped()).kill_on_drop(true).spawn();
        let mut child = started.expect("the command starts");
        let _ = child.stdin.take().expect("a pipe").write_all(stdin.as_bytes()).await;
        let output = tokio::time::timeout(crate::PATIENCE, child.wait_with_output())
            .await
            .expect("the command ends")
            .expect("its output");
        let text = |bytes| String::from_utf8(bytes).expect("UTF-8");
        Self { status: output.status.code().unwrap_or(-1), stdout: text(output.stdout), stderr: text(output.stderr) }
    }

    pub fn json(&self) -> Value {
        serde_json::from_str(&self.stdout).unwrap_or_else(|_| panic!("no JSON in {self:?}"))
    }
}

impl Replica {
    /// It is not yet started.
    pub fn new(program: &Path, name: &str, changes: Value) -> Self {
        let [processor, events, admin, metrics] = [(); 4].map(|()| Port::reserve());
        let mut settings = json!({
            "name": name,
            "listen": {"processor": processor.address(), "events": events.address(), "admin": admin.address(), "metrics": metrics.address()},
            "admin": {"tokens": [{"name": "on-call", "token": ADMIN_TOKEN, "role": "revoke"}]},
        });
        merge(&mut settings, changes);
        let program = std::path::absolute(program).expect("a path");
        let replica =
            Self { process: Process::new(&program, &["serve"]), settings, processor, events, admin, metrics, program };
        replica.save();
        replica
    }

    pub fn save(&self) {
        self.process.write("streamcut.toml", toml::to_string(&self.settings).expect("settings that TOML can hold"));
    }

    /// Kills it first, if it is running.
    pub async fn start(&mut self) {
        self.process.start();
        let is_ready = async || {
            self.process.assert_running();
            self.is_ready().await
        };
        eventually("streamcut is ready", is_ready).await;
    }

    pub async fn is_ready(&self) -> bool {
        Answer::to(http().get(self.metrics.url("/readyz"))).await.status == 200
    }

    pub async fn reload(&mut self, changes: Value) {
        let before = self.metric("streamcut_reloads_total").await;
        merge(&mut self.settings, changes);
        self.save();
        self.process.signal(Signal::HUP);
        self.reaches("streamcut_reloads_total", before + 1.0).await;
    }

    pub fn admin_post(&self, path: &str, body: &Value) -> reqwest::RequestBuilder {
        http().post(self.admin.url(path)).bearer_auth(ADMIN_TOKEN).json(body)
    }

    pub async fn post(&self, path: &str, body: Value) -> Answer {
        Answer::to(self.admin_post(path, &body)).await
    }

    pub async fn get(&self, path: &str) -> Answer {
        Answer::to(http().get(self.admin.url(path)).bearer_auth(ADMIN_TOKEN)).await
    }

    /// Returns the receipt, which must be complete.
    pub async fn revoke(&self, whom: Value) -> Value {
        let Answer { status, body, .. } = self.post("/v1/revocations", whom).await;
        assert!(status == 200 && body["complete"] == true, "{status} {body}");
        body
    }

    /// Why this replica would refuse the token, or `admitted`.
    pub async fn verdict_on(&self, token: &str) -> String {
        let answer = self.post("/v1/explain", json!({"token": token})).await.body;
        answer["cause"].as_str().unwrap_or(if answer["admitted"] == true { "admitted" } else { "no answer" }).to_owned()
    }

    pub async fn push(&self, set: &str) -> Answer {
        Answer::to(delivery(&self.events.url("/ssf/events"), set)).await
    }

    pub async fn log_out(&self, logout_token: &str) -> Answer {
        Answer::to(http().post(self.events.url("/oidc/backchannel-logout")).form(&[("logout_token", logout_token)]))
            .await
    }

    pub async fn all_metrics(&self) -> String {
        async { http().get(self.metrics.url("/metrics")).send().await?.text().await }.await.unwrap_or_default()
    }

    /// The sum of the series that match `NAME` or `NAME label="value" …`.
    pub async fn metric(&self, query: &str) -> f64 {
        let (name, labels) = query.split_once(' ').unwrap_or((query, ""));
        let matches = |line: &&str| {
            line.split(['{', ' ']).next() == Some(name) && labels.split_whitespace().all(|label| line.contains(label))
        };
        self.all_metrics()
            .await
            .lines()
            .filter(matches)
            .filter_map(|line| line.rsplit(' ').next()?.parse::<f64>().ok())
            .sum()
    }

    pub async fn reaches(&self, query: &str, value: f64) {
        eventually(&format!("{query} is {value}"), async || self.metric(query).await == value).await;
    }

    pub async fn logs(&self, text: &str) {
        eventually(&format!("the log has {text:?}"), async || self.process.read("stderr").contains(text)).await;
    }

    /// Waits for this many audit lines about `event`, and returns all that there are.
    pub async fn audited(&self, event: &str, at_least: usize) -> Vec<Value> {
        let read = || {
            let lines = self.process.read("stdout");
            lines
                .lines()
                .filter_map(|line| serde_json::from_str::<Value>(line).ok())
                .filter(|line| line["event"] == event)
                .collect::<Vec<_>>()
        };
        eventually(&format!("the audit log has {at_least} of {event}"), async || read().len() >= at_least).await;
        read()
    }

    /// A command in this replica's folder, with its admin port and token in the environment.
    pub fn command(&self, program: impl AsRef<std::ffi::OsStr>) -> tokio::process::Command {
        let mut command = tokio::process::Command::new(program);
        command
            .current_dir(self.process.folder.path())
            .env("STREAMCUT_ADMIN_URL", self.admin.url(""))
            .env("STREAMCUT_ADMIN_TOKEN", ADMIN_TOKEN);
        command
    }

    pub async fn run(&self, arguments: &[&str], stdin: &str) -> Run {
        let mut command = self.command(&self.program);
        command.args(arguments);
        Run::of(command, stdin).await
    }
}
