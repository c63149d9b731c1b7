//! What a connector leaves out or hides. Dropping any of it would expose data, so it is carried over or refused.

use serde_json::{Value as Json, json};

use super::properties::Properties;
use crate::config::Pattern;
use crate::error::{Error, Kind, Result};

/// Properties by prefix, with what to do in their place.
const REFUSED: [(&str, &str); 6] = [
    ("column.mask.", "give the columns a rule under records.columns"),
    ("column.truncate.", "give the columns a rule under records.columns"),
    ("skipped.operations", "list only c, u, d and t"),
    ("snapshot.select.statement.overrides", "Rowcast copies whole tables"),
    (
        "snapshot.include.collection.list",
        "Rowcast copies every captured table; use `start: latest` and `rowcast snapshot`",
    ),
    ("gtid.source.", "Rowcast publishes the transactions of every source"),
];

pub const WOULD_EXPOSE: &str = "without it, Rowcast would publish what this connector does not";

pub fn refusal(property: &str) -> Error {
    Kind::Usage.error(format!("{} cannot be carried over", property.escape_debug()))
}

pub fn pattern(property: &str, expression: &str) -> Result<String> {
    if expression.contains("${") || expression.starts_with('{') {
        return Err(refusal(property).cause("it is no list of expressions").fix("write the list itself in its place"));
    }
    let text = format!("/{expression}/");
    match Pattern::new(&text, false) {
        Ok(_) => Ok(text),
        Err(why) => {
            Err(refusal(property).cause(why).fix("rewrite it without look-around, back-references or \\Q...\\E"))
        }
    }
}

/// Commas separate them, unless they are escaped or inside brackets.
pub fn expressions(list: &str) -> impl Iterator<Item = &str> {
    let mut depth = 0;
    let mut is_escaped = false;
    let separates = move |c: char| {
        let was_escaped = std::mem::replace(&mut is_escaped, false);
        match c {
            _ if was_escaped => {}
            '\\' => is_escaped = true,
            '(' | '[' | '{' => depth += 1,
            ')' | ']' | '}' => depth -= 1,
            _ => return c == ',' && depth <= 0,
        }
        false
    };
    list.split(separates).map(str::trim).filter(|expression| !expression.is_empty())
}

fn patterns(properties: &mut Properties, name: &str) -> Result<Vec<String>> {
    // The rest of a hash mask's name is its salt.
    let shown = name.split(".with.salt").next().unwrap_or(name);
    let list = properties.take(name).unwrap_or_default();
    // A JSON array that was written as a string is no character class.
    let items = serde_json::from_str::<Vec<String>>(&list).map_or(list, |items| items.join(","));
    expressions(&items).map(|expression| pattern(shown, expression)).collect()
}

/// `subject` is `database`, `table` or `column`. As in Debezium, the newer name goes over the older.
fn listed(properties: &mut Properties, subject: &str, [newer, older]: [&str; 2]) -> Result<Vec<String>> {
    let newer = patterns(properties, &format!("{subject}.{newer}"))?;
    let older = patterns(properties, &format!("{subject}.{older}"))?;
    Ok(if newer.is_empty() { older } else { newer })
}

pub fn included(properties: &mut Properties, subject: &str) -> Result<Vec<String>> {
    listed(properties, subject, ["include.list", "whitelist"])
}

fn excluded(properties: &mut Properties, subject: &str) -> Result<Vec<String>> {
    listed(properties, subject, ["exclude.list", "blacklist"])
}

/// An expression for a database is followed by its tables, so nothing in it may insist on the end of the name.
fn without_end_anchors(expression: &str) -> String {
    let mut plain = String::new();
    let mut is_in_class = false;
    let mut characters = expression.chars();
    while let Some(character) = characters.next() {
        match character {
            '\\' => match characters.next() {
                Some('z' | 'Z') => {}
                escaped => plain.extend([character].into_iter().chain(escaped)),
            },
            '$' if !is_in_class => {}
            _ => {
                is_in_class = (is_in_class || character == '[') && character != ']';
                plain.push(character);
            }
        }
    }
    plain
}

pub fn excluded_tables(properties: &mut Properties) -> Result<Vec<String>> {
    let all_tables_of = |database: String| {
        let expression = &database[1..database.len() - 1];
        format!(r"/(?:{})\..*/", without_end_anchors(expression))
    };
    let databases = excluded(properties, "database")?.into_iter().map(all_tables_of);
    Ok(databases.chain(excluded(properties, "table")?).collect())
}

pub fn column_rules(properties: &mut Properties) -> Result<Vec<Json>> {
    let excluded = excluded(properties, "column")?;
    let mut rules: Vec<_> = excluded.iter().map(|pattern| json!({"match": pattern, "exclude": true})).collect();
    for name in properties.names() {
        let size = |prefix: &str| name.strip_prefix(prefix)?.strip_suffix(".chars")?.parse::<u16>().ok();
        let (action, value): (_, Json) = match (size("column.mask.with."), size("column.truncate.to.")) {
            (Some(size), _) => ("mask", "*".repeat(size.into()).into()),
            (_, Some(size)) => ("truncate", size.into()),
            _ if name.starts_with("column.mask.hash.") => {
                let why = "its hashes cannot be reproduced, so its columns are excluded; see `hash`";
                properties.differs("column.mask.hash.*", why);
                ("exclude", true.into())
            }
            _ => continue,
        };
        rules.extend(patterns(properties, &name)?.iter().map(|pattern| json!({"match": pattern, action: value})));
    }
    Ok(rules)
}

/// Call it once all has been taken that can be translated.
pub fn require_none_left(properties: &Properties) -> Result<()> {
    for name in properties.names() {
        let value = properties.get(&name).unwrap_or_default();
        let refused = REFUSED.iter().find(|(prefix, _)| name.starts_with(prefix) && !value.is_empty());
        if let Some((_, advice)) = refused {
            let fix = format!("{advice}; to go on without it, remove it from the file");
            return Err(refusal(&name).cause(WOULD_EXPOSE).fix(fix));
        }
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_end_anchor_goes_and_every_dollar_sign_stays() {
        assert_eq!(without_end_anchors(r"^a$|^(b\z|c\$[$]$)"), r"^a|^(b|c\$[$])");
    }
}
