use std::net::SocketAddr;
use std::path::PathBuf;

use clap::Parser;
use streamcut_eval::provider::Provider;
use streamcut_eval::rivals::{authoriser, checking_service};
use streamcut_eval::service::Service;
use streamcut_eval::{bench, chaos, compare, demo, floor, playground, soak};
use tokio::runtime::Builder;
use tokio::signal::unix::{SignalKind, signal};

// streamcut's own, so that the floor has it too.
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

/// The test stand for streamcut
#[derive(Parser)]
enum Command {
    /// Sign one of two users out, and show what happens to their streams
    Demo {
        /// The streamcut binary
        streamcut: PathBuf,
    },
    /// Run a fleet with some users, to try the console on
    Playground {
        /// The streamcut binary
        streamcut: PathBuf,
    },
    /// Run a fleet through faults, and check its promises against what the clients saw
    Chaos(chaos::Settings),
    /// Measure streamcut beside the floor
    Bench(bench::Settings),
    /// Sign users out in mid-stream, under streamcut and under its rivals
    Compare(compare::Settings),
    /// Open and close streams for an hour, and watch streamcut's memory
    Soak(soak::Settings),
    /// Run a rival's event receiver and ext_authz server
    Authoriser(authoriser::Settings),
    /// Run the demo service, with a check of the deny list before each message
    CheckingService(authoriser::Settings),
    /// Run the floor: a processor that only holds channels and cuts them
    Floor { processor: SocketAddr, control: SocketAddr },
    /// Run the local identity provider. It signs in whoever asks
    Provider {
        #[arg(long, default_value = "127.0.0.1:8081")]
        listen: SocketAddr,
        /// Its URL, as others reach it
        #[arg(long)]
        issuer: Option<String>,
        /// Where a sign-out is pushed to
        #[arg(long, value_name = "URL")]
        push: Option<String>,
    },
    /// Run the demo service
    Service {
        #[arg(long, default_value = "127.0.0.1:8080")]
        listen: SocketAddr,
    },
}

fn main() -> anyhow::Result<()> {
    let command = Command::parse();
    // What is timed here should not include this program's own threads waking each other.
    let is_timing = matches!(command, Command::Bench(_) | Command::Compare(_));
    let mut runtime = if is_timing { Builder::new_current_thread() } else { Builder::new_multi_thread() };
    runtime.enable_all().build()?.block_on(until_stopped(command))
}

async fn until_stopped(command: Command) -> anyhow::Result<()> {
    let (mut terminate, mut interrupt) = (signal(SignalKind::terminate())?, signal(SignalKind::interrupt())?);
    let is_server = matches!(command, Command::Provider { .. } | Command::Service { .. } | Command::Playground { .. });
    // Dropping the work stops every process that it started.
    tokio::select! {
        outcome = run(command) => return outcome,
        _ = terminate.recv() => {}
        _ = interrupt.recv() => {}
    }
    anyhow::ensure!(is_server, "interrupted");
    Ok(())
}

async fn run(command: Command) -> anyhow::Result<()> {
    match command {
        Command::Demo { streamcut } => demo::run(&streamcut).await,
        Command::Playground { streamcut } => playground::run(&streamcut).await,
        Command::Bench(settings) => bench::run(&settings).await,
        Command::Compare(settings) => compare::run(&settings).await,
        Command::Soak(settings) => soak::run(&settings).await,
        Command::Authoriser(settings) => authoriser::run(settings).await,
        Command::CheckingService(settings) => checking_service::run(settings).await,
        Command::Floor { processor, control } => floor::run(processor, control).await,
        Command::Chaos(settings) => {
            let report = chaos::run(&settings).await;
            println!("{report}");
            anyhow::ensure!(report.violations.is_empty(), "a promise was broken");
            Ok(())
        }
        Command::Provider { listen, issuer, push } => {
            let provider = Provider::at(listen, issuer).await?;
            *provider.push_url.lock() = push;
            println!("The provider {} listens on {listen}", provider.issuer);
            std::future::pending().await
        }
        Command::Service { listen } => {
            let _service = Service::start(listen).await?;
            println!("The demo service listens on {listen}");
            std::future::pending().await
        }
    }
}
