//! How many rows to ask for at a time.

/// What a chunk should come to, as rows and as records.
pub(super) const CHUNK_BYTES: usize = 1536 << 10;

/// Nothing is known yet of how wide the rows are.
const FIRST_ROWS: u64 = 1024;

#[derive(Debug, Clone, Copy)]
pub struct ChunkSize {
    most: u64,
    rows: u64,
}

impl ChunkSize {
    pub fn at_most(rows: u64) -> Self {
        Self { most: rows, rows: rows.min(FIRST_ROWS) }
    }

    pub fn rows(self) -> u64 {
        self.rows
    }

    pub fn most_rows(self) -> u64 {
        self.most
    }

    /// Learns from a chunk of `rows` that took `bytes`.
    pub fn note(&mut self, rows: u64, bytes: usize) {
        if rows > 0 {
            self.rows = (CHUNK_BYTES as u64 * rows / bytes.max(1) as u64).clamp(1, self.most);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn chunks_begin_small_and_then_follow_the_width_of_their_rows() {
        let mut size = ChunkSize::at_most(16_384);
        assert_eq!(size.rows(), 1024);
        for (row_bytes, expected) in [(10, 16_384), (1024, 1536), (100 << 20, 1)] {
            size.note(2, 2 * row_bytes);
            assert_eq!(size.rows(), expected);
        }
    }
}
