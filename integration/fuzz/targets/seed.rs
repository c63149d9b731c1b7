//! Cuts the logs in `logs/` into a first corpus for each target.

// The instrumented build needs its runtime.
extern crate libfuzzer_sys;

use std::fs;

use rowcast::internals::{TARGETS, seeds};

fn main() -> std::io::Result<()> {
    for log in fs::read_dir("logs")? {
        let log = log?;
        for ((target, _), inputs) in TARGETS.iter().zip(seeds(&fs::read(log.path())?)) {
            fs::create_dir_all(format!("corpus/{target}"))?;
            for (number, input) in inputs.iter().enumerate() {
                fs::write(format!("corpus/{target}/{}-{number}", log.file_name().display()), input)?;
            }
        }
    }
    Ok(())
}
