//! Rows read by SELECT, stored as row images so that the one encoder serves them too.

use super::SqlType;
use crate::binlog::temporal::{Civil, pack_clock};
use crate::binlog::words::append_first;
use crate::binlog::{Layout, RowsEvent};

#[derive(Debug)]
pub struct CopiedRows {
    columns: usize,
    all_present: Vec<u8>,
    images: Vec<u8>,
    row_start: usize,
    count: u64,
}

impl CopiedRows {
    /// Numbers and times take their widest log format. All else is kept as SELECT sent it.
    pub fn layout(sql: &SqlType) -> Layout {
        match sql {
            SqlType::Int { .. } | SqlType::Year => Layout::Int { bytes: 8 },
            SqlType::Float => Layout::Float,
            SqlType::Double => Layout::Double,
            SqlType::Date | SqlType::DateTime { .. } | SqlType::Timestamp { .. } => Layout::DateTime { digits: 6 },
            SqlType::Time { .. } => Layout::Time { digits: 6 },
            _ => Layout::Blob { prefix: 4 },
        }
    }

    pub fn new(columns: usize) -> Self {
        Self { columns, all_present: vec![0xff; columns.div_ceil(8)], images: Vec::new(), row_start: 0, count: 0 }
    }

    /// In the memory of earlier ones.
    pub fn reusing(columns: usize, mut images: Vec<u8>) -> Self {
        images.clear();
        Self { images, ..Self::new(columns) }
    }

    pub fn into_memory(self) -> Vec<u8> {
        self.images
    }

    pub fn count(&self) -> u64 {
        self.count
    }

    pub fn size(&self) -> usize {
        self.images.len()
    }

    pub fn as_event(&self) -> RowsEvent<'_> {
        RowsEvent::of_images(self.columns, &self.all_present, &self.images)
    }

    /// One call per column must follow, in order.
    #[inline(always)]
    pub fn begin_row(&mut self) {
        self.count += 1;
        self.row_start = self.images.len();
        match self.all_present.len() {
            size @ ..=8 => append_first(&[0; 8], size, &mut self.images),
            size => self.images.resize(self.row_start + size, 0),
        }
    }

    #[inline(always)]
    pub fn null(&mut self, column: usize) {
        self.images[self.row_start + column / 8] |= 1 << (column % 8);
    }

    /// An integer of 8 bytes, a float or a double, in little-endian order.
    #[inline(always)]
    pub fn number(&mut self, bytes: &[u8]) {
        self.images.extend_from_slice(bytes);
    }

    #[inline(always)]
    pub fn bytes(&mut self, bytes: &[u8]) {
        self.images.extend_from_slice(&(bytes.len() as u32).to_le_bytes());
        self.images.extend_from_slice(bytes);
    }

    #[inline]
    pub fn datetime(&mut self, date: Civil, (hour, minute, second, micros): (u8, u8, u8, u32)) {
        let day = (u64::from(date.year) * 13 + u64::from(date.month)) << 5 | u64::from(date.day);
        let packed = 1 << 63 | day << 41 | pack_clock(hour.into(), minute, second, micros);
        self.images.extend_from_slice(&packed.to_be_bytes());
    }

    pub fn time(&mut self, negative: bool, hours: u64, (minute, second, micros): (u8, u8, u32)) {
        let magnitude = pack_clock(hours, minute, second, micros) as i64;
        let packed = (1 << 47) + if negative { -magnitude } else { magnitude };
        self.images.extend_from_slice(&packed.to_be_bytes()[2..]);
    }
}
