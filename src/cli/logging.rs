//! Standard error: the log, the closing error and the progress bar.

use std::io::{self, IsTerminal, Write};
use std::sync::LazyLock;

use indicatif::ProgressBar;
use tracing::level_filters::LevelFilter;
use tracing_subscriber::filter::Targets;
use tracing_subscriber::prelude::*;

use crate::error::{Error, Kind, Result};

/// Hidden until it is given somewhere to draw.
pub static PROGRESS: LazyLock<ProgressBar> = LazyLock::new(ProgressBar::hidden);

#[derive(Clone, Copy, PartialEq, Eq, clap::ValueEnum)]
pub enum LogFormat {
    Text,
    Json,
}

struct AboveProgress;

impl Write for AboveProgress {
    fn write(&mut self, line: &[u8]) -> io::Result<usize> {
        PROGRESS.suspend(|| io::stderr().write(line))
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

pub fn start(format: LogFormat) -> Result<()> {
    let chosen = std::env::var("ROWCAST_LOG").ok().filter(|level| !level.is_empty());
    let level = chosen.map_or(Ok(LevelFilter::INFO), |level| level.parse());
    // Libraries stay silent: what they log may hold a password or a row.
    let filter = Targets::new().with_target("rowcast", level.clone().unwrap_or(LevelFilter::INFO));
    let lines = tracing_subscriber::fmt::layer().with_writer(|| AboveProgress).with_target(false);
    let lines = match format {
        LogFormat::Text => {
            lines.with_ansi(io::stderr().is_terminal() && std::env::var_os("NO_COLOR").is_none()).boxed()
        }
        LogFormat::Json => lines.json().flatten_event(true).boxed(),
    };
    let _already_set = tracing::subscriber::set_global_default(tracing_subscriber::registry().with(lines).with(filter));
    level
        .map(drop)
        .map_err(|_| Kind::Usage.error("ROWCAST_LOG is no level").fix("set it to error, warn, info or debug"))
}

pub fn report(error: &Error, format: LogFormat) {
    PROGRESS.finish_and_clear();
    match format {
        LogFormat::Text => drop(writeln!(io::stderr(), "error: {error}")),
        LogFormat::Json => tracing::error!(kind = error.kind().label(), fix = error.remedy(), "{}", error.summary()),
    }
}
