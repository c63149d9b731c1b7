mod observer;
mod progress;
mod report;

use std::rc::Rc;
use std::sync::Arc;

use serde_json::json;

use super::logging::PROGRESS;
use super::{ConfigFile, output, tables};
use crate::config::{Config, Pattern};
use crate::copy::compare::{Comparer, Outcome, Scope};
use crate::error::{Kind, Result};
use crate::sink::{Checkpoint, Cluster, StoredCheckpoint};
use crate::table::TableName;
use observer::Observer;
use report::{Report, Verdict};

/// For a table that is altered or emptied meanwhile, or whose rows without a key leave it undecided.
const ATTEMPTS: u32 = 3;

/// Compare what consumers hold with the tables, under live writes. Changes nothing
#[derive(clap::Args)]
#[command(after_help = "Examples:
  rowcast verify -c shop.yaml
  rowcast verify -c shop.yaml shop.orders --json

Exit status: 0 only if every table is equal.")]
pub struct Verify {
    #[command(flatten)]
    file: ConfigFile,
    /// database.table, or a pattern over such names. Without any, all captured tables
    #[arg(value_name = "TABLE")]
    tables: Vec<Pattern>,
    /// Print one JSON object
    #[arg(long)]
    json: bool,
}

struct Verifier {
    config: Arc<Config>,
    cluster: Rc<Cluster>,
    comparer: Comparer,
    /// `None` before the first table, and after an error, which may have left its stream anywhere.
    observer: Option<Observer>,
}

/// Why a table cannot be compared, as far as the checkpoint tells.
fn obstacle(checkpoint: &Checkpoint, table: &TableName) -> Option<String> {
    if let Some(held) = checkpoint.states().hold_of(table) {
        return Some(format!("it is held: {}", held.reason));
    }
    checkpoint.copy().filter(|progress| progress.owes(table)).map(|_| "its snapshot is not done".into())
}

impl Verifier {
    fn verify(&mut self, table: &TableName) -> Report {
        let mut report = Report::unknown(table, "it was altered or emptied while it was compared");
        for _ in 0..ATTEMPTS {
            match self.attempt(table) {
                Ok(Some(attempted)) if attempted.is_final => return attempted,
                Ok(Some(attempted)) => report = attempted,
                Ok(None) => {}
                Err(error) => {
                    self.observer = None;
                    return Report::failed(table, &error);
                }
            }
        }
        report
    }

    fn checkpoint(&self) -> Result<Checkpoint> {
        let none = || Kind::Checkpoint.error(format!("{} has no checkpoint", self.config.name)).fix("run it first");
        StoredCheckpoint::read(&self.cluster)?.ok_or_else(none)?.parse()
    }

    /// `None` if it was interrupted.
    fn attempt(&mut self, table: &TableName) -> Result<Option<Report>> {
        let checkpoint = self.checkpoint()?;
        if let Some(obstacle) = obstacle(&checkpoint, table) {
            return Ok(Some(Report::unknown(table, &obstacle)));
        }
        let observer = match &mut self.observer {
            Some(observer) => observer,
            none => none.insert(Observer::open(&self.config, &self.cluster, &checkpoint)?),
        };
        observer.turn_to(table)?;
        let report = match self.comparer.compare(table, Scope::WHOLE, observer) {
            _ if observer.has_seen_ddl() => return Ok(None),
            Ok(Outcome::Compared(comparison)) => Report::of(table, &comparison, &self.comparer)?,
            Ok(Outcome::Empty) => Report::empty(table),
            Ok(Outcome::Gone) => Report::unknown(table, "it has been dropped"),
            Ok(Outcome::Interrupted | Outcome::TooLarge) => return Ok(None),
            Err(error) => return Err(error),
        };
        // A table that was held meanwhile lacks changes that the checkpoint has passed.
        if report.verdict != Verdict::Equal
            && let Some(obstacle) = obstacle(&self.checkpoint()?, table)
        {
            return Ok(Some(Report::unknown(table, &obstacle)));
        }
        Ok(Some(report))
    }
}

impl Verify {
    pub fn execute(self) -> Result<()> {
        let (config, tables) = tables::comparable(&self.file.load()?, &self.tables)?;
        if tables.is_empty() {
            return Err(Kind::Setup.error("no table is captured").fix("check source.tables, and the account's grants"));
        }
        let cluster = Rc::new(Cluster::connect(&config)?);
        let comparer = Comparer::new(&config, &cluster)?;
        let mut verifier = Verifier { config, cluster, comparer, observer: None };
        let mut reports = Vec::new();
        for table in &tables {
            let report = verifier.verify(table);
            if !self.json {
                PROGRESS.suspend(|| output::print(&report))?;
            }
            reports.push(report);
        }
        PROGRESS.finish_and_clear();
        if self.json {
            output::print(json!({"tables": reports}))?;
        }
        let count = |verdict| reports.iter().filter(|report| report.verdict == verdict).count();
        let differing = count(Verdict::Differs);
        let unknown = count(Verdict::Unknown);
        if differing + unknown == 0 {
            return Ok(());
        }
        let error = Kind::Setup
            .error(format!("not every topic is equal to its table (differs: {differing}, unknown: {unknown})"));
        Err(if differing > 0 { error.fix("`rowcast repair TABLE` publishes the differences") } else { error })
    }
}
