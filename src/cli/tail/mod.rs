mod avro;
mod json;
mod lines;

use std::collections::HashSet;
use std::io::{BufWriter, Write};
use std::sync::Arc;
use std::time::{Duration, Instant};

use rdkafka::Offset;
use rdkafka::message::BorrowedMessage;

use super::{ConfigFile, output};
use crate::avro::names;
use crate::config::{Config, OutboxConfig, Pattern};
use crate::error::{Kind, Result};
use crate::sink::{Cluster, Read, Reader};
use crate::table::TableName;
use lines::{Lines, Selection};

/// Read the topics back, and print the same JSON as `decode`. Flat records and events are printed with their keys
#[derive(clap::Args)]
#[command(after_help = "Examples:
  rowcast tail -c shop.yaml
  rowcast tail -c shop.yaml shop.orders --follow")]
pub struct Tail {
    #[command(flatten)]
    file: ConfigFile,
    /// database.table, or a pattern over such names
    table: Option<String>,
    /// Wait for more records, and for new topics
    #[arg(short, long)]
    follow: bool,
}

fn print(lines: &mut Lines<'_>, record: &BorrowedMessage<'_>, out: &mut impl Write) -> Result<()> {
    lines.line(record)?.map_or(Ok(()), |line| output::json_line(out, &line))
}

/// The topics that may hold the chosen tables.
fn topics(config: &Arc<Config>, selection: &Selection, cluster: &Cluster) -> Result<Vec<(String, i32)>> {
    let globs = match &selection.table {
        Some(name) => {
            let topic = config.topic_for(name);
            // On a server that ignores case, names are published in lower case.
            let folded = config.for_server(true).topic_for(&name.clone().folded());
            vec![names::topic_after_collision(&topic), topic, folded]
        }
        None => config.topic_globs(None),
    };
    let mut patterns: Vec<Pattern> = globs.iter().filter_map(|glob| glob.parse().ok()).collect();
    patterns.extend(selection.outboxes.iter().map(|(glob, _)| glob.clone()));
    let mut topics = cluster.topics()?;
    topics.retain(|(topic, _)| {
        let is_internal = config.is_own_topic(topic) || topic.starts_with("__");
        !is_internal && patterns.iter().any(|pattern| pattern.matches(topic))
    });
    topics.sort();
    Ok(topics)
}

impl Tail {
    fn selection(&self, config: &Config) -> Result<Selection> {
        let name = self.table.as_deref().unwrap_or("*");
        let tables = if name.contains(['.', '/']) { name.parse() } else { format!("*.{name}").parse() };
        let is_one_table = !name.contains(['*', '?', '/']) && name.matches('.').count() == 1;
        let table =
            name.split_once('.').filter(|_| is_one_table).map(|(database, table)| TableName::new(database, table));
        let outboxes: Vec<&OutboxConfig> = match &table {
            Some(table) => config.records.outbox(table).into_iter().collect(),
            None => config.records.outboxes().filter(|_| self.table.is_none()).collect(),
        };
        let by_glob = |outbox: &OutboxConfig| {
            let glob = config.usual_outbox_topic(outbox, "*");
            Some((glob.parse().ok()?, outbox.clone()))
        };
        let outboxes = outboxes.into_iter().filter_map(by_glob).collect();
        Ok(Selection { tables: tables.map_err(|why| Kind::Usage.error(why))?, table, outboxes })
    }

    pub fn execute(self) -> Result<()> {
        let config = self.file.load()?;
        let selection = self.selection(&config)?;
        let mut out = BufWriter::new(std::io::stdout().lock());
        let cluster = Cluster::connect(&config)?;
        let mut lines = Lines::new(&config, &selection, &cluster)?;
        let reader = Reader::new(&config)?;
        if !self.follow {
            let topics = topics(&config, &selection, &cluster)?;
            if topics.is_empty() {
                tracing::warn!("{} has no topic for `{}` yet", config.name, self.table.as_deref().unwrap_or("*"));
            }
            for (topic, partitions) in topics {
                reader
                    .read_to_end(&topic, partitions, Offset::Beginning, |record| print(&mut lines, record, &mut out))?;
            }
            return out.flush().map_err(output::failure);
        }
        let mut followed = HashSet::new();
        loop {
            for (topic, partitions) in topics(&config, &selection, &cluster)? {
                let new = (0..partitions).filter(|&partition| followed.insert((topic.clone(), partition)));
                for partition in new {
                    reader.add(&topic, partition)?;
                }
            }
            let next_look = Instant::now() + Duration::from_secs(2);
            while Instant::now() < next_look {
                match reader.next(Duration::from_millis(50), None)? {
                    Read::Record(record) => print(&mut lines, &record, &mut out)?,
                    Read::End(_) | Read::Nothing => out.flush().map_err(output::failure)?,
                }
            }
        }
    }
}
