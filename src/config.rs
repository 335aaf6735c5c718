//! Reads the configuration file and the environment, and gives each part its settings.

mod environment;

use std::cell::RefCell;
use std::io::Read;
use std::path::{Path, PathBuf};
use std::time::Duration;

use toml::{Table, Value};

use crate::memory::Budget;
use crate::settings::{Notes, Section};
use crate::{admin, directories, envoy, events, fleet, identity, listen};

const MAX_FILE_BYTES: u64 = 4 << 20;
/// What a reload takes up. Any other change needs a restart.
const RELOADABLE: [&str; 9] = [
    "issuers",
    "transmitters",
    "directories",
    "webhooks",
    "routes",
    "admin",
    "streams.token",
    "streams.token_from",
    "streams.signed_out_url",
];

pub struct Config {
    pub name: String,
    pub log_level: tracing::Level,
    pub audit_path: Option<PathBuf>,
    pub audits_streams: bool,
    pub listen: Listeners,
    pub drain: Drain,
    pub budget: Budget,
    pub max_streams: usize,
    pub requests_per_second: usize,
    pub admin: admin::Settings,
    pub envoy: envoy::Settings,
    pub fleet: fleet::Settings,
    pub identity: identity::Settings,
    pub transmitters: Vec<events::Settings>,
    pub webhooks: Vec<events::Webhook>,
    pub directories: Vec<directories::Settings>,
    /// As written, to tell what a reload changes.
    written: Table,
    /// About single keys.
    warnings: Vec<String>,
}

pub struct Listeners {
    pub processor: listen::Settings,
    pub events: listen::Settings,
    pub admin: listen::Settings,
    pub metrics: listen::Settings,
}

#[derive(Clone, Copy, Default)]
pub struct Drain {
    pub wait: Duration,
    pub spread: Duration,
}

impl Config {
    /// An error lists every mistake.
    pub fn load(path: &Path) -> Result<Self, Vec<String>> {
        let text = read_text(path).map_err(|problem| vec![problem])?;
        let variables =
            std::env::vars_os().filter_map(|(name, value)| Some((name.into_string().ok()?, value.into_string().ok()?)));
        Self::parse(&text, variables)
    }

    pub fn parse(text: &str, variables: impl Iterator<Item = (String, String)>) -> Result<Self, Vec<String>> {
        // The parser's own message quotes the line, which may hold a secret.
        let mut written: Table = text.parse().map_err(|error: toml::de::Error| {
            let line =
                1 + text.bytes().take(error.span().map_or(0, |span| span.start)).filter(|&byte| byte == b'\n').count();
            vec![format!("line {line}: {}", error.message())]
        })?;
        let variables: Vec<_> = variables.collect();
        let applied = variables.iter().filter_map(|(name, value)| environment::apply(&mut written, name, value).err());
        let notes = RefCell::new(Notes { mistakes: applied.collect(), ..Notes::default() });
        let config = Self::read(&mut Section::root(written.clone(), &notes), written);
        let Notes { mut mistakes, mut warnings, settings } = notes.into_inner();
        for miss in variables.iter().filter_map(|(name, _)| environment::near_miss(name, &settings, &config.written)) {
            if miss.is_mistake { &mut mistakes } else { &mut warnings }.push(miss.message);
        }
        if mistakes.is_empty() { Ok(Self { warnings, ..config }) } else { Err(mistakes) }
    }

    fn read(root: &mut Section, written: Table) -> Self {
        use tracing::Level;
        let [mut listen, mut tls, mut streams, mut limits, mut log] =
            ["listen", "tls", "streams", "limits", "log"].map(|name| root.section(name));
        let mut listener = |name, port| listen::Settings::read(name, port, &mut listen, &mut tls);
        let listeners = Listeners {
            processor: listener("processor", 9001),
            events: listener("events", 9002),
            admin: listener("admin", 9003),
            metrics: listener("metrics", 9004),
        };
        let budget = Budget::read(&mut limits);
        let identity = identity::Settings::read(root, &mut streams, budget);
        if identity.issuers.is_empty() {
            root.mistake("issuers", "at least one [[issuers]] table is required, with issuer and audiences");
        }
        let levels = [("error", Level::ERROR), ("warn", Level::WARN), ("info", Level::INFO), ("debug", Level::DEBUG)];
        Self {
            name: root.text("name").unwrap_or_else(|| gethostname::gethostname().to_string_lossy().into_owned()),
            log_level: log.choice("level", &levels).unwrap_or(Level::INFO),
            audit_path: log.text("audit_path").map(PathBuf::from),
            audits_streams: log.flag("audit_streams").unwrap_or(false),
            listen: listeners,
            drain: Drain {
                wait: streams.duration("drain_wait").unwrap_or(Duration::from_secs(5)),
                spread: streams.duration("drain_spread").unwrap_or(Duration::from_secs(20)),
            },
            budget,
            max_streams: limits.count("streams").unwrap_or(1_000_000),
            requests_per_second: limits.count("requests_per_second").unwrap_or(5000),
            admin: admin::Settings::read(&mut root.section("admin")),
            envoy: envoy::Settings::read(&mut streams),
            fleet: fleet::Settings::read(&mut root.section("store"), &mut limits, budget),
            transmitters: events::Settings::read_all(root, &identity.issuers),
            webhooks: events::Webhook::read_all(root, &identity.issuers),
            directories: directories::Settings::read_all(root, &identity.issuers),
            identity,
            written,
            warnings: Vec::new(),
        }
    }

    /// The keys that differ in `newer`, and that a reload cannot take up.
    pub fn needs_restart_for(&self, newer: &Self) -> Vec<String> {
        fn differences(path: &str, old: Option<&Value>, new: Option<&Value>, found: &mut Vec<String>) {
            if old == new || RELOADABLE.contains(&path) {
                return;
            }
            let tables = [old, new].map(|value| value.and_then(Value::as_table));
            if tables == [None, None] {
                return found.push(path.to_owned());
            }
            for key in tables.iter().flatten().flat_map(|table| table.keys()).collect::<std::collections::BTreeSet<_>>()
            {
                let [old, new] = tables.map(|table| table?.get(key));
                differences(format!("{path}.{key}").trim_start_matches('.'), old, new, found);
            }
        }
        let mut found = Vec::new();
        differences("", Some(&self.written.clone().into()), Some(&newer.written.clone().into()), &mut found);
        found
    }

    /// What is allowed, and probably not meant.
    pub fn warnings(&self) -> Vec<&str> {
        let risks = [
            (!self.envoy.enforce, "streams.enforce is false: nothing is refused or cut"),
            (
                self.listen.processor.is_open_to_any_client(),
                "the processor listens beyond loopback without client certificates; set tls.processor.client_ca_file, or restrict the network",
            ),
            (
                self.listen.admin.is_exposed_in_plain_text(),
                "the admin port listens beyond loopback without TLS; set [tls.admin], or restrict the network",
            ),
            (
                !self.fleet.cuts_when_stale,
                "store.on_stale is serve: a cut-off replica misses revocations, and once its lease has run out receipts complete without it",
            ),
            (self.admin.tokens.is_empty(), "there is no [[admin.tokens]], so the admin API refuses every call"),
        ];
        let risks = risks.into_iter().filter(|(is_there, _)| *is_there).map(|(_, warning)| warning);
        risks.chain(self.warnings.iter().map(String::as_str)).collect()
    }
}

pub fn read_text(path: &Path) -> Result<String, String> {
    let mut bytes = Vec::new();
    std::fs::File::open(path)
        .and_then(|file| file.take(MAX_FILE_BYTES + 1).read_to_end(&mut bytes))
        .map_err(|error| format!("cannot read it ({error}); name the file with --config or STREAMCUT_CONFIG"))?;
    if bytes.len() as u64 > MAX_FILE_BYTES {
        return Err("it is larger than 4 MiB".into());
    }
    let text = String::from_utf8(bytes).map_err(|_| "it is not UTF-8; save it in that encoding")?;
    Ok(text.trim_start_matches('\u{feff}').replace("\r\n", "\n"))
}

#[cfg(test)]
mod tests {
    use super::*;

    const LEAST: &str = "[[issuers]]\nissuer = 'https://idp.example.com'\naudiences = ['api']\n";

    fn parse(text: &str, variables: &[(&str, &str)]) -> Result<Config, Vec<String>> {
        Config::parse(text, variables.iter().map(|&(name, value)| (name.into(), value.into())))
    }

    #[test]
    fn the_environment_sets_scalars_and_injected_names_are_left_alone() {
        let variables =
            [("STREAMCUT_NAME", "a"), ("STREAMCUT_STREAMS__ENFORCE", "false"), ("STREAMCUT_PORT", "tcp://10.0.0.1:80")];
        let config = parse(LEAST, &variables).unwrap();
        assert_eq!((&*config.name, config.envoy.enforce), ("a", false));
        let mistakes = parse(LEAST, &[("STREAMCUT_ISSUERS__NAME", "x")]).err().unwrap();
        assert!(mistakes[0].starts_with("STREAMCUT_ISSUERS__NAME: issuers is not a table"), "{mistakes:?}");
    }

    #[test]
    fn a_variable_that_is_nearly_a_setting_is_named() {
        for name in ["STREAMCUT_STORE_URL", "streamcut_store__url", "STREAM_CUT_STORE__URL", "STREAMCUT_STORE_URI"] {
            let expected = format!("the variable {name} is no setting; did you mean STREAMCUT_STORE__URL?");
            assert_eq!(parse(LEAST, &[(name, "redis://a")]).err().unwrap(), [expected.as_str()]);
            let beside_the_real_one = parse(LEAST, &[(name, "a"), ("STREAMCUT_STORE__URL", "redis://a")]).unwrap();
            assert!(beside_the_real_one.warnings().contains(&expected.as_str()));
        }
        let others =
            ["STREAMCUT_ADMIN_TOKEN", "STREAMCUT_STORE_PORT", "STREAMCUT_SERVICE_HOST", "STREAMCUT_HOME", "NAME"];
        assert!(parse(LEAST, &others.map(|name| (name, "x"))).unwrap().warnings.is_empty());
    }

    #[test]
    fn a_placeholder_is_no_secret_and_an_example_is_warned_of() {
        let admin = |token: &str| format!("{LEAST}[[admin.tokens]]\nname = 'a'\nrole = 'revoke'\ntoken = '{token}'");
        let mistakes = parse(&admin("${ONCALL_ADMIN_TOKEN}"), &[("STREAMCUT_STORE__URL", "$(URL)")]).err().unwrap();
        assert!(mistakes[0].starts_with("admin.tokens[0].token: is a placeholder"), "{mistakes:?}");
        assert!(mistakes[1].ends_with("a file that url_file names, or set STREAMCUT_STORE__URL"), "{mistakes:?}");
        let config = parse(&admin("replace-me-with-a-long-random-text"), &[]).unwrap();
        assert!(config.warnings[0].starts_with("admin.tokens[0].token: is an example"), "{:?}", config.warnings);
    }

    #[test]
    fn mistakes_never_repeat_a_secret() {
        for text in [
            "[store]\npassword = hunter2",
            "[store]\nurl = 'http://me:hunter2@host'",
            "[[admin.tokens]]\ntoken = 'hunter2'",
        ] {
            let mistakes = parse(&format!("{LEAST}{text}"), &[]).err().unwrap().join("\n");
            assert!(!mistakes.contains("hunter2"), "{mistakes}");
        }
    }

    proptest::proptest! {
        #![proptest_config(crate::revocation::arbitrary::seeded(300))]

        #[test]
        fn fuzz_any_value_in_the_manuals_configurations_loads_or_is_named(
            block in proptest::sample::select(manuals_configurations()),
            line in proptest::arbitrary::any::<proptest::sample::Index>(),
            value in r#"(-1|0|9223372036854775807|1e999|true|\[\]|\{\}|\[\[\]\]|"(|0s|999y|é|/|\{|x:y|1e30GB|a{300})")"#,
        ) {
            let mut lines = Vec::from_iter(block.lines().map(str::to_owned));
            let at = line.index(lines.len());
            let Some((key, _)) = lines[at].split_once(" = ") else { return Ok(()) };
            lines[at] = format!("{key} = {value}");
            let mistakes = parse(&lines.join("\n"), &[]).err();
            proptest::prop_assert!(mistakes.is_none_or(|all| !all.is_empty() && all.iter().all(|one| one.contains(": "))));
        }
    }

    fn manuals_configurations() -> Vec<String> {
        let page = |name| std::fs::read_to_string(format!("{}/docs/{name}.md", env!("CARGO_MANIFEST_DIR"))).unwrap();
        let pages = ["configuration", "credentials", "off-boarding", "providers"].map(page).concat();
        pages.split("```toml\n").skip(1).map(|rest| rest.split("```").next().unwrap().to_owned()).collect()
    }

    #[test]
    fn only_keys_that_a_reload_cannot_take_up_need_a_restart() {
        let newer = format!(
            "{LEAST}name = 'staff'\n[streams]\ntoken = 'optional'\nenforce = false\n[listen]\nadmin = '127.0.0.1:1'"
        );
        let changed = parse(LEAST, &[]).unwrap().needs_restart_for(&parse(&newer, &[]).unwrap());
        assert_eq!(changed, ["listen.admin", "streams.enforce"]);
    }
}
