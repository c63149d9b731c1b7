//! Names made from other names by a regular expression, with replacements in Java's syntax, as Kafka Connect has them.

use regex::Regex;
use serde::Deserialize;

use super::values::{optional, parsed, switched_section};

#[derive(Debug, Clone, Deserialize)]
#[serde(try_from = "RewriteKeys")]
pub struct Rewrite {
    from: Regex,
    to: Vec<Part>,
}

#[derive(Debug, Clone)]
enum Part {
    Literal(char),
    Group(usize),
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct RewriteKeys {
    #[serde(deserialize_with = "parsed")]
    from: String,
    #[serde(deserialize_with = "parsed")]
    to: String,
}

/// Lets several tables share a topic.
#[derive(Debug, Clone, Deserialize)]
#[serde(try_from = "MergeKeys")]
pub struct Merge {
    /// The key's field that names the table.
    pub field: String,
    pub rewrite: Option<Rewrite>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct MergeKeys {
    #[serde(default, deserialize_with = "optional")]
    field: Option<String>,
    #[serde(default, deserialize_with = "optional")]
    from: Option<String>,
    #[serde(default, deserialize_with = "optional")]
    to: Option<String>,
}

/// One of `kafka.topics.rename`.
#[derive(Debug, Clone, Deserialize)]
#[serde(try_from = "RenameKeys")]
pub struct Rename {
    pub rewrite: Rewrite,
    pub merge: Option<Merge>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct RenameKeys {
    #[serde(deserialize_with = "parsed")]
    from: String,
    #[serde(deserialize_with = "parsed")]
    to: String,
    #[serde(default, deserialize_with = "switched_section")]
    merge: Option<Option<Merge>>,
}

impl TryFrom<RewriteKeys> for Rewrite {
    type Error = String;

    fn try_from(keys: RewriteKeys) -> Result<Self, String> {
        Self::new(&keys.from, &keys.to)
    }
}

impl Default for Merge {
    fn default() -> Self {
        Self { field: "__dbz__physicalTableIdentifier".into(), rewrite: None }
    }
}

impl TryFrom<MergeKeys> for Merge {
    type Error = String;

    fn try_from(keys: MergeKeys) -> Result<Self, String> {
        let rewrite = match (keys.from, keys.to) {
            (Some(from), Some(to)) => Some(Rewrite::new(&from, &to)?),
            (None, None) => None,
            _ => return Err("`merge` needs both `from` and `to`, or neither".into()),
        };
        Ok(Self { field: keys.field.unwrap_or_else(|| Self::default().field), rewrite })
    }
}

impl TryFrom<RenameKeys> for Rename {
    type Error = String;

    fn try_from(keys: RenameKeys) -> Result<Self, String> {
        Ok(Self { rewrite: Rewrite::new(&keys.from, &keys.to)?, merge: keys.merge.flatten() })
    }
}

/// Takes a group's name in braces off `text`, or as many digits as still are a group's number.
fn take_group(text: &mut &str, from: &Regex) -> Option<usize> {
    if let Some((name, rest)) = text.strip_prefix('{').and_then(|rest| rest.split_once('}')) {
        *text = rest;
        return from.capture_names().position(|own| own == Some(name));
    }
    let digits = text.bytes().take_while(u8::is_ascii_digit).count();
    let group = |size: usize| Some((text[..size].parse().ok().filter(|&group| group < from.captures_len())?, size));
    let (group, size) = (1..=digits).rev().find_map(group)?;
    *text = &text[size..];
    Some(group)
}

impl Rewrite {
    pub fn new(from: &str, to: &str) -> Result<Self, String> {
        let whole = Regex::new(from).and_then(|_| Regex::new(&format!("^(?:{from})$"))).map_err(|error| {
            format!("`{from}` is not a valid expression: {}", error.to_string().lines().last().unwrap_or_default())
        })?;
        let mut parts = Vec::new();
        let mut rest = to.chars();
        while let Some(character) = rest.next() {
            parts.push(match character {
                '\\' => Part::Literal(rest.next().ok_or_else(|| format!("`{to}` ends in a backslash"))?),
                '$' => {
                    let mut text = rest.as_str();
                    let group = take_group(&mut text, &whole);
                    rest = text.chars();
                    Part::Group(group.ok_or_else(|| format!("`{to}` has a `$` that names no group of `{from}`"))?)
                }
                _ => Part::Literal(character),
            });
        }
        Ok(Self { from: whole, to: parts })
    }

    /// `None` unless the expression covers the whole name.
    pub fn apply(&self, name: &str) -> Option<String> {
        let groups = self.from.captures(name)?;
        Some(self.fill(|group| groups.get(group).map_or("", |found| found.as_str())))
    }

    /// The replacement, with this in place of every group.
    pub fn with_groups_as(&self, text: &str) -> String {
        self.fill(|_| text)
    }

    fn fill<'a>(&self, group: impl Fn(usize) -> &'a str) -> String {
        let mut name = String::new();
        for part in &self.to {
            match *part {
                Part::Literal(character) => name.push(character),
                Part::Group(number) => name.push_str(group(number)),
            }
        }
        name
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// As `java.util.regex.Matcher` specifies them.
    #[test]
    fn replacements_are_read_as_by_java() {
        let applied = |to| Rewrite::new(r"(\w+)\.(?<table>\w+)", to).map(|rewrite| rewrite.apply("a.b").unwrap());
        assert_eq!(["$2_x", "$12", "${table}$0", r"\$1"].map(|to| applied(to).unwrap()), ["b_x", "a2", "ba.b", "$1"]);
        assert!(["$3", "$", "${nope}", "$x", "\\"].into_iter().all(|to| applied(to).is_err()));
    }

    #[test]
    fn only_a_whole_name_is_rewritten() {
        let rewrite = Rewrite::new("a|b", "x").unwrap();
        assert_eq!(["a", "ab"].map(|name| rewrite.apply(name)), [Some("x".into()), None]);
        assert!(Rewrite::new("a)|(b", "x").is_err());
    }
}
