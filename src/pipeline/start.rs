//! Where a session begins: the stored checkpoint or the first one, and a stream that goes on from it.

use std::collections::HashSet;
use std::sync::atomic::Ordering::Relaxed;

use super::target::{remedy, warn_of_gap};
use crate::config::{Config, Start, TableFilter};
use crate::error::Result;
use crate::metrics::Metrics;
use crate::runtime::now_micros;
use crate::sink::{Cause, Checkpoint, Cluster, CopyJob, Doubt, Producer, StoredCheckpoint, earlier_records};
use crate::source::{self, Inventory, Server, Stream, StreamOptions};

/// Returns once the checkpoint, as it is now, has been committed.
pub fn resume(
    config: &Config,
    metrics: &Metrics,
    mut server: Server,
    (cluster, producer): (&Cluster, &mut Producer),
) -> Result<(Checkpoint, Stream)> {
    let stored = read_checkpoint(cluster, metrics)?;
    let mut checkpoint = match &stored {
        Some(stored) => stored.clone(),
        None => first_checkpoint(config, &mut server)?,
    };
    checkpoint.capture(&config.source.filter());
    if let Some(earlier) = stored.as_ref().and_then(Checkpoint::captured) {
        mark_recaptured(config, cluster, earlier, &mut checkpoint)?;
    }
    let mut stream = match Stream::open(server, StreamOptions::connector(config), checkpoint.bookmark()) {
        Err(refusal) if !refusal.kind().is_transient() && stored.is_some() && config.repair.is_auto() => {
            let mut server = Server::connect(&config.source)?;
            let Some(position) = source::after_gap(&mut server, &checkpoint.bookmark().position, &refusal)? else {
                return Err(refusal);
            };
            let reason = format!("{}. The changes before {position} are gone", refusal.summary());
            warn_of_gap(config, &reason);
            checkpoint.jump_to(position.into(), Doubt::new(Cause::Gap, &reason), &config.source.filter());
            Stream::open(server, StreamOptions::connector(config), checkpoint.bookmark())?
        }
        opened => opened?,
    };
    match stream.watch_cascades() {
        Err(error) if !error.kind().is_transient() && !config.repair.is_auto() => {
            tracing::warn!("what foreign keys change will not be noticed: {}", error.summary());
        }
        watched => watched?,
    }
    if stored.as_ref() != Some(&checkpoint) {
        producer.commit(&checkpoint)?;
    }
    Ok((checkpoint, stream))
}

/// A table that is new to the filter and already has a topic may have lost rows while it was not captured.
fn mark_recaptured(
    config: &Config,
    cluster: &Cluster,
    earlier: &TableFilter,
    checkpoint: &mut Checkpoint,
) -> Result<()> {
    let filter = config.source.filter();
    if *earlier == filter {
        return Ok(());
    }
    let topics: HashSet<String> = cluster.topics()?.into_iter().map(|(topic, _)| topic).collect();
    for table in Inventory::new(&config.source).tables()? {
        if !earlier.captures(&table)
            && config.records.outbox(&table).is_none()
            && topics.contains(&config.topic_for(&table))
        {
            let reason = "it was not captured for a while, and its copy sends no deletes";
            tracing::warn!("{table} is suspect: {reason}; {}", remedy(config, &table));
            checkpoint.change_states(|states| states.mark(&table, Doubt::new(Cause::Recapture, reason), &filter));
        }
    }
    Ok(())
}

/// Only once a producer has been opened, so that no other checkpoint can follow it.
fn read_checkpoint(cluster: &Cluster, metrics: &Metrics) -> Result<Option<Checkpoint>> {
    let Some(stored) = StoredCheckpoint::read_final(cluster)? else {
        earlier_records::require_first_start(cluster)?;
        metrics.checkpoint_micros.store(now_micros(), Relaxed);
        return Ok(None);
    };
    metrics.checkpoint_micros.store(stored.written_micros, Relaxed);
    stored.parse().map(Some)
}

fn first_checkpoint(config: &Config, server: &mut Server) -> Result<Checkpoint> {
    let mut checkpoint = Checkpoint::at(server.locate(&config.source.start)?.into());
    if config.source.start == Start::Snapshot {
        checkpoint.add_copy_job(CopyJob::of(config.source.filter()));
    }
    Ok(checkpoint)
}
