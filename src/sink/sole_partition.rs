//! Whether a topic's records can go straight to its only partition.
//!
//! librdkafka's partitioner takes a third of the time of queueing a record, even with nothing to choose from. But only
//! librdkafka would notice new partitions, so a count is trusted for a while, and renewed only for a busy topic.
//! Records always leave the first partition for good, since each count is librdkafka's latest too.

use std::time::{Duration, Instant};

use crate::config::Config;

const REFRESH_PROPERTY: &str = "topic.metadata.refresh.interval.ms";
const TRUSTED_FOR: Duration = Duration::from_secs(10);
/// Fewer records save less time than a request takes.
const RECORDS_WORTH_A_COUNT: usize = 20_000;

#[derive(Default)]
pub struct SolePartition {
    /// `None` leaves all records to librdkafka.
    trusted_until: Option<Instant>,
    records_since: usize,
}

impl SolePartition {
    /// Whoever has set how soon new partitions are noticed may rely on that.
    pub fn new(config: &Config, partitions: usize) -> Self {
        match config.kafka.numeric_property(REFRESH_PROPERTY) {
            Some(_) => Self::default(),
            None => Self::counted(partitions, Instant::now()),
        }
    }

    fn counted(partitions: usize, now: Instant) -> Self {
        Self { trusted_until: (partitions == 1).then(|| now + TRUSTED_FOR), records_since: 0 }
    }

    /// The partition for these records, or `None` to leave it to librdkafka. `count` gives `None` if it fails.
    pub fn choose(&mut self, records: usize, now: Instant, count: impl FnOnce() -> Option<usize>) -> Option<i32> {
        if now >= self.trusted_until? {
            self.records_since += records;
            if self.records_since < RECORDS_WORTH_A_COUNT {
                return None;
            }
            self.records_since = 0;
            *self = Self::counted(count().filter(|&partitions| partitions > 0)?, now);
        }
        self.trusted_until.map(|_| 0)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_old_count_is_renewed_only_for_many_records_and_never_once_there_are_several_partitions() {
        let unasked = || -> Option<usize> { panic!("no count is due") };
        let began = Instant::now();
        let mut topic = SolePartition::counted(1, began);
        assert_eq!(topic.choose(1_000_000, began, unasked), Some(0));
        let later = began + TRUSTED_FOR;
        assert_eq!(topic.choose(RECORDS_WORTH_A_COUNT - 1, later, unasked), None);
        assert_eq!(topic.choose(1, later, || None), None);
        assert_eq!(topic.choose(1, later, unasked), None);
        assert_eq!(topic.choose(RECORDS_WORTH_A_COUNT, later, || Some(1)), Some(0));
        assert_eq!(topic.choose(RECORDS_WORTH_A_COUNT, later + TRUSTED_FOR, || Some(3)), None);
        assert_eq!(topic.choose(RECORDS_WORTH_A_COUNT, later + 9 * TRUSTED_FOR, unasked), None);
    }
}
