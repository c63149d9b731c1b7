//! The command line: one file for each command.

mod check;
mod checkpoint;
mod consumer;
pub mod decode;
mod http;
mod import;
mod logging;
mod output;
mod repair;
mod run;
mod snapshot;
mod status;
mod tables;
mod tail;
mod verify;

use std::path::PathBuf;
use std::process::ExitCode;
use std::sync::Arc;

use clap::{Args, CommandFactory, Parser, Subcommand};

use crate::config::Config;
use crate::error::Result;
use logging::LogFormat;

/// Streams row changes from MySQL and MariaDB to Kafka as Avro or JSON, exactly once
#[derive(Parser)]
#[command(
    name = "rowcast",
    version,
    after_help = "Examples:
  rowcast check -c shop.yaml     see what must be set up
  rowcast run -c shop.yaml       stream
  rowcast tail -c shop.yaml      read the records back
  rowcast verify -c shop.yaml    compare the topics with the tables

Exit status: 0 done, 2 bad usage or configuration, 1 otherwise.
ROWCAST_LOG sets the level of the log: error, warn, info or debug."
)]
struct Cli {
    #[command(subcommand)]
    command: Command,
    /// How to write the log on standard error
    #[arg(long, global = true, env = "ROWCAST_LOG_FORMAT", default_value = "text", value_name = "FORMAT")]
    log_format: LogFormat,
}

#[derive(Args)]
struct ConfigFile {
    /// The connector's configuration
    #[arg(short, long, env = "ROWCAST_CONFIG", value_name = "FILE")]
    config: PathBuf,
}

impl ConfigFile {
    fn load(&self) -> Result<Arc<Config>> {
        Config::load(&self.config).map(Arc::new)
    }
}

#[derive(Subcommand)]
enum Command {
    Run(run::Run),
    Check(check::Check),
    Decode(decode::Decode),
    Tail(tail::Tail),
    Status(status::Status),
    #[command(subcommand)]
    Checkpoint(checkpoint::Action),
    Snapshot(snapshot::Snapshot),
    Verify(verify::Verify),
    Repair(repair::Repair),
    Consumer(consumer::Consumer),
    ImportDebezium(import::Import),
    /// Print a shell's completion script
    #[command(after_help = "Examples:\n  source <(rowcast completions bash)")]
    Completions {
        shell: clap_complete::Shell,
    },
}

impl Command {
    fn execute(self) -> Result<()> {
        match self {
            Self::Run(command) => command.execute(),
            Self::Check(command) => command.execute(),
            Self::Decode(command) => command.execute(),
            Self::Tail(command) => command.execute(),
            Self::Status(command) => command.execute(),
            Self::Checkpoint(command) => command.execute(),
            Self::Snapshot(command) => command.execute(),
            Self::Verify(command) => command.execute(),
            Self::Repair(command) => command.execute(),
            Self::Consumer(command) => command.execute(),
            Self::ImportDebezium(command) => command.execute(),
            Self::Completions { shell } => {
                let mut script = Vec::new();
                clap_complete::generate(shell, &mut Cli::command(), "rowcast", &mut script);
                output::print(String::from_utf8_lossy(&script))
            }
        }
    }
}

/// Runs the command that this process's arguments name.
pub fn main() -> ExitCode {
    // Left to librdkafka, OpenSSL would free its state at exit, under clients that are still closing.
    openssl::init();
    crate::runtime::abort_on_panic();
    let cli = Cli::parse();
    match logging::start(cli.log_format).and_then(|()| cli.command.execute()) {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            logging::report(&error, cli.log_format);
            error.kind().exit_code().into()
        }
    }
}
