//! Which tables are being copied, whose turn it is, and how far the whole copy has come.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::{Duration, Instant};

use super::plan_queue::{PlanQueue, Plans};
use super::readers::{LogView, Readers};
use super::reads::Crew;
use super::table_copy::{Published, TableCopy, Work};
use super::trouble::Trouble;
use crate::binlog::statement::Statement;
use crate::config::Config;
use crate::error::Result;
use crate::sink::{CopyJob, CopyProgress, TableProgress, Waiting};
use crate::source::Place;
use crate::source::snapshot::{ChunkSize, Lister};
use crate::table::TableName;

enum Listing {
    NotAsked,
    Asked(Lister),
    Known { tables: Vec<(TableName, u64)>, waiting: Waiting },
}

pub struct Copier {
    config: Arc<Config>,
    readers: Box<dyn Readers>,
    /// `None` while there is nothing to copy.
    progress: Option<CopyProgress>,
    /// Whether the progress has changed since `take_news`.
    has_news: bool,
    listing: Listing,
    /// They take turns.
    copies: VecDeque<TableCopy>,
    unplanned: PlanQueue,
    /// Whether tables that wait for their plans make room for others to be read.
    reads_ahead: bool,
    /// Held tables, whose copies wait.
    paused: Vec<TableName>,
    /// The rate limit.
    not_before: Instant,
}

impl Copier {
    pub fn new(config: &Arc<Config>, readers: Box<dyn Readers>, progress: Option<&CopyProgress>) -> Self {
        Self {
            config: config.clone(),
            readers,
            progress: progress.cloned(),
            has_news: false,
            listing: Listing::NotAsked,
            copies: VecDeque::new(),
            unplanned: PlanQueue::default(),
            // Rows count towards the limit only once they are published.
            reads_ahead: config.snapshot.rows_per_second.is_none(),
            paused: Vec::new(),
            not_before: Instant::now(),
        }
    }

    pub fn progress(&self) -> Option<&CopyProgress> {
        self.progress.as_ref()
    }

    pub fn take_news(&mut self) -> bool {
        std::mem::take(&mut self.has_news)
    }

    /// How many tables are not done, and about how many rows they have left. `None` until they have been listed.
    pub fn remaining(&self) -> Option<(usize, u64)> {
        match (&self.progress, &self.listing) {
            (None, _) => Some((0, 0)),
            (Some(progress), Listing::Known { tables, waiting }) => Some(progress.remaining(tables, waiting)),
            (Some(_), _) => None,
        }
    }

    fn open_copies(&self) -> impl Iterator<Item = &TableCopy> {
        self.copies.iter().chain(self.unplanned.iter())
    }

    /// A copy that is dropped is opened again from its stored cursor, unless it is paused.
    fn drop_copies(&mut self, is_dropped: impl Fn(&TableCopy) -> bool) {
        self.copies.retain(|copy| !is_dropped(copy));
        self.unplanned.retain(|copy| !is_dropped(copy));
    }

    /// Whether a new session would publish again some of what this one has, or read many tables again.
    pub fn would_repeat(&self) -> bool {
        self.open_copies().any(TableCopy::would_repeat) || self.unplanned.len() > self.config.snapshot.readers as usize
    }

    /// For a session that is to end once it would repeat nothing.
    pub fn stop_reading_ahead(&mut self) {
        self.reads_ahead = false;
    }

    pub fn add_job(&mut self, job: CopyJob) {
        self.progress.get_or_insert_default().add_job(job);
        self.listing = Listing::NotAsked;
    }

    pub fn copy_again(&mut self, table: &TableName) {
        self.drop_copies(|copy| copy.name() == table);
        self.progress.get_or_insert_default().begin_anew(table);
        self.has_news = true;
    }

    /// Whether anything is left to copy but held tables.
    pub fn has_work(&self) -> bool {
        let Some(progress) = &self.progress else { return false };
        let are_all_begun = matches!(&self.listing, Listing::Known { waiting, .. } if waiting.is_empty());
        let are_all_paused = progress.copying().iter().all(|table| self.paused.contains(&table.name));
        !are_all_begun || !are_all_paused || progress.copying().is_empty()
    }

    /// These tables' copies wait, and any other goes on from its stored cursor.
    pub fn pause(&mut self, held: Vec<TableName>) {
        self.drop_copies(|copy| held.contains(copy.name()));
        self.paused = held;
    }

    /// The stream must tell it of each change that it publishes.
    pub fn copy_of(&mut self, table: &TableName) -> Option<&mut TableCopy> {
        self.copies.iter_mut().find(|copy| copy.name() == table).or_else(|| self.unplanned.copy_of(table))
    }

    pub fn note_statement(&mut self, statement: &Statement) {
        self.drop_copies(|copy| statement.concerns(copy.name()));
        let (Statement::Rename(pairs), Some(progress)) = (statement, &mut self.progress) else { return };
        let filter = self.config.source.filter();
        for (old, new) in pairs {
            if (progress.owes(old) || progress.is_copying(new)) && filter.captures(new) {
                progress.begin_anew(new);
            }
        }
    }

    /// How long the stream may be waited for. Readers and the preparer end that wait when they have an answer.
    pub fn patience(&self, place: &Place, is_prepared: impl Fn(&TableName) -> bool) -> Option<Duration> {
        let is_held_back =
            self.copies.iter().any(|copy| copy.is_ready(place)) || self.unplanned.next().is_some_and(is_prepared);
        is_held_back.then(|| self.not_before.saturating_duration_since(Instant::now()))
    }

    /// What can be published at this place in the log. Once it has been, it must be passed to `finish`.
    pub fn next_work(&mut self, log: LogView<'_>, plans: &mut dyn Plans) -> Result<Option<(TableName, Work)>, Trouble> {
        for copy in self.open_copies().filter(|copy| copy.has_overflowed()) {
            tracing::warn!("too many rows of {} changed while it was read, so that read is repeated", copy.name());
        }
        self.drop_copies(TableCopy::has_overflowed);
        self.list(log)?;
        let crew = Crew { readers: &*self.readers, size: self.readers_per_table(), log };
        for copy in &mut self.copies {
            copy.receive(crew)?;
        }
        if Instant::now() < self.not_before {
            return Ok(None);
        }
        // Not before the high watermark: the log may hold rows of an earlier shape, whose schema must come first.
        let needs_plan = |copy: &TableCopy| copy.is_ready(log.place) && copy.first_rows().is_some();
        while let Some(copy) = self.copies.iter().position(needs_plan).and_then(|index| self.copies.remove(index)) {
            self.unplanned.push(copy, plans);
        }
        if let Some(copy) = self.unplanned.pop_prepared(plans) {
            self.copies.push_front(copy);
        }
        let Some(copy) = self.copies.iter_mut().find(|copy| copy.is_ready(log.place)) else { return Ok(None) };
        let plan = |table: &_| plans.plan(table);
        let work = copy.take_work(crew, &self.config.records, plan).map_err(|error| Trouble::of(copy.name(), error))?;
        Ok(Some((copy.name().clone(), work)))
    }

    /// Readers that no other table waits for are shared among those that are being copied.
    fn readers_per_table(&self) -> usize {
        let are_all_begun = matches!(&self.listing, Listing::Known { waiting, .. } if waiting.is_empty());
        let is_shared = are_all_begun && self.config.snapshot.rows_per_second.is_none();
        if is_shared {
            (self.config.snapshot.readers as usize / (self.copies.len() + self.unplanned.readers()).max(1)).max(1)
        } else {
            1
        }
    }

    fn list(&mut self, log: LogView<'_>) -> Result<()> {
        let Some(progress) = &self.progress else { return Ok(()) };
        match &mut self.listing {
            Listing::NotAsked => self.listing = Listing::Asked(self.readers.list((log.low_watermark)())),
            Listing::Asked(lister) => {
                if let Some(tables) = lister.take(log.place)? {
                    self.listing = Listing::Known { waiting: progress.waiting(&tables), tables };
                    self.has_news = true;
                }
            }
            Listing::Known { .. } => {}
        }
        Ok(())
    }

    pub fn finish(&mut self, table: &TableName, work: Work, published: Published, log: LogView<'_>) -> Result<()> {
        let crew = Crew { readers: &*self.readers, size: self.readers_per_table(), log };
        let Some(progress) = &mut self.progress else { return Ok(()) };
        let index = self.copies.iter().position(|copy| copy.name() == table);
        let Some(mut copy) = index.and_then(|index| self.copies.remove(index)) else { return Ok(()) };
        self.has_news = true;
        let mut is_done = false;
        match work {
            Work::Begin { is_resumed: true, .. } => tracing::info!("going on with the copy of {table}"),
            Work::Begin { .. } => {
                tracing::info!("copying {table}");
                progress.rewind(table);
            }
            Work::Chunk(chunk) => {
                self.not_before = Instant::now() + self.config.snapshot.pause_after(chunk.rows_read());
                is_done = chunk.is_last();
                progress.note_chunk(table, copy.finish(chunk, published, &self.config.records), published.rows);
            }
            Work::End => is_done = true,
        }
        if is_done {
            progress.finish(table);
        } else {
            copy.receive(crew)?;
            self.copies.push_back(copy);
        }
        Ok(())
    }

    /// Gives each free reader a table, or ends the copy if none is left.
    pub fn open_tables(&mut self, log: LogView<'_>) {
        let waiting = if self.reads_ahead { self.unplanned.readers() } else { self.unplanned.len() };
        while self.copies.len() + waiting < self.config.snapshot.readers as usize {
            let Some(table) = self.next_table() else {
                if self.has_news && self.open_copies().next().is_none() {
                    self.readers.rest();
                }
                break;
            };
            let chunk_size = ChunkSize::at_most(self.config.snapshot.rows_per_chunk());
            self.copies.push_back(TableCopy::open(table, chunk_size, Crew { readers: &*self.readers, size: 1, log }));
            self.has_news = true;
        }
        let is_listed = matches!(self.listing, Listing::Known { .. });
        if let Some(progress) = self.progress.take_if(|progress| is_listed && progress.copying().is_empty()) {
            let rows = progress.rows_copied();
            tracing::info!("the copy is done: {rows} {}", if rows == 1 { "row" } else { "rows" });
            self.listing = Listing::NotAsked;
            self.has_news = true;
        }
    }

    /// A table that was begun and has no reader, or else the next of the first job.
    fn next_table(&mut self) -> Option<TableProgress> {
        if !matches!(self.listing, Listing::Known { .. }) {
            return None;
        }
        let is_unread = |table: &&TableProgress| {
            !self.paused.contains(&table.name) && !self.open_copies().any(|copy| *copy.name() == table.name)
        };
        if let Some(table) = self.progress.as_ref()?.copying().iter().find(is_unread) {
            return Some(table.clone());
        }
        loop {
            let Listing::Known { waiting, .. } = &mut self.listing else { return None };
            let name = self.progress.as_mut()?.begin_next(waiting)?;
            self.has_news = true;
            self.drop_copies(|copy| *copy.name() == name);
            if !self.paused.contains(&name) {
                return Some(TableProgress { name, cursor: None, rows: 0 });
            }
        }
    }
}
