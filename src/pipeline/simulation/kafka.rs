//! One partition with transactions, and a consumer of it.

use std::collections::{BTreeMap, VecDeque};

use super::database::{Change, Row};
use crate::avro::{Op, SchemaId, wire};
use crate::pipeline::queue::Queued;
use crate::sink::Checkpoint;

pub struct Kafka {
    committed: Vec<(Op, Change)>,
    /// As it is stored, so that a restart has only what the format holds.
    checkpoint: String,
    open: VecDeque<Queued>,
}

fn read_image(datum: &mut &[u8]) -> Option<Row> {
    let mut next = || {
        let (number, rest) = wire::read_long(datum);
        *datum = rest;
        number as i32
    };
    let is_present = next() == 1;
    is_present.then(|| (next(), next()))
}

impl Kafka {
    pub fn new(checkpoint: &Checkpoint) -> Self {
        Self { committed: Vec::new(), checkpoint: serde_json::to_string(checkpoint).unwrap(), open: VecDeque::new() }
    }

    pub fn checkpoint(&self) -> Checkpoint {
        serde_json::from_str(&self.checkpoint).unwrap()
    }

    pub fn produce(&mut self, queued: Queued) {
        self.open.push_back(queued);
    }

    pub fn open_boundaries(&self) -> usize {
        self.open.iter().filter(|queued| queued.boundary.is_some()).count()
    }

    pub fn commit(&mut self, mut boundaries: usize) {
        while boundaries > 0 {
            let Queued { batch, boundary } = self.open.pop_front().unwrap();
            for (message, counts_as) in batch.messages().zip(batch.operations()) {
                let (Some(op), Some(value)) = (counts_as, message.value) else { continue };
                let (_, mut datum) = SchemaId::read_frame(value).unwrap();
                self.committed.push((op, Change { before: read_image(&mut datum), after: read_image(&mut datum) }));
            }
            if let Some(boundary) = boundary {
                self.checkpoint = serde_json::to_string(&boundary.checkpoint).unwrap();
                boundaries -= 1;
            }
        }
    }

    pub fn abort(&mut self) {
        self.open.clear();
    }

    /// Those that came from the log.
    pub fn changes(&self) -> Vec<Change> {
        self.committed.iter().filter(|(op, _)| *op != Op::Read).map(|(_, change)| *change).collect()
    }

    /// The consumer's table; or the first record that was stale, since it does not follow from the one before it.
    pub fn replay(&self) -> Result<BTreeMap<i32, i32>, Change> {
        let mut known: BTreeMap<i32, Option<Row>> = BTreeMap::new();
        for &(op, change) in &self.committed {
            let (id, _) = change.after.or(change.before).unwrap();
            let expected = if op == Op::Read { change.after } else { change.before };
            if known.insert(id, change.after).is_some_and(|held| held != expected) {
                return Err(change);
            }
        }
        Ok(known.into_values().flatten().collect())
    }
}
