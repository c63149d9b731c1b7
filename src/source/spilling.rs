//! Bytes that are gathered in memory, and moved to a private temporary file when they are many.

use std::fs::File;
use std::io::{self, Seek, SeekFrom, Write};

use crate::config::SpillConfig;

/// What gathers in memory between two writes, once there is a file.
pub const FILE_BUFFER: usize = 256 << 10;

#[derive(Debug, Default)]
pub struct Spilling {
    /// Has no name, so nobody else can open it and it goes when the process does.
    pub file: Option<File>,
    pub in_file: u64,
    /// What follows the file's part.
    pub memory: Vec<u8>,
}

impl Spilling {
    #[inline]
    pub fn is_due(&self, config: &SpillConfig) -> bool {
        self.memory.len() > if self.file.is_some() { FILE_BUFFER } else { (config.memory_mb as usize) << 20 }
    }

    /// After an error, all is still there.
    #[cold]
    pub fn spill(&mut self, config: &SpillConfig) -> io::Result<()> {
        let file = match &mut self.file {
            Some(file) => file,
            none => none.insert(tempfile::tempfile_in(&config.directory)?),
        };
        file.seek(SeekFrom::Start(self.in_file))?;
        file.write_all(&self.memory)?;
        self.in_file += self.memory.len() as u64;
        self.memory.clear();
        self.memory.shrink_to(2 * FILE_BUFFER);
        Ok(())
    }
}
