//! Something that expires, and is fetched anew well before it does.

use std::sync::Mutex;
use std::time::{Duration, SystemTime};

use crate::error::{Error, Result};
use crate::runtime::locked;

/// Between two attempts, whatever lifetime an issuer gives.
const SHORTEST_PAUSE: Duration = Duration::from_millis(250);
const LONGEST_PAUSE: Duration = Duration::from_secs(10);

#[derive(Clone)]
pub struct Token<T = String> {
    pub value: T,
    /// By the wall clock, which also counts the time that a machine sleeps.
    pub expires_at: SystemTime,
}

pub struct Renewed<T = String> {
    /// Held during a fetch, so that only one runs.
    fetching: Mutex<()>,
    state: Mutex<State<T>>,
}

struct State<T> {
    token: Option<Token<T>>,
    next_attempt: SystemTime,
    /// Of the last attempt, with the number that have failed in a row.
    failure: Option<(Error, u32)>,
}

impl<T: Clone> State<T> {
    fn valid(&self, now: SystemTime) -> Option<Token<T>> {
        self.token.clone().filter(|token| now < token.expires_at)
    }

    /// `None` if it is time for an attempt.
    fn answer(&self, now: SystemTime) -> Option<Result<Token<T>>> {
        let failure = || self.failure.as_ref().map(|(error, _)| Err(error.clone()));
        self.valid(now).map(Ok).or_else(failure).filter(|_| now < self.next_attempt)
    }

    fn note(&mut self, fetched: Result<Token<T>>, now: SystemTime) -> Result<Token<T>> {
        match fetched {
            Ok(token) => {
                // A broker ends a session with its token, so a client must have the next one well before.
                let half_life = token.expires_at.duration_since(now).unwrap_or_default() / 2;
                *self = Self {
                    token: Some(token.clone()),
                    next_attempt: now + half_life.max(SHORTEST_PAUSE),
                    failure: None,
                };
                Ok(token)
            }
            Err(error) => {
                let failures = self.failure.as_ref().map_or(0, |(_, count)| *count);
                let valid = self.valid(now);
                if failures == 0 && valid.is_some() {
                    tracing::warn!(
                        "a token cannot be renewed, and the last one serves until it expires: {}",
                        error.summary()
                    );
                }
                let longest = if error.kind().is_transient() { LONGEST_PAUSE / 5 } else { LONGEST_PAUSE };
                self.next_attempt = now + (SHORTEST_PAUSE * 2_u32.pow(failures.min(8))).min(longest);
                self.failure = Some((error.clone(), failures.saturating_add(1)));
                valid.ok_or(error)
            }
        }
    }
}

impl<T: Clone> Renewed<T> {
    pub const fn new() -> Self {
        Self {
            fetching: Mutex::new(()),
            state: Mutex::new(State { token: None, next_attempt: SystemTime::UNIX_EPOCH, failure: None }),
        }
    }

    /// While the source fails, the last token serves for as long as it is valid.
    pub fn get(&self, fetch: impl FnOnce() -> Result<Token<T>>) -> Result<Token<T>> {
        let valid = locked(&self.state).valid(SystemTime::now());
        let _turn = match (self.fetching.try_lock(), valid) {
            (Ok(turn), _) => turn,
            // Nobody with a valid token waits for another thread's fetch.
            (Err(_), Some(token)) => return Ok(token),
            (Err(_), None) => locked(&self.fetching),
        };
        if let Some(answer) = locked(&self.state).answer(SystemTime::now()) {
            return answer;
        }
        let fetched = fetch();
        locked(&self.state).note(fetched, SystemTime::now())
    }

    /// Why the last attempt failed, if it did.
    pub fn failure(&self) -> Option<Error> {
        locked(&self.state).failure.as_ref().map(|(error, _)| error.clone())
    }

    /// For a token that a server has refused: the next call asks for another.
    pub fn renew_early(&self) {
        let mut state = locked(&self.state);
        if state.failure.is_none() {
            state.next_attempt = SystemTime::UNIX_EPOCH;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::error::Kind;

    fn at(seconds: u64) -> SystemTime {
        SystemTime::UNIX_EPOCH + Duration::from_secs(seconds)
    }

    #[test]
    fn a_token_is_renewed_at_half_its_life_and_serves_to_its_end_if_that_fails() {
        let mut state = Renewed::new().state.into_inner().unwrap();
        state.note(Ok(Token { value: 1, expires_at: at(100) }), at(0)).unwrap();
        assert_eq!([49, 50].map(|now| state.answer(at(now)).is_some()), [true, false]);
        let mut fail = |now| state.note(Err(Kind::Kafka.error("down")), at(now)).map(|token| token.value).ok();
        assert_eq!([fail(50), fail(99), fail(100)], [Some(1), Some(1), None]);
        assert!(state.answer(at(100)).is_some_and(|answer| answer.is_err()));
        assert!(state.answer(at(102)).is_none());
    }
}
