//! Row events, and the splitting of their images into one slice per column.

use std::borrow::Cow;
use std::cell::Cell;

use super::layout::Extent;
use super::{Cursor, EventType, Layout, Parsed, compression, little_endian, malformed};

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Change {
    Insert,
    Update,
    Delete,
}

impl Change {
    pub fn of(rows_event: EventType) -> Self {
        match rows_event.0 {
            23 | 30 | 166 | 169 => Self::Insert,
            24 | 31 | 39 | 167 | 170 => Self::Update,
            _ => Self::Delete,
        }
    }
}

#[derive(Debug)]
pub struct RowsEvent<'a> {
    pub change: Change,
    column_count: usize,
    /// Which columns each image holds, least significant bit first. Updates have two bitmaps.
    present: [&'a [u8]; 2],
    holds_all_columns: bool,
    has_json_edits: bool,
    rows: Cow<'a, [u8]>,
}

fn bit(bitmap: &[u8], index: usize) -> bool {
    bitmap.get(index / 8).is_some_and(|byte| byte >> (index % 8) & 1 == 1)
}

/// Of the first `count` bits, for which the bitmap has just enough bytes.
#[inline]
fn are_all_set(bitmap: &[u8], count: usize) -> bool {
    let Some((last, whole)) = bitmap.split_last() else { return true };
    whole.iter().all(|&byte| byte == 0xff) && last.trailing_ones() as usize >= count - 8 * whole.len()
}

impl<'a> RowsEvent<'a> {
    /// The flag on a statement's last rows event, after which its table ids mean nothing.
    pub const ENDS_STATEMENT: u16 = 0x1;

    /// Parses what follows the table id and flags.
    #[inline]
    pub fn parse(kind: EventType, bytes: &'a [u8]) -> Parsed<Self> {
        let change = Change::of(kind);
        let mut cursor = Cursor::new(bytes);
        if matches!(kind.0, 30..=39 | 169..) {
            // Version 2's extra data has a length that counts itself.
            let extra = cursor.u16()?.checked_sub(2).ok_or_else(|| malformed("its extra data is under 2 bytes"))?;
            cursor.take(extra.into())?;
        }
        let column_count = cursor.packed_size()?;
        let first = cursor.take(column_count.div_ceil(8))?;
        let second = if change == Change::Update { cursor.take(first.len())? } else { first };
        let rows = if kind.0 >= 166 { compression::inflate(cursor.rest())?.into() } else { cursor.rest().into() };
        let has_json_edits = kind == EventType::PARTIAL_UPDATE_ROWS;
        let holds_all_columns = are_all_set(first, column_count) && are_all_set(second, column_count);
        Ok(Self { change, column_count, present: [first, second], holds_all_columns, has_json_edits, rows })
    }

    /// Inserts that did not come from a log: images in which every column is present.
    pub fn of_images(column_count: usize, all_present: &'a [u8], images: &'a [u8]) -> Self {
        let present = [all_present; 2];
        Self {
            change: Change::Insert,
            column_count,
            present,
            holds_all_columns: true,
            has_json_edits: false,
            rows: images.into(),
        }
    }

    pub fn holds_all_columns(&self) -> bool {
        self.holds_all_columns
    }

    pub fn holds_column(&self, index: usize) -> bool {
        self.present.iter().all(|bitmap| bit(bitmap, index))
    }
}

/// What an image holds for one column.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Slot<'a> {
    /// Left out of the log, which is not the same as NULL.
    Absent,
    Null,
    Value(&'a [u8]),
    /// Edits to the document in the before image.
    JsonEdits(&'a [u8]),
}

pub type Image<'r, 'a> = &'r [Slot<'a>];

#[derive(Debug, Clone, Copy)]
pub struct Row<'r, 'a> {
    pub before: Option<Image<'r, 'a>>,
    pub after: Option<Image<'r, 'a>>,
}

#[inline(always)]
fn take_value<'a>(cursor: &mut Cursor<'a>, extent: Extent) -> Parsed<&'a [u8]> {
    match extent {
        Extent::Fixed(size) => cursor.take(size.into()),
        Extent::Prefixed(1) => cursor.prefixed(1),
        Extent::Prefixed(2) => cursor.prefixed(2),
        Extent::Prefixed(width) => cursor.prefixed(width.into()),
    }
}

/// For up to 64 columns.
#[inline(always)]
fn split_values<'a>(
    cursor: &mut Cursor<'a>,
    columns: &[(Extent, bool)],
    mut nulls: u64,
    slots: &mut [Slot<'a>],
) -> Parsed<()> {
    for (slot, (extent, _)) in slots.iter_mut().zip(columns) {
        if nulls & 1 == 1 {
            *slot = Slot::Null;
        } else {
            *slot = Slot::Value(take_value(cursor, *extent)?);
        }
        nulls >>= 1;
    }
    Ok(())
}

/// Of the first `count`.
fn count_bits(bitmap: &[u8], count: usize) -> usize {
    let in_byte = |(index, byte): (usize, &u8)| {
        (u32::from(*byte) & ((1 << count.saturating_sub(8 * index).min(8)) - 1)).count_ones()
    };
    bitmap.iter().enumerate().map(in_byte).sum::<u32>() as usize
}

/// How to find the end of each column's value, and whether it is JSON.
pub struct RowShape(Vec<(Extent, bool)>);

impl RowShape {
    pub fn of(layouts: impl Iterator<Item = Layout>) -> Self {
        Self(layouts.map(|layout| (layout.extent(), matches!(layout, Layout::Json { .. }))).collect())
    }
}

thread_local! {
    /// The memory of the last splitter's slots, since most events have only one row.
    static SPARE_SLOTS: Cell<Vec<Slot<'static>>> = const { Cell::new(Vec::new()) };
}

/// Walks an event's rows. It copies nothing.
pub struct Splitter<'s, 'a> {
    event: &'a RowsEvent<'a>,
    columns: &'s [(Extent, bool)],
    present_counts: [usize; 2],
    cursor: Cursor<'a>,
    /// Of both images. Those of absent columns are never written.
    slots: Vec<Slot<'a>>,
}

impl<'s, 'a> Splitter<'s, 'a> {
    #[inline]
    pub fn new(event: &'a RowsEvent<'a>, RowShape(columns): &'s RowShape) -> Parsed<Self> {
        if columns.len() != event.column_count {
            return Err(malformed(format!("it has {} columns, and its map {}", event.column_count, columns.len())));
        }
        let present_counts = match event.holds_all_columns {
            true => [columns.len(); 2],
            false => event.present.map(|present| count_bits(present, columns.len())),
        };
        if present_counts == [0, 0] && !event.rows.is_empty() {
            return Err(malformed("it has row data but no columns"));
        }
        let images = if event.change == Change::Update { 2 } else { 1 };
        let mut slots = SPARE_SLOTS.take();
        slots.resize(images * columns.len(), Slot::Absent);
        Ok(Self { event, columns, present_counts, cursor: Cursor::new(&event.rows), slots })
    }

    #[inline]
    pub fn next_row(&mut self) -> Parsed<Option<Row<'_, 'a>>> {
        if self.cursor.is_empty() {
            return Ok(None);
        }
        self.split_image(0, &[])?;
        if self.event.change == Change::Update {
            let edited = self.edited_json_columns()?;
            self.split_image(1, edited)?;
        }
        let (first, second) = self.slots.split_at(self.columns.len());
        Ok(Some(match self.event.change {
            Change::Insert => Row { before: None, after: Some(first) },
            Change::Update => Row { before: Some(first), after: Some(second) },
            Change::Delete => Row { before: Some(first), after: None },
        }))
    }

    /// A bitmap over all JSON columns, present or not.
    fn edited_json_columns(&mut self) -> Parsed<&'a [u8]> {
        if !self.event.has_json_edits {
            return Ok(&[]);
        }
        match self.cursor.packed()? {
            0 => Ok(&[]),
            1 => self.cursor.take(self.columns.iter().filter(|(_, is_json)| *is_json).count().div_ceil(8)),
            other => Err(malformed(format!("row value options {other:#x} are unknown"))),
        }
    }

    #[inline]
    fn split_image(&mut self, image: usize, edited: &[u8]) -> Parsed<()> {
        if edited.is_empty() && self.present_counts[image] == self.columns.len() {
            self.split_whole_image(image)
        } else {
            self.split_partial_image(image, edited)
        }
    }

    /// Nearly every image has all its columns, and no edits.
    #[inline(never)]
    fn split_whole_image(&mut self, image: usize) -> Parsed<()> {
        let mut cursor = self.cursor.clone();
        let nulls = cursor.take(self.columns.len().div_ceil(8))?;
        let slots = &mut self.slots[image * self.columns.len()..][..self.columns.len()];
        if nulls.len() <= 8 {
            split_values(&mut cursor, self.columns, little_endian(nulls), slots)?;
        } else {
            for ((slots, columns), nulls) in slots.chunks_mut(64).zip(self.columns.chunks(64)).zip(nulls.chunks(8)) {
                split_values(&mut cursor, columns, little_endian(nulls), slots)?;
            }
        }
        self.cursor = cursor;
        Ok(())
    }

    #[inline(never)]
    fn split_partial_image(&mut self, image: usize, edited: &[u8]) -> Parsed<()> {
        let present = self.event.present[image];
        let mut cursor = self.cursor.clone();
        let nulls = cursor.take(self.present_counts[image].div_ceil(8))?;
        let slots = &mut self.slots[image * self.columns.len()..];
        let mut present_before = 0;
        let mut json_before = 0;
        for (index, (slot, &(extent, is_json))) in slots.iter_mut().zip(self.columns).enumerate() {
            let is_edited = is_json && bit(edited, json_before);
            json_before += usize::from(is_json);
            if !bit(present, index) {
                continue;
            }
            *slot = match extent {
                _ if bit(nulls, present_before) => Slot::Null,
                _ if is_edited => Slot::JsonEdits(cursor.prefixed(4)?),
                extent => Slot::Value(take_value(&mut cursor, extent)?),
            };
            present_before += 1;
        }
        self.cursor = cursor;
        Ok(())
    }
}

impl Drop for Splitter<'_, '_> {
    fn drop(&mut self) {
        self.slots.clear();
        // Collecting in place keeps the memory, and gives it another lifetime.
        SPARE_SLOTS.set(std::mem::take(&mut self.slots).into_iter().map(|_| Slot::Absent).collect());
    }
}
