//! The parsers and the encoder without a server, for the fuzz targets and the benchmarks. It promises nothing.

use std::rc::Rc;
use std::sync::Arc;

use crate::avro::{ColumnShape, Conventions, Origin, Record, SchemaId, TypeMode};
use crate::binlog::{EventType, Flavor, Layout, MapDialect, RowsEvent, Slot, TableMap, json};
use crate::cli::decode::{Decoder, View};
use crate::config::{SpillConfig, TableFilter};
use crate::error::Kind;
use crate::json::Style;
use crate::maps::{Form, Frame, Framed, Key, Plan, PlanCache, Route};
use crate::records::{Batch, Encoder, Mark, Stamp, changes};
use crate::sink::Topic;
use crate::source::{Grouper, Item, LogFile, Transaction};
use crate::table::Table;

/// A fuzz target. The answer says whether the input was accepted.
pub type Target = fn(&[u8]) -> bool;

pub const TARGETS: [(&str, Target); 4] = [("event", event), ("table_map", table_map), ("row", row), ("json", json)];

fn grouper() -> Grouper {
    thread_local!(static EVERYTHING: TableFilter = TableFilter::everything());
    Grouper::new(EVERYTHING.with(Clone::clone), SpillConfig::default())
}

fn for_each_item(log: &[u8], mut each: impl FnMut(&Transaction, Item<'_>) -> Option<()>) -> Option<()> {
    let mut file = LogFile::new(log, "binlog.000001").ok()?;
    let mut grouper = grouper();
    while let Some(logged) = file.next_event().ok()? {
        if let Some(transaction) = grouper.push(&logged).ok()? {
            transaction.rows.for_each(|item| each(&transaction, item).ok_or_else(|| Kind::Log.error(""))).ok()?;
            grouper.recycle(transaction);
        }
    }
    Some(())
}

/// The types, and the style if it is JSON.
type Spelling = (TypeMode, Option<Style>);

const AVRO: Spelling = (TypeMode::Avro, None);

/// As the planner makes one, but with no registry to ask.
fn plan(map: &[u8], dialect: MapDialect, (mode, style): Spelling) -> Option<Plan> {
    let flavor = dialect.flavor;
    let (mut table, _) = Table::from_map(&TableMap::parse(map, dialect).ok()?, flavor).ok()?;
    if flavor == Flavor::MariaDb {
        table.refine_for_mariadb(None);
    }
    let shapes = vec![ColumnShape::default(); table.columns.len()];
    let conventions = Conventions::from(mode);
    let record = Record::value("app".into(), &table, &shapes, conventions, flavor).ok()?;
    let framed = |record, id| match style {
        Some(style) => Framed::json(record, SchemaId(id), Frame::default(), style),
        None => Framed::avro(record, SchemaId(id)),
    };
    let key = record.key(&table, &table.key, conventions.key_precision).ok().filter(|_| !table.key.is_empty());
    let topic = Topic { name: "topic".into(), max_bytes: usize::MAX, is_compacted: false, expires: true, is_new: true };
    Some(Plan {
        name: table.name.to_string(),
        row_shape: table.row_shape(),
        table,
        route: Arc::new(Route { topic, label: "".into() }),
        value: framed(record, 2),
        key: key.map(|record| Key { usual: framed(record, 1), wide: None }),
        form: Form::Envelope,
        skipped: Vec::new(),
        has_tombstones: true,
    })
}

/// The connector's path from log bytes to Avro bytes.
pub struct Transcoder {
    maps: PlanCache,
    encoder: Encoder,
    batch: Batch,
}

impl Default for Transcoder {
    fn default() -> Self {
        Self::new(AVRO)
    }
}

impl Transcoder {
    fn new((mode, style): Spelling) -> Self {
        Self { maps: PlanCache::default(), encoder: Encoder::new(mode, style.is_some()), batch: Batch::default() }
    }

    /// Returns whether the map was known.
    pub fn look_up(&self, map: &[u8]) -> bool {
        self.maps.get(map).is_some()
    }

    /// Returns the number of rows.
    pub fn log(&mut self, log: &[u8]) -> Option<u64> {
        let mut current = None;
        let mut rows = 0;
        for_each_item(log, |transaction, item| {
            match item {
                Item::Map(map) => {
                    current = self.maps.get(map).flatten();
                    if current.is_none() {
                        current = Some(Rc::new(plan(map, transaction.dialect, AVRO)?));
                        self.maps.insert(map, current.clone());
                    }
                }
                Item::Rows { kind, body, .. } => rows += self.event(current.as_ref()?, kind, body)?,
            }
            Some(())
        })?;
        Some(rows)
    }

    fn event(&mut self, plan: &Plan, kind: EventType, body: &[u8]) -> Option<u64> {
        let origin = Origin {
            connector: "app",
            flavor: Flavor::MySql,
            is_snapshot: false,
            commit_micros: 1_700_000_000_000_000,
            server_id: 1,
            gtid: Some("3e11fa47-71ca-11e1-9e33-c80aa9429562:1000000"),
            file: "binlog.000001",
            offset: 1_000_000,
            thread: Some(1),
        };
        self.encoder.begin_event(&origin, &plan.table.name, crate::runtime::now_micros());
        self.batch.cut_back(Mark::default());
        let event = RowsEvent::parse(kind, body).ok()?;
        let mut rows = plan.split(&event).ok()?;
        let mut index = 0;
        while let Some(row) = rows.next_row().ok()? {
            for change in changes(plan, row) {
                self.encoder
                    .record(plan, &change, Stamp { origin: &origin, row: index, transaction: None }, &mut self.batch)
                    .ok()?
                    .ok()?;
            }
            index += 1;
        }
        Some(index.into())
    }
}

/// A whole log file, through `decode` and through the encoder.
pub fn event(log: &[u8]) -> bool {
    let decode = |view| {
        LogFile::new(log, "binlog.000001")
            .and_then(|file| Decoder::new(view, std::io::sink()).file(file, &mut grouper()))
    };
    decode(View::Rows).is_ok() & decode(View::Maps).is_ok() & Transcoder::default().log(log).is_some()
}

fn settings(byte: u8) -> (MapDialect, Spelling) {
    let flavor = [Flavor::MySql, Flavor::MariaDb][usize::from(byte & 1)];
    let mode = match (byte & 8 != 0, byte & 2 != 0) {
        (false, false) => AVRO,
        (false, true) => (TypeMode::Debezium, None),
        (true, false) => (TypeMode::Plain, Some(Style::Plain)),
        (true, true) => {
            (TypeMode::Debezium, Some(if byte & 16 == 0 { Style::Connect } else { Style::ConnectWithNumbers }))
        }
    };
    (MapDialect { year_has_sign_bit: byte & 4 == 0, ..MapDialect::of(flavor) }, mode)
}

/// A byte of settings, then a map without its id and flags.
pub fn table_map(input: &[u8]) -> bool {
    let [first, map @ ..] = input else { return false };
    let (dialect, mode) = settings(*first);
    plan(map, dialect, mode).is_some_and(|plan| plan.value.record.value_schema().is_object())
}

/// A byte of settings, an event type, a map after its length, then a rows event without its id and flags.
pub fn row(input: &[u8]) -> bool {
    let [first, kind, low, high, rest @ ..] = input else { return false };
    let Some((map, body)) = rest.split_at_checked(u16::from_le_bytes([*low, *high]).into()) else { return false };
    let (dialect, mode) = settings(*first);
    let mut transcoder = Transcoder::new(mode);
    plan(map, dialect, mode).is_some_and(|plan| transcoder.event(&plan, EventType(*kind), body).is_some())
}

/// A binary document after its length, then edits to it.
pub fn json(input: &[u8]) -> bool {
    let [low, high, rest @ ..] = input else { return false };
    let (document, edits) = rest.split_at(rest.len().min(u16::from_le_bytes([*low, *high]).into()));
    let mut text = Vec::new();
    let spelling = json::Spelling::of_server(json::OpaqueStrings::AsText);
    let is_read = json::write(document, spelling, &mut text).is_ok();
    let [mut compacted, mut compact] = [Vec::new(), Vec::new()];
    json::write_compact(&text, &mut compacted);
    if is_read {
        let outcome = json::write(document, json::Spelling { is_compact: true, ..spelling }, &mut compact);
        assert!(outcome.is_ok() && compact == compacted, "a copied and a logged document would differ");
    }
    is_read & json::write_edited(document, edits, &mut Vec::new()).is_ok()
}

/// Valid inputs for each of `TARGETS`, cut from a log.
pub fn seeds(log: &[u8]) -> [Vec<Vec<u8>>; 4] {
    let [mut maps, mut rows, mut documents]: [Vec<Vec<u8>>; 3] = Default::default();
    let after_length = |part: &[u8]| [&(part.len() as u16).to_le_bytes(), part].concat();
    for_each_item(log, |transaction, item| {
        let (kind, body) = match item {
            Item::Map(map) => {
                maps.push([&[transaction.dialect.flavor as u8], map].concat());
                return Some(());
            }
            Item::Rows { kind, body, .. } => (kind, body),
        };
        let (&flavor, map) = maps.last()?.split_first()?;
        let mode = (rows.len() as u8) << 1 & (2 | 8 | 16);
        rows.push([&[flavor | mode, kind.0][..], &after_length(map), body].concat());
        let plan = plan(map, transaction.dialect, AVRO)?;
        let event = RowsEvent::parse(kind, body).ok()?;
        let mut splitter = plan.split(&event).ok()?;
        while let Some(row) = splitter.next_row().ok()? {
            for (index, _) in plan.table.declared().filter(|(_, column)| matches!(column.layout, Layout::Json { .. })) {
                documents.extend(match (row.before.map(|image| image[index]), row.after.map(|image| image[index])) {
                    (Some(Slot::Value(document)), Some(Slot::JsonEdits(edits))) => {
                        Some([&after_length(document), edits].concat())
                    }
                    (_, Some(Slot::Value(document))) => Some(after_length(document)),
                    _ => None,
                });
            }
        }
        Some(())
    });
    [vec![log.to_vec()], maps, rows, documents]
}

#[cfg(test)]
mod tests {
    use super::*;

    fn mutate(input: &mut Vec<u8>, dice: &mut fastrand::Rng) {
        let at = dice.usize(..input.len());
        let end = input.len().min(at + dice.usize(1..9));
        match dice.u8(..6) {
            0 => input[at] ^= 1 << dice.u8(..8),
            1 => input[at] = dice.u8(..),
            2 => input[at..end].fill([0, 0x7f, 0x80, 0xfe, 0xff][dice.usize(..5)]),
            3 => input.truncate(at + 1),
            4 => input.insert(at, dice.u8(..)),
            _ => drop(input.drain(at + 1..end)),
        }
    }

    #[test]
    fn mutated_logs_are_read_or_refused_but_never_panic() {
        let mut inputs: [Vec<Vec<u8>>; 4] = Default::default();
        for file in std::fs::read_dir(concat!(env!("CARGO_MANIFEST_DIR"), "/integration/fuzz/logs")).unwrap() {
            let log = std::fs::read(file.unwrap().path()).unwrap();
            for (all, more) in inputs.iter_mut().zip(seeds(&log)) {
                all.extend(more);
            }
        }
        let mut dice = fastrand::Rng::with_seed(1);
        for (((name, target), mut inputs), rounds) in
            TARGETS.into_iter().zip(inputs).zip([1500, 10_000, 15_000, 50_000])
        {
            inputs.sort();
            assert!(inputs.iter().all(|input| target(input)), "{name} refuses what a server wrote");
            let accepted = (0..rounds).filter(|_| {
                let mut input = inputs[dice.usize(..inputs.len())].clone();
                for _ in 0..dice.u8(1..4) {
                    mutate(&mut input, &mut dice);
                }
                target(&input)
            });
            let accepted = accepted.count();
            assert!(0 < accepted && accepted < rounds, "{name} accepted {accepted} of {rounds}");
        }
    }
}
