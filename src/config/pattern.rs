//! Patterns over names, and the filter that decides which tables are captured.

use std::fmt;
use std::str::FromStr;

use regex::Regex;
use serde::{Deserialize, Serialize};

use crate::table::TableName;

const SYSTEM_SCHEMAS: [&str; 4] = ["mysql", "sys", "information_schema", "performance_schema"];

/// A glob with `*` and `?`, or a `/regular expression/`. Either must match the whole name.
#[derive(Debug, Clone, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub struct Pattern {
    text: String,
    regex: Regex,
}

impl Pattern {
    /// Regular expressions always ignore case, as Debezium's do.
    pub fn new(text: &str, ignore_case: bool) -> Result<Self, String> {
        let source = match text.strip_prefix('/').and_then(|rest| rest.strip_suffix('/')) {
            Some(regex) => format!("(?i:{regex})"),
            None => {
                let glob = regex::escape(text).replace(r"\*", ".*").replace(r"\?", ".");
                if ignore_case { format!("(?i:{glob})") } else { glob }
            }
        };
        let regex = Regex::new(&format!("(?s)^{source}$")).map_err(|error| {
            format!("`{text}` is not a valid pattern: {}", error.to_string().lines().last().unwrap_or_default())
        })?;
        Ok(Self { text: text.to_owned(), regex })
    }

    pub fn matches(&self, name: &str) -> bool {
        self.regex.is_match(name)
    }

    pub fn is_regex(&self) -> bool {
        self.text.len() > 1 && self.text.starts_with('/') && self.text.ends_with('/')
    }

    /// For `shop.orders` and `shop.*`: a name that it matches.
    pub fn sample(&self) -> Option<TableName> {
        let (database, table) = self.text.split_once('.').filter(|_| !self.is_regex())?;
        let is_literal = |part: &str| !part.contains(['*', '?', '.']);
        (is_literal(database) && (is_literal(table) || table == "*")).then(|| TableName::new(database, table))
    }

    pub fn text(&self) -> &str {
        &self.text
    }
}

impl PartialEq for Pattern {
    fn eq(&self, other: &Self) -> bool {
        self.text == other.text
    }
}

impl fmt::Display for Pattern {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.text)
    }
}

impl FromStr for Pattern {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        Self::new(text, false)
    }
}

impl TryFrom<String> for Pattern {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        text.parse()
    }
}

impl From<Pattern> for String {
    fn from(pattern: Pattern) -> Self {
        pattern.text
    }
}

#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct TableFilter {
    /// Empty means all.
    pub tables: Vec<Pattern>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub exclude: Vec<Pattern>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub databases: Vec<Pattern>,
}

impl TableFilter {
    /// The system schemas too.
    pub fn everything() -> Self {
        let tables =
            SYSTEM_SCHEMAS.iter().chain(&["*"]).filter_map(|schema| format!("{schema}.*").parse().ok()).collect();
        Self { tables, ..Self::default() }
    }

    pub fn captures(&self, name: &TableName) -> bool {
        let (database, full_name) = (name.database.as_str(), name.to_string());
        let included = if SYSTEM_SCHEMAS.contains(&database) {
            // Only for a pattern that spells the schema out: `*.*` must not publish password hashes.
            self.tables
                .iter()
                .any(|pattern| pattern.text.starts_with(&format!("{database}.")) && pattern.matches(&full_name))
        } else {
            self.tables.is_empty() || self.tables.iter().any(|pattern| pattern.matches(&full_name))
        };
        included && self.allows_database(database) && !self.exclude.iter().any(|pattern| pattern.matches(&full_name))
    }

    fn allows_database(&self, database: &str) -> bool {
        self.databases.is_empty() || self.databases.iter().any(|pattern| pattern.matches(database))
    }

    /// False only if no table of this database can be captured.
    pub fn may_capture_in(&self, database: &str) -> bool {
        let may_match = |pattern: &Pattern| match pattern.text.split_once('.') {
            Some((glob, _)) if !pattern.is_regex() => {
                Pattern::new(glob, false).is_ok_and(|glob| glob.matches(database))
            }
            _ => true,
        };
        self.allows_database(database) && (self.tables.is_empty() || self.tables.iter().any(may_match))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn system_schemas_are_captured_only_by_name() {
        let filter = |pattern: &str| TableFilter { tables: vec![pattern.parse().unwrap()], ..TableFilter::default() };
        let user = TableName::new("mysql", "user");
        assert!(!TableFilter::default().captures(&user));
        assert!(!filter("*.*").captures(&user));
        assert!(filter("mysql.u*").captures(&user));
    }

    #[test]
    fn patterns_match_whole_names() {
        assert!(!Pattern::from_str("shop.order").unwrap().matches("shop.orders"));
        assert!(!Pattern::from_str("/a|shop.order/").unwrap().matches("ashop.order"));
        assert!(Pattern::from_str(r"/shop\.ORDER.?/").unwrap().matches("shop.orders"));
    }
}
