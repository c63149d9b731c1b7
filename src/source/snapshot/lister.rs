//! Lists the captured tables for a copy, on a thread of its own, since that may take long on a large server.

use std::sync::Arc;
use std::sync::mpsc::{self, Receiver};

use super::Watermark;
use crate::config::SourceConfig;
use crate::error::Result;
use crate::runtime::{self, Alarm};
use crate::source::{Catalog, Inventory, Place, Server};
use crate::table::TableName;

/// In order of name, each with the server's estimate of its rows.
type Tables = Vec<(TableName, u64)>;

pub struct Lister {
    answers: Receiver<Result<(Tables, Place)>>,
    /// With the end of the log at that time.
    answer: Option<(Tables, Place)>,
}

impl Lister {
    pub fn start(source: &Arc<SourceConfig>, low_watermark: Watermark, wake: &Arc<Alarm>) -> Self {
        let (sender, answers) = mpsc::channel();
        let source = source.clone();
        let wake = wake.clone();
        runtime::spawn("lister", move || {
            let _unheard = sender.send(list(&source, &low_watermark));
            wake.ring();
        });
        Self { answers, answer: None }
    }

    #[cfg(test)]
    pub fn answered(tables: Tables, high_watermark: Place) -> Self {
        Self { answers: mpsc::channel().1, answer: Some((tables, high_watermark)) }
    }

    /// The list, once the stream is at a `place` where it has seen every rename that may have hidden a table from it.
    pub fn take(&mut self, place: &Place) -> Result<Option<Tables>> {
        if let Ok(answer) = self.answers.try_recv() {
            self.answer = Some(answer?);
        }
        Ok(self.answer.take_if(|(_, high_watermark)| *place >= *high_watermark).map(|(tables, _)| tables))
    }
}

fn list(source: &Arc<SourceConfig>, low_watermark: &Watermark) -> Result<(Tables, Place)> {
    let mut server = Server::connect(source)?;
    let filter = source.filter();
    low_watermark.await_visible(&mut server, || false)?;
    let mut inventory = Inventory::new(source);
    let tables = inventory.tables()?;
    let high_watermark = low_watermark.log_end(&mut server)?;
    for pattern in filter.idle_patterns(&tables) {
        if let Some(name) = pattern.sample().filter(|name| filter.captures(name)) {
            Catalog::new(source, server.flavor).require_readable(&name)?;
        }
        tracing::warn!("`{pattern}` matches no table that the account can see, so there is none to copy");
    }
    Ok((inventory.estimate_rows(tables)?, high_watermark))
}
