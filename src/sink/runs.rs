//! Gathers records by topic, since librdkafka's cost is partly per call, and small transactions change topics often.

use super::native_producer::Pair;

const MAX_TOPICS: usize = 8;
const MAX_RECORDS: usize = 256;

#[derive(Default)]
pub struct Runs<'a> {
    runs: Vec<(&'a str, Vec<Pair<'a>>)>,
    records: usize,
}

impl<'a> Runs<'a> {
    #[inline]
    pub fn add(&mut self, topic: &'a str, pair: Pair<'a>) {
        self.records += 1;
        match self.runs.iter_mut().rfind(|(known, _)| std::ptr::eq(*known, topic) || *known == topic) {
            Some((_, pairs)) => pairs.push(pair),
            None => self.runs.push((topic, vec![pair])),
        }
    }

    #[inline]
    pub fn is_full(&self) -> bool {
        self.records >= MAX_RECORDS || self.runs.len() >= MAX_TOPICS
    }

    /// Each topic's records, in their order.
    pub fn take(&mut self) -> Vec<(&'a str, Vec<Pair<'a>>)> {
        std::mem::take(self).runs
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn tables_that_share_a_topic_keep_their_order_in_it() {
        let [first, second] = ["shared", "shared"].map(String::from);
        let pair = |key: &'static str| (Some(key.as_bytes()), None);
        let mut runs = Runs::default();
        for (topic, key) in [(first.as_str(), "1"), ("other", "2"), (second.as_str(), "3"), (first.as_str(), "4")] {
            runs.add(topic, pair(key));
        }
        assert_eq!(runs.take(), [("shared", ["1", "3", "4"].map(pair).to_vec()), ("other", vec![pair("2")])]);
    }
}
