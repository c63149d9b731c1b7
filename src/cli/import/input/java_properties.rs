//! The `.properties` format.

use std::collections::BTreeMap;

/// As `java.util.Properties.load` reads them.
pub fn parse(text: &str) -> BTreeMap<String, String> {
    let mut lines = text.lines().map(str::trim_start);
    let mut properties = BTreeMap::new();
    while let Some(first) = lines.find(|line| !line.is_empty() && !line.starts_with(['#', '!'])) {
        let mut line = first.to_owned();
        while (line.len() - line.trim_end_matches('\\').len()) % 2 == 1 {
            line.pop();
            line += lines.next().unwrap_or_default();
        }
        let mut is_escaped = false;
        let ends_name = |c: char| {
            let ends = !is_escaped && (c.is_whitespace() || c == '=' || c == ':');
            is_escaped = !is_escaped && c == '\\';
            ends
        };
        let (name, rest) = line.split_at(line.find(ends_name).unwrap_or(line.len()));
        let rest = rest.trim_start();
        properties.insert(unescaped(name), unescaped(rest.strip_prefix(['=', ':']).unwrap_or(rest).trim_start()));
    }
    properties
}

fn unescaped(text: &str) -> String {
    let mut units = text.encode_utf16();
    let mut plain = Vec::new();
    while let Some(unit) = units.next() {
        let escaped = if unit == u16::from(b'\\') { units.next() } else { None };
        plain.push(match escaped.and_then(|unit| u8::try_from(unit).ok()) {
            Some(b'u') => {
                u16::from_str_radix(&String::from_utf16_lossy(&units.by_ref().take(4).collect::<Vec<_>>()), 16)
                    .unwrap_or(0xfffd)
            }
            Some(b't') => 9,
            Some(b'n') => 10,
            Some(b'f') => 12,
            Some(b'r') => 13,
            _ => escaped.unwrap_or(unit),
        });
    }
    String::from_utf16_lossy(&plain)
}
