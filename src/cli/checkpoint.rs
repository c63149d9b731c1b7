use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use super::{ConfigFile, output};
use crate::binlog::statement::Statement;
use crate::binlog::{Parsed, RowShape, RowsEvent, Splitter, TableMap};
use crate::config::{Config, Start, TableFilter};
use crate::error::{Error, Kind, Result};
use crate::sink::{Cause, Checkpoint, Cluster, CopyJob, Doubt, Producer, StoredCheckpoint, earlier_records};
use crate::source::{Bookmark, Item, Server, Step, Stream, StreamOptions, Transaction};
use crate::table::TableName;

/// Show the checkpoint, or move that of a stopped connector on purpose
#[derive(clap::Subcommand)]
#[command(after_help = "Examples:
  rowcast checkpoint show -c shop.yaml
  rowcast checkpoint set -c shop.yaml binlog.000042:1187
  rowcast checkpoint skip -c shop.yaml")]
pub enum Action {
    /// Print the checkpoint as it is stored
    Show(ConfigFile),
    /// Go on from another position. Changes in between are repeated or left out
    Set {
        #[command(flatten)]
        file: ConfigFile,
        /// earliest, latest, snapshot (latest, and copy all tables), a GTID position, or file:offset
        position: String,
    },
    /// Pass the next transaction without publishing it, and say what it held
    Skip {
        #[command(flatten)]
        file: ConfigFile,
        /// Only say what it holds
        #[arg(long)]
        dry_run: bool,
    },
}

fn none_yet(config: &Config) -> Error {
    Kind::Checkpoint.error(format!("{} has no checkpoint", config.name)).fix("`rowcast run` writes the first one")
}

/// The checkpoint is read after the producer has been opened, so that no other can follow it.
fn take_over(config: &Arc<Config>) -> Result<(Producer, Result<Option<Checkpoint>>)> {
    let cluster = Cluster::connect(config)?;
    cluster.require_stopped()?;
    cluster.ensure_own_topics()?;
    let producer = Producer::open(config, config.kafka.batch_bytes())?;
    Ok((
        producer,
        StoredCheckpoint::read_final(&cluster).and_then(|stored| stored.map(|stored| stored.parse()).transpose()),
    ))
}

fn visit(config: &Config, server: Server, checkpoint: &Checkpoint) -> Result<Stream> {
    Stream::open(server, StreamOptions::visitor(&config.source, &config.spill), checkpoint.bookmark())
}

fn set(config: &Arc<Config>, start: &Start) -> Result<()> {
    let (mut producer, stored) = take_over(config)?;
    // This command is the way out of an unreadable checkpoint, though not out of a newer one.
    let (stored, has_run) = match stored {
        Ok(None) => (
            None,
            earlier_records::require_first_start(&Cluster::connect(config)?)
                .is_err_and(|error| error.kind() == Kind::Checkpoint),
        ),
        Ok(stored) => (stored, true),
        Err(error) if error.kind() == Kind::Checkpoint => (None, true),
        Err(error) => return Err(error),
    };
    let mut server = Server::connect(&config.source)?;
    let bookmark = Bookmark::from(server.locate(start)?);
    let was = stored.as_ref().map_or("none".into(), |stored| stored.bookmark().position.to_string());
    let captured = config.for_server(server.ignores_case()).source.filter();
    let mut checkpoint = stored.unwrap_or_else(|| Checkpoint::at(bookmark.clone()));
    if has_run {
        checkpoint.jump_to(
            bookmark,
            Doubt::new(Cause::Skip, &format!("the checkpoint was moved; it was {was}")),
            &captured,
        );
    }
    if *start == Start::Snapshot {
        checkpoint.add_copy_job(CopyJob::of(captured));
    }
    visit(config, server, &checkpoint)?;
    producer.commit(&checkpoint)?;
    output::print(format_args!("the checkpoint was {was}\nand is now {}", checkpoint.bookmark().position))
}

fn skip(config: &Arc<Config>, dry_run: bool) -> Result<()> {
    let (mut producer, stored) = take_over(config)?;
    let mut checkpoint = stored?.ok_or_else(|| none_yet(config))?;
    let server = Server::connect(&config.source)?;
    let captured = config.for_server(server.ignores_case()).source.filter();
    let mut stream = visit(config, server, &checkpoint)?;
    while !stream.has_caught_up() {
        let Step::Transaction(transaction) = stream.next(Duration::from_millis(100))? else { continue };
        stream.finish(&transaction);
        if !transaction.is_empty() {
            let content = content(&transaction)?.join("\n  ");
            if dry_run {
                let id = transaction.id();
                let start = &transaction.start;
                return output::print(format_args!("would skip {id} at {start}, which holds\n  {content}"));
            }
            checkpoint.advance_to(stream.bookmark());
            let published = checkpoint.take_split(None, &transaction.id());
            let content = published.iter().fold(content, |content, (table, rows)| {
                format!("{content}\n  {table}, rows that had been published: {rows}")
            });
            mark_skipped(&transaction, &captured, &mut checkpoint)?;
            producer.commit(&checkpoint)?;
            return output::print(format_args!(
                "skipped {} at {}, which held\n  {content}\nconsumers lack these changes until `rowcast repair` has mended their tables",
                transaction.id(),
                transaction.start
            ));
        }
    }
    Err(Kind::Position.error("there is nothing to skip").cause("no captured change follows the checkpoint"))
}

fn mark_skipped(transaction: &Transaction, captured: &TableFilter, checkpoint: &mut Checkpoint) -> Result<()> {
    let mut tables = BTreeSet::new();
    let mut may_be_any = transaction.fault.is_some();
    for logged in &transaction.statements {
        let named = logged.statement.tables();
        may_be_any |= named.is_empty() && matches!(logged.statement, Statement::Write(_));
        tables.extend(named.into_iter().filter(|table| captured.captures(table)).cloned());
    }
    transaction.rows.for_each(|item| {
        if let Item::Map(map) = item {
            tables.extend(TableMap::names(map).ok().map(|(database, table)| TableName::new(database, table)));
        }
        Ok(())
    })?;
    let doubt = Doubt::new(Cause::Skip, &format!("the transaction at {} was skipped", transaction.start));
    checkpoint.change_states(|states| {
        for table in &tables {
            states.mark(table, doubt.clone(), captured);
        }
        if may_be_any {
            states.mark_all(doubt, captured);
        }
    });
    Ok(())
}

/// Names tables and counts rows, but shows no value.
fn content(transaction: &Transaction) -> Result<Vec<String>> {
    let mut lines: Vec<String> = transaction.fault.iter().map(Error::summary).collect();
    for logged in &transaction.statements {
        let tables: Vec<_> = logged.statement.tables().iter().map(ToString::to_string).collect();
        let what = if matches!(logged.statement, Statement::Write(_)) { "a write without rows" } else { "DDL" };
        lines.push(format!("{}: {what}", if tables.is_empty() { logged.database.clone() } else { tables.join(", ") }));
    }
    let mut map = Vec::new();
    let mut counts = BTreeMap::<String, u64>::new();
    transaction.rows.for_each(|item| {
        match item {
            Item::Map(description) => description.clone_into(&mut map),
            Item::Rows { kind, body, .. } => {
                let (database, table) = TableMap::names(&map).unwrap_or_default();
                let counted = || -> Parsed<_> {
                    let event = RowsEvent::parse(kind, body)?;
                    let map = TableMap::parse(&map, transaction.dialect)?;
                    let shape = RowShape::of(map.columns.iter().map(|column| column.layout));
                    let mut rows = Splitter::new(&event, &shape)?;
                    let mut count = 0;
                    while rows.next_row()?.is_some() {
                        count += 1;
                    }
                    Ok((format!("rows to {:?}", event.change).to_lowercase(), count))
                };
                let (what, count) = counted().unwrap_or_else(|_| ("unreadable events".into(), 1));
                *counts.entry(format!("{database}.{table}, {what}")).or_default() += count;
            }
        }
        Ok(())
    })?;
    lines.extend(counts.iter().map(|(what, count)| format!("{what}: {count}")));
    Ok(lines)
}

impl Action {
    pub fn execute(self) -> Result<()> {
        match self {
            Self::Show(file) => {
                let config = file.load()?;
                let stored = StoredCheckpoint::read(&Cluster::connect(&config)?)?.ok_or_else(|| none_yet(&config))?;
                output::print(stored.json().map_or(stored.text, |json| format!("{json:#}")))
            }
            Self::Set { file, position } => {
                set(&file.load()?, &position.parse().map_err(|why| Kind::Usage.error(why))?)
            }
            Self::Skip { file, dry_run } => skip(&file.load()?, dry_run),
        }
    }
}
