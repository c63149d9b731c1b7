//! How far an integer key advances from row to row. Where that is steady, a chunk's end can be chosen without asking.

/// The latest two chunks count as alike up to this ratio.
const MAX_UNEVENNESS: f64 = 2.0;

/// A chunk that ends at a chosen key may have this many times its expected rows, before it is cut short.
const HEADROOM: f64 = 1.5;

#[derive(Default)]
pub struct Stride {
    /// In the latest two chunks.
    keys_per_row: [Option<f64>; 2],
}

/// A chunk by its keys.
#[derive(Debug, PartialEq, Eq)]
pub struct Span {
    pub keys: u64,
    pub most_rows: u64,
}

impl Stride {
    pub fn note(&mut self, keys: i128, rows: u64) {
        let latest = (keys > 0 && rows > 0).then(|| keys as f64 / rows as f64);
        self.keys_per_row = [self.keys_per_row[1], latest];
    }

    /// For about `rows`, and never more than `ceiling`. `None` unless the keys are steady.
    pub fn span(&self, rows: u64, ceiling: u64) -> Option<Span> {
        let [Some(earlier), Some(latest)] = self.keys_per_row else { return None };
        let densest = earlier.min(latest);
        let most_rows = ((rows as f64 * HEADROOM) as u64).min(ceiling);
        let keys = (most_rows as f64 / HEADROOM * densest) as u64;
        (earlier.max(latest) <= densest * MAX_UNEVENNESS && keys > 0).then_some(Span { keys, most_rows })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn after(chunks: &[(i128, u64)]) -> Stride {
        let mut stride = Stride::default();
        for &(keys, rows) in chunks {
            stride.note(keys, rows);
        }
        stride
    }

    #[test]
    fn steady_keys_give_a_span_by_the_denser_chunk_with_room_for_more_rows() {
        let stride = after(&[(9_000_000, 1000), (10_000, 1000), (14_000, 1000)]);
        assert_eq!(stride.span(2000, 16_384), Some(Span { keys: 20_000, most_rows: 3000 }));
        assert_eq!(stride.span(1500, 1500), Some(Span { keys: 10_000, most_rows: 1500 }));
    }

    #[test]
    fn a_gap_or_too_little_knowledge_gives_none() {
        for chunks in [&[(1000, 1000)][..], &[(1000, 1000), (2001, 1000)], &[(1000, 1000), (1000, 0)]] {
            assert_eq!(after(chunks).span(1000, 16_384), None, "{chunks:?}");
        }
        assert_eq!(after(&[(1, 1), (1, 1)]).span(1, 1), None);
    }
}
