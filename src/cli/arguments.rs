//! Every command and flag, with its help.

use std::path::PathBuf;

use clap::{Args, Parser, Subcommand};

use crate::envoy::config::{Address, Mode};

/// Ends open gRPC streams, WebSockets and SSE feeds on stock Envoy when access is revoked
#[derive(Parser)]
#[command(name = "streamcut", version)]
#[command(after_help = "Examples:
  streamcut serve --config streamcut.toml
  streamcut streams --search alice
  streamcut revoke --email alice@example.com --reason 'laptop stolen'

Exit status: 0 done; 1 failed, incomplete or refused; 2 wrong usage or configuration.")]
pub struct CommandLine {
    #[command(subcommand)]
    pub command: Command,
}

#[derive(Subcommand)]
pub enum Command {
    /// Run a replica. SIGHUP reloads, SIGTERM drains
    #[command(
        after_help = "Example:\n  STREAMCUT_STORE__URL=redis://127.0.0.1:6379 streamcut serve --config streamcut.toml"
    )]
    Serve {
        #[command(flatten)]
        config: ConfigFile,
        /// Also reload when the file changes, as a mounted ConfigMap does
        #[arg(long)]
        watch_config: bool,
    },
    /// Print the filter, cluster and settings that Envoy needs
    #[command(
        after_help = "Examples:\n  streamcut envoy-config --address streamcut.internal:9001\n  streamcut envoy-config --mode headers --bootstrap > envoy.yaml"
    )]
    EnvoyConfig {
        #[arg(long, value_enum, default_value = "messages")]
        mode: Mode,
        /// With --mode handover: only on the routes that ask for it, and messages mode on the others
        #[arg(long)]
        by_route: bool,
        /// Where Envoy reaches streamcut, which may be unix:/PATH. Repeat it for several replicas
        #[arg(long, value_name = "HOST:PORT", default_value = "127.0.0.1:9001")]
        address: Vec<Address>,
        /// Fail open, for a first roll-out with streams.enforce = false
        #[arg(long)]
        trial: bool,
        /// Also report the client's certificate, for an issuer of the kind mtls
        #[arg(long)]
        mtls: bool,
        /// Add a Wasm filter with which a cut gRPC stream gets UNAUTHENTICATED or UNAVAILABLE, and its cause
        #[arg(long)]
        grpc_status: bool,
        /// Also forward this namespace, for an issuer of the kind envoy. Those of ext_authz and jwt_authn always are
        #[arg(long, value_name = "NAMESPACE")]
        metadata: Vec<String>,
        /// Print a whole bootstrap file instead
        #[arg(long)]
        bootstrap: bool,
        /// In that file, show one route that uses headers mode
        #[arg(long, requires = "bootstrap")]
        headers_route: bool,
    },
    /// End someone's streams on every replica, and keep their tokens out
    #[command(
        after_help = "Examples:\n  streamcut revoke --sub 248289761001 --reason 'laptop stolen'\n  streamcut revoke --email alice@example.com --block --for 12h\n  streamcut revoke --claim tenant=acme --dry-run\n  streamcut revoke --each email leavers.txt --block"
    )]
    Revoke(Revoke),
    /// Lift a block. Tokens from before now stay out
    #[command(after_help = "Example:\n  streamcut unblock --email alice@example.com --reason 'new laptop'")]
    Unblock(Unblock),
    /// Take back one revocation, from any source. Tokens that only it covered work again
    #[command(after_help = "Example:\n  streamcut withdraw 6f1c0d2e9b7a4c3d8e5f60718293a4b5 --reason 'wrong person'")]
    Withdraw(Withdraw),
    /// Say whether everything is guarded now: the replicas, the store and the sources
    #[command(after_help = "It exits with 1 if a stream may not be cut when it should be.")]
    Status(Connection),
    /// Show a revocation's receipt as it stands now
    #[command(after_help = "Example:\n  streamcut receipt 6f1c0d2e9b7a4c3d8e5f60718293a4b5")]
    Receipt {
        id: String,
        #[command(flatten)]
        connection: Connection,
    },
    /// List the open streams of all replicas
    #[command(
        after_help = "Examples:\n  streamcut streams --search alice\n  streamcut streams --email alice@example.com"
    )]
    Streams(List),
    /// List the revocations in force
    #[command(after_help = "Example:\n  streamcut revocations --search alice --json")]
    Revocations(List),
    /// Say whether the credential on standard input would be admitted; if not, why
    #[command(
        after_help = "It takes a token, header lines, a certificate in PEM, or a filter's metadata as JSON.\n\nExamples:\n  streamcut explain < token.txt\n  echo 'Cookie: _oauth2_proxy=…' | streamcut explain\n  streamcut explain < client.pem"
    )]
    Explain(Connection),
    /// Test whether this set-up really guards streams
    #[command(
        after_help = "Examples:\n  streamcut check --envoy-admin http://127.0.0.1:9901\n  streamcut check --canary https://api.example.com/events < token.txt"
    )]
    Check(Check),
    /// Believe a directory that calls nearly everybody disabled or gone, and so revoke them
    #[command(after_help = "Example:\n  streamcut check --user alice && streamcut confirm staff")]
    Confirm {
        /// Its name in `[[directories]]`
        directory: String,
        #[command(flatten)]
        connection: Connection,
    },
    /// Say what a webhook's rules would make of a saved payload. Nothing is called or revoked
    #[command(after_help = "Example:\n  streamcut try-webhook hr payload.json")]
    TryWebhook(TryWebhook),
    /// Print a completion script for a shell
    #[command(after_help = "Example:\n  source <(streamcut completions bash)")]
    Completions { shell: clap_complete::Shell },
}

#[derive(Args)]
pub struct ConfigFile {
    /// The configuration
    #[arg(long = "config", value_name = "FILE", env = "STREAMCUT_CONFIG", default_value = "streamcut.toml")]
    pub path: PathBuf,
}

#[derive(Args)]
#[command(next_help_heading = "Admin API")]
pub struct Connection {
    /// A replica's admin port. The token comes from STREAMCUT_ADMIN_TOKEN or STREAMCUT_ADMIN_TOKEN_FILE
    #[arg(
        long,
        value_name = "URL",
        env = "STREAMCUT_ADMIN_URL",
        default_value = "http://127.0.0.1:9003",
        hide_env_values = true
    )]
    pub admin: String,
    /// Also trust the authorities in this PEM file
    #[arg(long, value_name = "FILE", env = "STREAMCUT_ADMIN_CA_FILE")]
    pub ca_file: Option<PathBuf>,
    /// A client certificate, in PEM
    #[arg(long, value_name = "FILE", env = "STREAMCUT_ADMIN_CERT_FILE", requires = "key_file")]
    pub cert_file: Option<PathBuf>,
    /// Its key, in PEM
    #[arg(long, value_name = "FILE", env = "STREAMCUT_ADMIN_KEY_FILE", requires = "cert_file")]
    pub key_file: Option<PathBuf>,
    /// Print JSON, for scripts
    #[arg(long)]
    pub json: bool,
}

#[derive(Args)]
#[command(next_help_heading = "Whom (one of these)")]
pub struct Whom {
    /// A user
    #[arg(long, value_name = "VALUE", group = "whom")]
    pub sub: Option<String>,
    /// A session
    #[arg(long, value_name = "VALUE", group = "whom")]
    pub sid: Option<String>,
    /// One token; or one cookie, key or certificate, by its SHA-256
    #[arg(long, value_name = "VALUE", group = "whom")]
    pub jti: Option<String>,
    /// A user, by e-mail address in any letter case
    #[arg(long, value_name = "VALUE", group = "whom")]
    pub email: Option<String>,
    /// Every token that this key signed
    #[arg(long, value_name = "VALUE", group = "whom")]
    pub kid: Option<String>,
    /// A claim that is named under issuers.claims
    #[arg(long, value_name = "NAME=VALUE", group = "whom", value_parser = name_and_value)]
    pub claim: Option<(String, String)>,
    /// Every token of the issuer
    #[arg(long, group = "whom")]
    pub all: bool,
    /// Whose tokens: an issuer's name or URL, or '*' for all
    #[arg(long, value_name = "NAME|URL|*", help_heading = None)]
    pub issuer: Option<String>,
}

fn name_and_value(text: &str) -> Result<(String, String), &'static str> {
    text.split_once('=').map(|(name, value)| (name.to_owned(), value.to_owned())).ok_or("write it as NAME=VALUE")
}

#[derive(Args)]
pub struct Revoke {
    /// Revoke a list, with one receipt. CLAIM is sub, sid, jti, email or a name under issuers.claims. FILE has one
    /// value to a line; - is standard input
    #[arg(long, num_args = 2, value_names = ["CLAIM", "FILE"], group = "whom", action = clap::ArgAction::Set)]
    pub each: Vec<String>,
    /// For the audit log. Clients never see it
    #[arg(long, value_name = "TEXT")]
    pub reason: Option<String>,
    /// Keep newer tokens out too, until unblocked
    #[arg(long)]
    pub block: bool,
    /// End the block after this long, such as 12h
    #[arg(long = "for", value_name = "DURATION", requires = "block", value_parser = duration)]
    pub duration: Option<String>,
    /// Only count the streams that would be cut
    #[arg(long)]
    pub dry_run: bool,
    /// Do not ask, even for --all, --kid or more than 100 streams
    #[arg(long, short)]
    pub yes: bool,
    #[command(flatten)]
    pub whom: Whom,
    #[command(flatten)]
    pub connection: Connection,
}

fn duration(text: &str) -> Result<String, String> {
    crate::time::parse_duration(text).map(|_| text.to_owned())
}

#[derive(Args)]
pub struct Unblock {
    /// For the audit log
    #[arg(long, value_name = "TEXT")]
    pub reason: Option<String>,
    #[command(flatten)]
    pub whom: Whom,
    #[command(flatten)]
    pub connection: Connection,
}

#[derive(Args)]
pub struct Withdraw {
    /// From its receipt, the audit log, `revocations` or `explain`
    pub id: String,
    /// For the audit log
    #[arg(long, value_name = "TEXT")]
    pub reason: Option<String>,
    #[command(flatten)]
    pub connection: Connection,
}

#[derive(Args)]
pub struct List {
    /// Only those with this in any claim or name, in any letter case
    #[arg(long, value_name = "TEXT")]
    pub search: Option<String>,
    /// How many to show, up to 1000
    #[arg(long, value_name = "COUNT")]
    pub limit: Option<usize>,
    /// Go on from an earlier page
    #[arg(long, value_name = "CURSOR")]
    pub next: Option<String>,
    #[command(flatten)]
    pub whom: Whom,
    #[command(flatten)]
    pub connection: Connection,
}

#[derive(Args)]
pub struct TryWebhook {
    /// Its name in `[[webhooks]]`
    pub name: String,
    /// The body of a hook; - is standard input
    #[arg(default_value = "-")]
    pub file: PathBuf,
    #[command(flatten)]
    pub config: ConfigFile,
    /// Print JSON, for scripts
    #[arg(long)]
    pub json: bool,
}

#[derive(Args)]
pub struct Check {
    #[command(flatten)]
    pub config: ConfigFile,
    /// Also read this Envoy's configuration
    #[arg(long, value_name = "URL")]
    pub envoy_admin: Option<String>,
    /// Only this Envoy listener. Repeat it for several
    #[arg(long, value_name = "NAME", requires = "envoy_admin")]
    pub listener: Vec<String>,
    /// Take this Envoy filter to leave the token and the route alone. May be repeated
    #[arg(long, value_name = "NAME", requires = "envoy_admin")]
    pub trust_filter: Vec<String>,
    /// Take it that no client can set this header, as when a proxy in front removes it. May be repeated
    #[arg(long, value_name = "NAME", requires = "envoy_admin")]
    pub trust_header: Vec<String>,
    /// streamcut's cluster in Envoy, if neither its name nor its port shows it
    #[arg(long, value_name = "NAME", requires = "envoy_admin")]
    pub cluster: Option<String>,
    /// Open a stream at this URL with the token or header lines on standard input, or with --cert-file, and have that
    /// one stream cut. For gRPC, write grpc:// or grpcs://; for a WebSocket, ws:// or wss://
    #[arg(long, value_name = "URL")]
    pub canary: Option<String>,
    /// Show what the directories say of this user: the value that goes into their url
    #[arg(long, value_name = "VALUE")]
    pub user: Option<String>,
    /// Only this directory
    #[arg(long, value_name = "NAME", requires = "user")]
    pub directory: Option<String>,
    /// Only read the configuration, and call nothing
    #[arg(long, conflicts_with_all = ["envoy_admin", "canary", "user"])]
    pub offline: bool,
    #[command(flatten)]
    pub connection: Connection,
}
