//! The readers' connections. One that a reader has left serves the next, since a small table is read faster than a
//! connection is made, and an account may be allowed only a few.

use std::sync::{Arc, Condvar, Mutex, MutexGuard, PoisonError, Weak};
use std::time::{Duration, Instant};

use crate::config::SourceConfig;
use crate::error::Result;
use crate::runtime::locked;
use crate::source::Server;

/// One that has lain idle for longer may have been dropped on the way.
const FRESH_FOR: Duration = Duration::from_secs(2);
/// A reader that has been given up leaves its connection when its read ends, which a lock can put off for long.
const WAIT_FOR_RETURN: Duration = Duration::from_secs(2);

#[derive(Default)]
struct Stock {
    left: Vec<(Instant, Server)>,
    in_use: usize,
}

struct Shared {
    limit: usize,
    stock: Mutex<Stock>,
    returned: Condvar,
}

impl Shared {
    /// Waits a while for a connection to be left, or for fewer than `in_use` to be in use.
    fn await_fewer_than(&self, in_use: usize) -> MutexGuard<'_, Stock> {
        let is_short = |stock: &mut Stock| stock.left.is_empty() && stock.in_use >= in_use;
        let waited = self.returned.wait_timeout_while(locked(&self.stock), WAIT_FOR_RETURN, is_short);
        waited.unwrap_or_else(PoisonError::into_inner).0
    }
}

impl Stock {
    fn take_fresh(&mut self) -> Option<Server> {
        self.left.retain(|(left_at, _)| left_at.elapsed() < FRESH_FOR);
        self.left.pop().map(|(_, server)| server)
    }
}

/// Dropping it closes the connections that have been left, and those that are left later.
pub struct Spares(Arc<Shared>);

/// One reader's access to the spares. The default has none.
#[derive(Default)]
pub struct SparesHandle(Weak<Shared>);

impl Spares {
    pub fn for_readers(limit: usize) -> Self {
        Self(Arc::new(Shared { limit, stock: Mutex::default(), returned: Condvar::new() }))
    }

    pub fn handle(&self) -> SparesHandle {
        SparesHandle(Arc::downgrade(&self.0))
    }
}

impl SparesHandle {
    /// `leave` must follow, even after an error.
    pub(super) fn take_or_connect(&self, source: &Arc<SourceConfig>) -> Result<Server> {
        let Some(shared) = self.0.upgrade() else { return Server::connect(source) };
        let mut stock = shared.await_fewer_than(shared.limit);
        stock.in_use += 1;
        let in_use = stock.in_use;
        let spare = stock.take_fresh();
        drop(stock);
        match spare.map_or_else(|| Server::connect(source), Ok) {
            // The account may have no more, and another reader may be about to leave its own.
            Err(error) if error.kind().is_transient() && in_use > 1 => {
                shared.await_fewer_than(2).take_fresh().ok_or(error)
            }
            connected => connected,
        }
    }

    pub(super) fn leave(&self, server: Option<Server>) {
        let Some(shared) = self.0.upgrade() else { return };
        let mut stock = locked(&shared.stock);
        stock.in_use -= 1;
        stock.left.extend(server.filter(|server| server.connection.is_open()).map(|server| (Instant::now(), server)));
        shared.returned.notify_all();
    }
}
