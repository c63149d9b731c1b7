//! Standard output.

use std::fmt::Display;
use std::io::{self, Write};

use crate::error::{Error, Kind, Result};

/// A reader that has seen enough, such as `head`, is no failure.
pub fn failure(error: io::Error) -> Error {
    if error.kind() == io::ErrorKind::BrokenPipe {
        std::process::exit(0);
    }
    Kind::Disk.error("cannot write to standard output").cause(error)
}

pub fn print(text: impl Display) -> Result<()> {
    writeln!(io::stdout(), "{text}").map_err(failure)
}

pub fn json_line(out: &mut impl Write, line: &serde_json::Value) -> Result<()> {
    serde_json::to_writer(&mut *out, line).map_err(io::Error::from).and_then(|()| out.write_all(b"\n")).map_err(failure)
}
