//! When the writer commits. It is told the time, and does nothing itself.

use std::time::{Duration, Instant};

use super::queue::Pace;
use crate::config::Config;

const BACKLOG_INTERVAL: Duration = Duration::from_millis(500);
/// Nothing is sent during a commit, so the interval doubles up to this while a backlog lasts.
const LASTING_BACKLOG_INTERVAL: Duration = Duration::from_secs(2);
/// A replica that lags, or a clock that is slow, makes a trickle look like a backlog. That gains nothing by waiting.
const LASTING_BACKLOG_BYTES_PER_SECOND: f64 = (8 << 20) as f64;
/// Brokers work for each partition of each transaction, so a backlog over many is committed less often.
const INTERVAL_PER_PARTITION: Duration = Duration::from_millis(20);
const LONGEST_BACKLOG_INTERVAL: Duration = Duration::from_secs(5);
/// A pause this long ends a backlog.
const LULL: Duration = Duration::from_millis(50);
/// Without transactions a record is visible at once, and a checkpoint only limits the repeats after a crash.
const AT_LEAST_ONCE_INTERVAL: Duration = Duration::from_millis(250);
const POSITION_INTERVAL: Duration = Duration::from_secs(5);
const IDLE_INTERVAL: Duration = Duration::from_secs(30);

/// When the first and the last uncommitted records were sent.
#[derive(Clone, Copy)]
struct Sent {
    first: Instant,
    last: Instant,
    bytes: usize,
    partitions: usize,
}

pub struct CommitPolicy {
    /// The least time between two commits.
    interval: Duration,
    /// For a backlog over few partitions.
    shortest_backlog: Duration,
    longest_backlog: Duration,
    committed_at: Instant,
    sent: Option<Sent>,
    has_moved: bool,
    is_inside_transaction: bool,
    pace: Pace,
}

impl CommitPolicy {
    pub fn new(config: &Config, now: Instant) -> Self {
        let least = if config.is_transactional() { Duration::ZERO } else { AT_LEAST_ONCE_INTERVAL };
        let longest_backlog = match config.kafka.transaction_timeout() {
            _ if !config.is_transactional() => BACKLOG_INTERVAL,
            Some(timeout) => (timeout / 12).clamp(BACKLOG_INTERVAL, LONGEST_BACKLOG_INTERVAL),
            None => LONGEST_BACKLOG_INTERVAL,
        };
        Self::just_committed(config.kafka.commit_interval().max(least), longest_backlog, now)
    }

    fn just_committed(interval: Duration, longest_backlog: Duration, now: Instant) -> Self {
        Self {
            interval,
            shortest_backlog: BACKLOG_INTERVAL,
            longest_backlog,
            committed_at: now,
            sent: None,
            has_moved: false,
            is_inside_transaction: false,
            pace: Pace::Backlog,
        }
    }

    pub fn note_commit(&mut self, now: Instant) {
        let doubled = (2 * self.shortest_backlog).min(LASTING_BACKLOG_INTERVAL).min(self.longest_backlog);
        let shortest_backlog = if self.does_backlog_last() { doubled } else { BACKLOG_INTERVAL };
        *self = Self { shortest_backlog, ..Self::just_committed(self.interval, self.longest_backlog, now) };
    }

    /// Whether its records kept coming, and fast, for the whole interval.
    fn does_backlog_last(&self) -> bool {
        let Some(sent) = self.sent.filter(|_| self.pace == Pace::Backlog) else { return false };
        let interval = self.backlog_interval(sent);
        let is_unbroken = sent.last + LULL > sent.first + interval;
        is_unbroken && sent.bytes as f64 >= LASTING_BACKLOG_BYTES_PER_SECOND * interval.as_secs_f64()
    }

    /// `partitions` is how many all the uncommitted records may have gone to.
    pub fn note_records(&mut self, now: Instant, bytes: usize, partitions: usize) {
        let (first, earlier_bytes) = self.sent.map_or((now, 0), |sent| (sent.first, sent.bytes));
        self.sent = Some(Sent { first, last: now, bytes: earlier_bytes + bytes, partitions });
    }

    /// The records so far end inside a source transaction.
    pub fn note_part(&mut self) {
        self.is_inside_transaction = true;
    }

    /// `has_moved`: its checkpoint is not the one before it.
    pub fn note_boundary(&mut self, pace: Pace, has_moved: bool) {
        self.is_inside_transaction = false;
        self.has_moved |= has_moved;
        if self.has_records() || pace == Pace::Now {
            self.pace = self.pace.max(pace);
        }
    }

    pub fn has_records(&self) -> bool {
        self.sent.is_some()
    }

    /// Whether there is something to commit, and it may be committed.
    pub fn has_work(&self) -> bool {
        !self.is_inside_transaction && (self.has_records() || self.has_moved)
    }

    fn backlog_interval(&self, sent: Sent) -> Duration {
        let partitions = u32::try_from(sent.partitions).unwrap_or(u32::MAX);
        (INTERVAL_PER_PARTITION * partitions).clamp(self.shortest_backlog, self.longest_backlog)
    }

    /// `None` inside a source transaction.
    pub fn due(&self) -> Option<Instant> {
        if self.is_inside_transaction {
            return None;
        }
        let earliest = self.committed_at + self.interval;
        Some(match (self.sent, self.pace) {
            (_, Pace::Now) => self.committed_at,
            (Some(_), Pace::Live) => earliest,
            (Some(sent), Pace::Backlog) => {
                earliest.max((sent.first + self.backlog_interval(sent)).min(sent.last + LULL))
            }
            (None, _) if self.has_moved => self.committed_at + POSITION_INTERVAL,
            (None, _) => self.committed_at + IDLE_INTERVAL,
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::{config, config_with};

    const BATCH: usize = 256 << 10;

    /// Milliseconds from the last commit to the next, after batches that were sent at these times.
    fn due_after(settings: &str, pace: Pace, batches: impl IntoIterator<Item = u64>) -> u128 {
        let start = Instant::now();
        let mut policy = CommitPolicy::new(&config(settings), start);
        for millis in batches {
            policy.note_records(start + Duration::from_millis(millis), BATCH, 1);
            policy.note_boundary(pace, true);
        }
        (policy.due().unwrap() - start).as_millis()
    }

    #[test]
    fn live_changes_wait_only_for_the_commit_interval() {
        assert_eq!(due_after("", Pace::Live, [1]), 20);
        assert_eq!(due_after("delivery: at-least-once", Pace::Live, [1]), 250);
        assert_eq!(due_after("", Pace::Now, [1]), 0);
    }

    #[test]
    fn a_backlog_is_committed_at_its_first_lull_or_after_half_a_second() {
        assert_eq!(due_after("", Pace::Backlog, [100, 110]), 160);
        assert_eq!(due_after("", Pace::Backlog, (100..590).step_by(10)), 600);
    }

    /// The batches' pace and size, and for how many milliseconds they come at most.
    type Round = (Pace, usize, u64);

    /// Milliseconds from each commit to the next, with a batch every 10 ms.
    fn intervals(config: &Config, rounds: &[Round]) -> Vec<u128> {
        let mut now = Instant::now();
        let mut policy = CommitPolicy::new(config, now);
        let mut intervals = Vec::new();
        for &(pace, bytes, millis) in rounds {
            let began = now;
            while policy.due().unwrap() > now {
                if now - began <= Duration::from_millis(millis) {
                    policy.note_records(now, bytes, 1);
                    policy.note_boundary(pace, true);
                }
                now += Duration::from_millis(10);
            }
            policy.note_commit(now);
            intervals.push((now - began).as_millis());
        }
        intervals
    }

    const ENDLESS: Round = (Pace::Backlog, BATCH, 60_000);

    #[test]
    fn a_backlog_that_lasts_is_committed_less_often_but_well_within_the_timeout() {
        assert_eq!(intervals(&config(""), &[ENDLESS; 4]), [500, 1000, 2000, 2000]);
        assert_eq!(intervals(&config("delivery: at-least-once"), &[ENDLESS; 3]), [500, 500, 500]);
        let short_timeout = config_with("properties: {transaction.timeout.ms: 9000}", "", "");
        assert_eq!(intervals(&short_timeout, &[ENDLESS; 3]), [500, 750, 750]);
    }

    #[test]
    fn a_lull_a_live_change_or_a_trickle_ends_a_backlog() {
        let after = |round| intervals(&config(""), &[ENDLESS, ENDLESS, round, ENDLESS]);
        assert_eq!(after((Pace::Backlog, BATCH, 100)), [500, 1000, 150, 500]);
        assert_eq!(after((Pace::Live, BATCH, 100)), [500, 1000, 20, 500]);
        assert_eq!(after((Pace::Backlog, 1000, 60_000)), [500, 1000, 2000, 500]);
    }

    #[test]
    fn a_backlog_over_many_partitions_is_committed_less_often_but_well_within_the_timeout() {
        let millis = |config: &Config, partitions| {
            let start = Instant::now();
            let mut policy = CommitPolicy::new(config, start);
            policy.note_records(start, BATCH, 1);
            policy.note_records(start + Duration::from_secs(60), BATCH, partitions);
            (policy.due().unwrap() - start).as_millis()
        };
        assert_eq!([10, 100, 1000].map(|partitions| millis(&config(""), partitions)), [500, 2000, 5000]);
        assert_eq!(millis(&config("delivery: at-least-once"), 1000), 500);
        assert_eq!(millis(&config_with("properties: {transaction.timeout.ms: 12000}", "", ""), 1000), 1000);
    }

    #[test]
    fn a_position_alone_is_committed_every_five_seconds_and_nothing_every_thirty() {
        let start = Instant::now();
        let mut policy = CommitPolicy::new(&config(""), start);
        policy.note_boundary(Pace::Live, false);
        assert_eq!((policy.has_work(), policy.due()), (false, Some(start + Duration::from_secs(30))));
        policy.note_boundary(Pace::Live, true);
        assert_eq!((policy.has_work(), policy.due()), (true, Some(start + Duration::from_secs(5))));
    }

    #[test]
    fn nothing_is_committed_inside_a_source_transaction() {
        let mut policy = CommitPolicy::new(&config(""), Instant::now());
        policy.note_records(Instant::now(), BATCH, 1);
        policy.note_part();
        assert_eq!((policy.has_work(), policy.due()), (false, None));
        policy.note_boundary(Pace::Backlog, true);
        assert!(policy.has_work());
    }
}
