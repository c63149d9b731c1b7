//! Connections that a reader has left for the next table's, since a small table is read faster than one is made.

use std::sync::{Arc, Mutex, Weak};
use std::time::{Duration, Instant};

use crate::config::SourceConfig;
use crate::error::Result;
use crate::runtime::locked;
use crate::source::{Catalog, Server};

/// One that has lain idle for longer may have been dropped on the way.
const FRESH_FOR: Duration = Duration::from_secs(2);

pub(super) struct Connections {
    pub server: Server,
    pub catalog: Catalog,
}

type Shelf = Mutex<Vec<(Instant, Connections)>>;

/// Dropping it closes them, and those that are left later.
#[derive(Default)]
pub struct Spares(Arc<Shelf>);

/// A reader's access to the spares. The default has none.
#[derive(Default)]
pub struct SparesHandle(Weak<Shelf>);

impl Spares {
    pub fn handle(&self) -> SparesHandle {
        SparesHandle(Arc::downgrade(&self.0))
    }
}

impl SparesHandle {
    pub(super) fn take_or_connect(&self, source: &Arc<SourceConfig>) -> Result<Connections> {
        while let Some((left_at, connections)) = self.0.upgrade().and_then(|shelf| locked(&shelf).pop()) {
            if left_at.elapsed() < FRESH_FOR {
                return Ok(connections);
            }
        }
        let server = Server::connect(source)?;
        Ok(Connections { catalog: Catalog::new(source, server.flavor), server })
    }

    pub(super) fn leave(&self, connections: Connections) {
        if let Some(shelf) = self.0.upgrade().filter(|_| connections.server.connection.is_open()) {
            locked(&shelf).push((Instant::now(), connections));
        }
    }
}
