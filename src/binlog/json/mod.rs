//! MySQL's binary JSON, printed as SELECT prints it.

mod edits;
mod node;
mod text;

pub use edits::write_edited;
pub use text::{OpaqueStrings, Spelling, write_compact, write_double};

use super::Parsed;
use node::Node;

/// Servers refuse documents deeper than 100.
const MAX_DEPTH: usize = 128;

/// No real document prints to more than this multiple of its size; one whose offsets overlap could.
const MAX_EXPANSION: usize = 8;

fn output_limit(out: &[u8], input_size: usize) -> usize {
    out.len() + MAX_EXPANSION * input_size + 64
}

pub fn write(document: &[u8], spelling: Spelling, out: &mut Vec<u8>) -> Parsed<()> {
    let limit = output_limit(out, document.len());
    text::write_node(Node::root(document), spelling, 0, limit, out)
}

#[cfg(test)]
mod tests {
    use super::*;

    const SPELLING: Spelling = Spelling { strings: OpaqueStrings::AsText, is_compact: false };

    /// Arrays nested `depth` deep, whose `fan_out` elements all point at the same child.
    fn nested(depth: usize, fan_out: u16) -> Vec<u8> {
        let mut body = vec![0, 0, 4, 0];
        for _ in 0..depth {
            let header = 4 + 3 * fan_out;
            let mut outer = [fan_out.to_le_bytes(), (header + body.len() as u16).to_le_bytes()].concat();
            outer.extend([2, header as u8, 0].repeat(fan_out.into()));
            body = [outer, body].concat();
        }
        [vec![2], body].concat()
    }

    #[test]
    fn the_deepest_document_that_a_server_takes_is_read() {
        let mut out = Vec::new();
        write(&nested(99, 1), SPELLING, &mut out).unwrap();
        assert_eq!(out, ["[".repeat(100), "]".repeat(100)].concat().as_bytes());
    }

    #[test]
    fn runaway_nesting_and_overlapping_offsets_are_refused() {
        assert!(write(&nested(500, 1), SPELLING, &mut Vec::new()).unwrap_err().to_string().contains("deeper"));
        assert!(write(&nested(90, 2), SPELLING, &mut Vec::new()).unwrap_err().to_string().contains("overlap"));
    }
}
