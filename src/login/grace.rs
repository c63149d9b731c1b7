//! A secret is seldom changed on the server and in its file at the same moment. In between, a refusal is no reason to stop.

use std::sync::Mutex;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, Instant};

use crate::error::{Error, Kind};
use crate::runtime::locked;

/// Kubernetes takes up to two minutes to update a mounted Secret.
const GRACE: Duration = Duration::from_secs(180);
/// A refusal this long after the last one belongs to another rotation.
const PAUSE: Duration = Duration::from_secs(120);

const WAITING: &str = "waiting for a new secret";

static IS_RETRYING: AtomicBool = AtomicBool::new(false);

/// For the one command that tries again. To any other, a refusal is final.
pub fn await_rotations() {
    IS_RETRYING.store(true, Relaxed);
}

/// Whether it is a refusal that is being waited out.
pub fn is_awaited(error: &Error) -> bool {
    error.summary().starts_with(WAITING)
}

/// For one server.
pub struct Grace {
    /// The kind of error that has the connector try again.
    retried_as: Kind,
    state: Mutex<State>,
}

#[derive(Clone, Copy)]
enum State {
    /// A login that has never worked is simply wrong.
    Untried,
    Accepted,
    Refused {
        first: Instant,
        last: Instant,
    },
}

impl Grace {
    pub const fn new(retried_as: Kind) -> Self {
        Self { retried_as, state: Mutex::new(State::Untried) }
    }

    pub fn note_login(&self) {
        *locked(&self.state) = State::Accepted;
    }

    /// For a failed login whose secrets or certificates can change.
    pub fn soften(&self, refusal: Error) -> Error {
        if IS_RETRYING.load(Relaxed) { self.soften_at(refusal, Instant::now()) } else { refusal }
    }

    fn soften_at(&self, refusal: Error, now: Instant) -> Error {
        let mut state = locked(&self.state);
        let first = match *state {
            _ if refusal.kind().is_transient() => return refusal,
            State::Untried => return refusal,
            State::Refused { first, last } if now - last < PAUSE => first,
            State::Accepted | State::Refused { .. } => now,
        };
        *state = State::Refused { first, last: now };
        if now - first >= GRACE { refusal } else { refusal.into_kind(self.retried_as).at(WAITING) }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Whether the refusals at these seconds are retried.
    fn retried<const N: usize>(grace: &Grace, seconds: [u64; N]) -> [bool; N] {
        let start = Instant::now();
        seconds.map(|at| {
            grace.soften_at(Kind::Permission.error(""), start + Duration::from_secs(at)).kind().is_transient()
        })
    }

    #[test]
    fn only_a_login_that_has_worked_is_waited_for_and_not_for_ever() {
        let grace = Grace::new(Kind::Database);
        assert_eq!(retried(&grace, [0]), [false]);
        grace.note_login();
        assert_eq!(retried(&grace, [0, 50, 100, 150, 179, 180]), [true, true, true, true, true, false]);
        grace.note_login();
        assert_eq!(retried(&grace, [0, 50, 1000, 1050]), [true; 4]);
    }
}
