//! Whether librdkafka's queue holds a full batch, which it sends by itself.
//!
//! If it does not, a wait for the queue must flush it, or would last as long as the linger. But during a flush
//! librdkafka spins while it awaits each answer, which takes a quarter of its time in a backlog.

/// librdkafka's own limit for a batch.
const BATCH_RECORDS: usize = 10_000;

pub struct TopicUse {
    partitions: usize,
    /// The last round in which it got a record.
    round: u64,
}

impl TopicUse {
    pub fn new(partitions: usize) -> Self {
        Self { partitions, round: 0 }
    }
}

/// Over how many partitions the records since the last commit are spread.
pub struct Spread {
    batch_bytes: usize,
    round: u64,
    partitions: usize,
    records: usize,
    bytes: usize,
}

impl Spread {
    pub fn new(batch_bytes: usize) -> Self {
        Self { batch_bytes, round: 1, partitions: 0, records: 0, bytes: 0 }
    }

    pub fn note_sent(&mut self, topic: &mut TopicUse, records: usize, bytes: usize) {
        self.records += records;
        self.bytes += bytes;
        if topic.round != self.round {
            topic.round = self.round;
            self.partitions += topic.partitions;
        }
    }

    pub fn partitions(&self) -> usize {
        self.partitions
    }

    pub fn note_commit(&mut self) {
        self.round += 1;
        self.partitions = 0;
        self.records = 0;
        self.bytes = 0;
    }

    /// An estimate, for a queue of this many records.
    pub fn has_full_batch(&self, queued: usize) -> bool {
        let in_each = queued / self.partitions.max(1);
        in_each >= BATCH_RECORDS || self.bytes_of(in_each) >= self.batch_bytes
    }

    /// An estimate, for this many records.
    pub fn bytes_of(&self, records: usize) -> usize {
        records * (self.bytes / self.records.max(1))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_topics_of_this_round_share_the_queue() {
        let mut spread = Spread::new(500_000);
        let [hot, wide] = &mut [2, 100].map(TopicUse::new);
        spread.note_sent(hot, 10_000, 2_500_000);
        spread.note_sent(hot, 10_000, 2_500_000);
        assert!(spread.has_full_batch(4000) && !spread.has_full_batch(3999));
        spread.note_sent(wide, 1, 250);
        assert!(!spread.has_full_batch(20_000));
        spread.note_commit();
        spread.note_sent(hot, 20_000, 200_000);
        assert!(spread.has_full_batch(20_000) && !spread.has_full_batch(19_999));
    }
}
