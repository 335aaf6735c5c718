//! A private, headless Chromium, driven over WebDriver by what a person would see: labels and the text of buttons.

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use serde_json::{Value, json};

use crate::process::{Port, Process, tool};
use crate::replica::Answer;
use crate::{eventually, http};

pub const TAB: &str = "\u{e004}";
pub const ENTER: &str = "\u{e007}";
pub const ESCAPE: &str = "\u{e00c}";

pub struct Browser {
    session: String,
    _driver: Process,
    _port: Port,
}

impl Browser {
    pub async fn start() -> Self {
        let port = Port::reserve();
        let driver = Process::new(&tool("chromedriver"), &[&format!("--port={}", port.number)]);
        let driver = driver.listening_on(&[&port]).await;
        let profile = format!("--user-data-dir={}/profile", driver.folder.path().display());
        // Over a pipe, so that the browser ends with its driver.
        let mut flags =
            vec!["--headless", "--remote-debugging-pipe", "--disable-gpu", "--disable-dev-shm-usage", &profile];
        flags.extend(["--disable-background-networking", "--disable-component-update", "--no-proxy-server"]);
        flags.extend(rustix::process::geteuid().is_root().then_some("--no-sandbox"));
        let wanted = json!({"goog:chromeOptions": {"args": flags}, "goog:loggingPrefs": {"browser": "WARNING"}});
        let request = http().post(port.url("/session")).json(&json!({"capabilities": {"alwaysMatch": wanted}}));
        let answer = Answer::to(request).await.body;
        let id = answer["value"]["sessionId"].as_str().unwrap_or_else(|| panic!("Chromium did not start: {answer}"));
        let browser = Self { session: port.url(&format!("/session/{id}")), _driver: driver, _port: port };
        browser.look_like(1280, 860, "light").await;
        browser
    }

    async fn try_call(&self, path: &str, body: Value) -> Result<Value, Value> {
        let Answer { status, mut body, .. } =
            Answer::to(http().post(format!("{}{path}", self.session)).json(&body)).await;
        if status == 200 { Ok(body["value"].take()) } else { Err(body) }
    }

    async fn call(&self, path: &str, body: Value) -> Value {
        self.try_call(path, body).await.unwrap_or_else(|error| panic!("{path}: {error}"))
    }

    async fn devtools(&self, command: &str, parameters: Value) -> Value {
        self.call("/goog/cdp/execute", json!({"cmd": command, "params": parameters})).await
    }

    pub async fn look_like(&self, width: u32, height: u32, scheme: &str) {
        let screen = json!({"width": width, "height": height, "deviceScaleFactor": 1, "mobile": false});
        self.devtools("Emulation.setDeviceMetricsOverride", screen).await;
        self.devtools(
            "Emulation.setEmulatedMedia",
            json!({"features": [{"name": "prefers-color-scheme", "value": scheme}]}),
        )
        .await;
    }

    pub async fn open(&self, url: &str) {
        self.call("/url", json!({"url": url})).await;
    }

    pub async fn reload(&self) {
        self.call("/refresh", json!({})).await;
    }

    pub async fn evaluate(&self, expression: &str) -> Value {
        self.call("/execute/sync", json!({"script": format!("return {expression}"), "args": []})).await
    }

    /// All that is visible.
    pub async fn text(&self) -> String {
        self.evaluate("document.body.innerText").await.as_str().unwrap_or_default().to_owned()
    }

    /// Waits until the page has this text, and returns the page's.
    pub async fn shows(&self, wanted: &str) -> String {
        let began = std::time::Instant::now();
        loop {
            let text = self.text().await;
            if text.contains(wanted) {
                return text;
            }
            assert!(began.elapsed() < crate::PATIENCE, "{wanted:?} never showed in:\n{text}");
            tokio::time::sleep(std::time::Duration::from_millis(50)).await;
        }
    }

    /// Waits for the element, which a view may replace at any moment.
    async fn act_on(&self, xpath: &str, action: &str, body: Value) {
        let attempt = async || {
            let found = self.try_call("/element", json!({"using": "xpath", "value": xpath})).await.ok()?;
            let id = found.as_object()?.values().next()?.as_str()?;
            self.try_call(&format!("/element/{id}/{action}"), body.clone()).await.ok()
        };
        eventually(&format!("{xpath} takes a {action}"), async || attempt().await.is_some()).await;
    }

    /// The last link, button or option with this text or label. A dialog comes last in its page.
    pub async fn click(&self, name: &str) {
        let control = format!("(//a|//button|//option)[normalize-space()='{name}' or @aria-label='{name}'][last()]");
        self.act_on(&control, "click", json!({})).await;
    }

    pub async fn tick(&self, label: &str) {
        self.act_on(&field(label), "click", json!({})).await;
    }

    pub async fn type_into(&self, label: &str, text: &str) {
        self.act_on(&field(label), "clear", json!({})).await;
        self.act_on(&field(label), "value", json!({"text": text})).await;
    }

    /// On whatever has the focus.
    pub async fn press(&self, keys: &str) {
        let strokes = keys.chars().flat_map(|key| ["keyDown", "keyUp"].map(|kind| json!({"type": kind, "value": key})));
        let keyboard = json!({"type": "key", "id": "keyboard", "actions": Vec::from_iter(strokes)});
        self.call("/actions", json!({"actions": [keyboard]})).await;
    }

    /// Since the last call: uncaught errors, and what the content security policy refused.
    pub async fn complaints(&self) -> Vec<String> {
        let lines = self.call("/se/log", json!({"type": "browser"})).await;
        let lines = lines.as_array().into_iter().flatten().filter(|line| line["source"] != "network");
        lines.map(|line| line["message"].to_string()).collect()
    }

    /// As PNG.
    pub async fn screenshot(&self) -> Vec<u8> {
        let picture = self.devtools("Page.captureScreenshot", json!({})).await;
        STANDARD.decode(picture["data"].as_str().unwrap_or_default()).expect("base64")
    }
}

fn field(label: &str) -> String {
    let labelled = format!("//label[starts-with(normalize-space(), '{label}')]//*[self::input or self::textarea]");
    format!("({labelled}|//input[starts-with(@aria-label, '{label}')])[last()]")
}
