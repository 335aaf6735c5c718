//! The command line: parses it, runs the command, and turns the outcome into an exit status.

mod api;
mod arguments;
mod canary;
mod check;
mod explain;
mod listings;
mod off_boarding;
mod operate;
mod output;
mod status;
mod values;

use std::path::Path;
use std::process::ExitCode;

use clap::{CommandFactory, Parser};

use self::arguments::{Command, CommandLine};
use self::output::{complain, say};
use crate::app;
use crate::config::Config;
use crate::envoy::config::Wiring;

enum Failure {
    /// Exit status 1. With no message, the output has said it already.
    Failed(Option<String>),
    /// Exit status 2.
    Usage(Vec<String>),
}

impl Failure {
    fn usage(problem: impl Into<String>) -> Self {
        Self::Usage(vec![problem.into()])
    }

    fn unless(is_done: bool) -> Outcome {
        if is_done { Ok(()) } else { Err(Self::Failed(None)) }
    }
}

impl From<String> for Failure {
    fn from(problem: String) -> Self {
        Self::Failed(Some(problem))
    }
}

type Outcome = Result<(), Failure>;

pub fn run() -> ExitCode {
    let command = CommandLine::try_parse().unwrap_or_else(|error| output::exit_with(&error)).command;
    let (status, problems) = match execute(command) {
        Ok(()) => (0, Vec::new()),
        Err(Failure::Failed(problem)) => (1, problem.into_iter().collect()),
        Err(Failure::Usage(problems)) => (2, problems),
    };
    problems.iter().for_each(|problem| complain("error", problem));
    status.into()
}

fn execute(command: Command) -> Outcome {
    let _ = rustls::crypto::aws_lc_rs::default_provider().install_default();
    match command {
        Command::Serve { config, watch_config } => {
            let loaded = load(&config.path)?;
            let log = crate::telemetry::start_logging(loaded.log_level, loaded.budget.unwritten_lines());
            let served =
                block_on(app::serve(loaded, app::Source { path: config.path, is_watched: watch_config }, log.clone()));
            log.finish();
            Ok(served??)
        }
        Command::EnvoyConfig {
            mode,
            by_route,
            address,
            trial,
            mtls,
            grpc_status,
            metadata,
            bootstrap,
            headers_route,
        } => {
            if trial {
                complain(
                    "warning",
                    "this configuration fails open; use it only for a trial, with streams.enforce = false",
                );
            }
            let wiring = Wiring { mode, by_route, addresses: address, trial, mtls, grpc_status, namespaces: metadata };
            wiring.contradiction().map_or(Ok(()), |problem| Err(Failure::usage(problem)))?;
            if bootstrap { wiring.bootstrap(headers_route) } else { wiring.snippets() }.lines().for_each(say);
            Ok(())
        }
        Command::Completions { shell } => {
            let mut script = Vec::new();
            clap_complete::generate(shell, &mut CommandLine::command(), "streamcut", &mut script);
            output::write(&script);
            Ok(())
        }
        Command::Check(check) => block_on(check::run(load(&check.config.path)?, check))?,
        Command::Revoke(revoke) => block_on(operate::revoke(revoke))?,
        Command::Unblock(unblock) => block_on(operate::unblock(unblock))?,
        Command::Withdraw(withdraw) => block_on(operate::withdraw(withdraw))?,
        Command::Receipt { id, connection } => block_on(operate::receipt(&id, connection))?,
        Command::Streams(list) => block_on(listings::streams(list))?,
        Command::Revocations(list) => block_on(listings::revocations(list))?,
        Command::Confirm { directory, connection } => block_on(off_boarding::confirm(&directory, connection))?,
        Command::TryWebhook(trial) => off_boarding::try_webhook(&load(&trial.config.path)?, trial),
        Command::Explain(connection) => block_on(explain::run(connection))?,
        Command::Status(connection) => block_on(status::run(connection))?,
    }
}

fn load(path: &Path) -> Result<Config, Failure> {
    let located = |mistake| format!("{}: {mistake}", path.display());
    Config::load(path).map_err(|mistakes| Failure::Usage(mistakes.into_iter().map(located).collect()))
}

fn block_on<T>(work: impl Future<Output = T>) -> Result<T, String> {
    let runtime = tokio::runtime::Runtime::new().map_err(|error| format!("cannot start threads: {error}"))?;
    let outcome = runtime.block_on(work);
    runtime.shutdown_timeout(std::time::Duration::from_secs(2));
    Ok(outcome)
}
