//! What a copy needs of the database and of the stream. Tests play both.

use std::sync::Arc;

use crate::config::Config;
use crate::runtime::Alarm;
use crate::source::Place;
use crate::source::snapshot::{Lister, Spares, TableReader, Watermark};
use crate::table::TableName;

/// Where the stream stands, between two transactions.
#[derive(Clone, Copy)]
pub struct LogView<'a> {
    pub place: &'a Place,
    pub low_watermark: &'a dyn Fn() -> Watermark,
}

pub trait Readers {
    fn list(&self, low_watermark: Watermark) -> Lister;

    fn open(&self, table: &TableName) -> TableReader;

    /// No table is being copied, so connections need not be kept.
    fn rest(&mut self) {}
}

pub struct ServerReaders {
    config: Arc<Config>,
    wake: Arc<Alarm>,
    spares: Spares,
}

impl ServerReaders {
    /// `wake` is rung for each answer.
    pub fn new(config: &Arc<Config>, wake: &Arc<Alarm>) -> Self {
        Self {
            config: config.clone(),
            wake: wake.clone(),
            spares: Spares::for_readers(config.snapshot.readers as usize),
        }
    }
}

impl Readers for ServerReaders {
    fn list(&self, low_watermark: Watermark) -> Lister {
        Lister::start(&self.config.source, low_watermark, &self.wake)
    }

    fn open(&self, table: &TableName) -> TableReader {
        TableReader::start(&self.config.source, table, self.spares.handle(), &self.wake)
    }

    fn rest(&mut self) {
        *self = Self::new(&self.config, &self.wake);
    }
}
