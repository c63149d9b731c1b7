//! Encoded records on their way to the writer, end to end in one buffer.

use std::num::NonZeroI64;
use std::sync::Arc;

use crate::avro::Op;
use crate::maps::Route;
use crate::sink::{Header, Message};

/// What Kafka adds to a record that is alone in its batch.
const RECORD_OVERHEAD: usize = 128;

/// How far back a batch looks for a route before it lists it again.
const RECENT_ROUTES: usize = 8;

/// A record that its topic does not take.
#[derive(Debug)]
pub struct TooLarge {
    pub size: usize,
    pub route: Arc<Route>,
}

#[derive(Debug, Clone, Copy)]
struct Entry {
    route: u32,
    key_size: u32,
    value_size: u32,
    /// Else a size of 0 stands for null.
    may_be_empty: [bool; 2],
    partition: Option<i32>,
    timestamp_millis: Option<NonZeroI64>,
    headers: u8,
    counts_as: Option<Op>,
}

/// A state that a batch can be cut back to.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Mark {
    bytes: usize,
    entries: usize,
    headers: usize,
}

/// A record whose key and value lie at the end of the buffer.
#[derive(Debug, Clone, Copy)]
pub struct Draft {
    pub start: Mark,
    pub key_size: usize,
    /// Of the key and the value: whether one without bytes is empty, rather than null.
    pub may_be_empty: [bool; 2],
    pub partition: Option<i32>,
    pub timestamp_millis: Option<NonZeroI64>,
    pub counts_as: Option<Op>,
}

#[derive(Debug, Default)]
pub struct Batch {
    pub(super) bytes: Vec<u8>,
    pub(super) headers: Vec<Header>,
    entries: Vec<Entry>,
    routes: Vec<Arc<Route>>,
}

#[derive(Clone, Copy, Default)]
pub struct Volume {
    pub rows: u64,
    pub bytes: u64,
}

/// By operation.
pub type Tally = [Volume; Op::ALL.len()];

impl Batch {
    /// Keeps its memory.
    pub fn clear(&mut self) {
        self.cut_back(Mark::default());
        self.routes.clear();
    }

    /// Roughly, the memory that it has taken.
    pub fn room(&self) -> usize {
        self.bytes.capacity()
            + self.entries.capacity() * size_of::<Entry>()
            + self.headers.capacity() * size_of::<Header>()
    }

    /// For about as much as `other` holds, since a buffer that doubles its way up is copied as often.
    pub fn make_room_like(&mut self, other: &Self, most_bytes: usize) {
        if self.bytes.capacity() < other.bytes.len() {
            self.bytes.reserve_exact(other.bytes.len().min(most_bytes) * 9 / 8);
            self.entries.reserve_exact(other.entries.len().min(most_bytes / 256) * 9 / 8);
        }
    }

    pub fn is_empty(&self) -> bool {
        self.entries.is_empty()
    }

    /// Roughly, in memory.
    pub fn size(&self) -> usize {
        self.bytes.len() + self.entries.len() * size_of::<Entry>() + self.headers.len() * 128
    }

    pub fn mark(&self) -> Mark {
        Mark { bytes: self.bytes.len(), entries: self.entries.len(), headers: self.headers.len() }
    }

    pub fn cut_back(&mut self, mark: Mark) {
        self.bytes.truncate(mark.bytes);
        self.entries.truncate(mark.entries);
        self.headers.truncate(mark.headers);
    }

    /// Of the keys, values and headers that were written after `mark`.
    fn size_since(&self, mark: Mark) -> usize {
        let headers = self.headers[mark.headers..]
            .iter()
            .map(|header| header.name.len() + header.value.as_ref().map_or(0, Vec::len));
        self.bytes.len() - mark.bytes + headers.sum::<usize>()
    }

    /// Call it once the key has been written. Without a key, a record goes to the first partition.
    pub(super) fn draft(&self, start: Mark) -> Draft {
        let key_size = self.bytes.len() - start.bytes;
        Draft {
            start,
            key_size,
            may_be_empty: [false; 2],
            partition: (key_size == 0).then_some(0),
            timestamp_millis: None,
            counts_as: None,
        }
    }

    #[inline]
    pub(super) fn finish(&mut self, route: &Arc<Route>, draft: Draft) {
        let recent = self.routes.iter().rev().take(RECENT_ROUTES).position(|known| Arc::ptr_eq(known, route));
        if recent.is_none() {
            self.routes.push(route.clone());
        }
        self.entries.push(Entry {
            route: (self.routes.len() - 1 - recent.unwrap_or(0)) as u32,
            key_size: draft.key_size as u32,
            value_size: (self.bytes.len() - draft.start.bytes - draft.key_size) as u32,
            may_be_empty: draft.may_be_empty,
            timestamp_millis: draft.timestamp_millis,
            partition: draft.partition,
            headers: (self.headers.len() - draft.start.headers) as u8,
            counts_as: draft.counts_as,
        });
    }

    /// A record that is too large for its topic is left out.
    #[inline]
    pub(super) fn finish_if_it_fits(&mut self, route: &Arc<Route>, draft: Draft) -> Result<(), TooLarge> {
        let size = self.size_since(draft.start);
        if size > route.topic.max_bytes.saturating_sub(RECORD_OVERHEAD) {
            self.cut_back(draft.start);
            return Err(TooLarge { size, route: route.clone() });
        }
        self.finish(route, draft);
        Ok(())
    }

    /// What its records count as. A route may come more than once.
    pub fn tallies(&self) -> impl Iterator<Item = (&Route, Tally)> {
        let mut tallies = vec![Tally::default(); self.routes.len()];
        for entry in &self.entries {
            if let Some(op) = entry.counts_as {
                let volume = &mut tallies[entry.route as usize][op as usize];
                volume.rows += 1;
                volume.bytes += u64::from(entry.key_size) + u64::from(entry.value_size);
            }
        }
        self.routes.iter().map(Arc::as_ref).zip(tallies)
    }

    #[cfg(test)]
    pub fn operations(&self) -> impl Iterator<Item = Option<Op>> {
        self.entries.iter().map(|entry| entry.counts_as)
    }

    pub fn messages(&self) -> impl Iterator<Item = Message<'_>> {
        let mut bytes = self.bytes.as_slice();
        let mut headers = self.headers.as_slice();
        self.entries.iter().map(move |entry| {
            let mut next =
                |size: u32, may_be_empty| bytes.split_off(..size as usize).filter(|_| size > 0 || may_be_empty);
            let key = next(entry.key_size, entry.may_be_empty[0]);
            let value = next(entry.value_size, entry.may_be_empty[1]);
            let timestamp_millis = entry.timestamp_millis.map(i64::from);
            let route = &self.routes[entry.route as usize];
            let headers = headers.split_off(..usize::from(entry.headers)).unwrap_or_default();
            Message { topic: &route.topic.name, partition: entry.partition, key, value, headers, timestamp_millis }
        })
    }
}
