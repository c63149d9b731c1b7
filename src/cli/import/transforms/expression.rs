//! Java's regular expressions and replacements, as transforms use them on topic names.

use regex::Regex;

use crate::avro::names;
use crate::cli::import::settings::has_provider;
use crate::config;

/// It covers the whole name, and heeds case.
#[derive(Clone)]
pub struct Expression {
    pub text: String,
    regex: Regex,
}

impl Expression {
    pub fn new(text: &str) -> Option<Self> {
        Regex::new(text).ok().filter(|_| !has_provider(text))?;
        Some(Self { text: text.into(), regex: Regex::new(&format!("^(?:{text})$")).ok()? })
    }

    pub fn matches(&self, name: &str) -> bool {
        self.regex.is_match(name)
    }

    /// Whether it is `.*` or `.+`, alone or as a group.
    pub fn matches_anything(&self) -> bool {
        let text = self.text.trim_start_matches('^').trim_end_matches('$');
        [".*", ".+"].contains(&group_body(text).unwrap_or(text))
    }

    /// What must follow `prefix` for a name to match: any of these expressions. `None` if that cannot be told.
    pub fn after(&self, prefix: &str) -> Option<Vec<String>> {
        let mut rests = vec![self.text.clone()];
        for character in prefix.chars() {
            let next: Option<Vec<_>> = rests.iter().map(|rest| after(rest, character, 0)).collect();
            rests = next?.concat();
            rests.sort();
            rests.dedup();
            if rests.len() > MAX_STEPS {
                return None;
            }
        }
        Some(rests)
    }
}

const MAX_STEPS: usize = 32;

/// The length of the first character, escape, class or group.
fn atom_length(text: &str) -> Option<usize> {
    let (mut groups, mut classes) = (0, 0);
    let mut characters = text.chars();
    loop {
        match characters.next()? {
            '\\' if !matches!(characters.next()?, 'p' | 'P' | 'x' | 'u' | 'b' | 'B' | 'A') => {}
            '\\' => return None,
            '[' => classes += 1,
            ']' if classes > 0 => classes -= 1,
            '(' if classes == 0 => groups += 1,
            ')' if classes == 0 => groups -= 1,
            _ => {}
        }
        if groups == 0 && classes == 0 {
            return Some(text.len() - characters.as_str().len());
        }
    }
}

fn alternatives(text: &str) -> Option<Vec<&str>> {
    let (mut found, mut start, mut end) = (Vec::new(), 0, 0);
    while end < text.len() {
        if text[end..].starts_with('|') {
            found.push(&text[start..end]);
            start = end + 1;
        }
        end += atom_length(&text[end..])?;
    }
    found.push(&text[start..]);
    Some(found)
}

/// `None` for what is no group, or one that sets flags.
fn group_body(atom: &str) -> Option<&str> {
    let inner = atom.strip_prefix('(')?.strip_suffix(')')?;
    match inner.strip_prefix('?') {
        Some(named) if named.starts_with('<') => Some(named.split_once('>')?.1),
        Some(other) => other.strip_prefix(':'),
        None => Some(inner),
    }
}

/// How often the atom before `text` must and may come, and the rest of the text.
fn repetition(text: &str) -> Option<(u32, Option<u32>, &str)> {
    let (least, most, rest) = match text.split_at_checked(1) {
        Some(("?", rest)) => (0, Some(1), rest),
        Some(("*", rest)) => (0, None, rest),
        Some(("+", rest)) => (1, None, rest),
        Some(("{", rest)) => {
            let (bounds, rest) = rest.split_once('}')?;
            let (least, most) = bounds.split_once(',').unwrap_or((bounds, bounds));
            (least.parse().ok()?, most.parse().ok(), rest)
        }
        _ => return Some((1, Some(1), text)),
    };
    // Laziness does not change which whole names match, but possessiveness does.
    let rest = rest.strip_prefix('?').unwrap_or(rest);
    (!rest.starts_with(['+', '*', '{']) && most != Some(0)).then_some((least, most, rest))
}

/// Antimirov's partial derivatives: what may follow a first character.
fn after(text: &str, first: char, depth: usize) -> Option<Vec<String>> {
    if depth > MAX_STEPS {
        return None;
    }
    let mut rests = Vec::new();
    for sequence in alternatives(text)? {
        let sequence = sequence.trim_start_matches('^');
        if sequence.is_empty() {
            continue;
        }
        let (atom, rest) = sequence.split_at(atom_length(sequence)?);
        let (least, most, rest) = repetition(rest)?;
        let whole = Expression::new(atom)?;
        let is_optional = least == 0 || whole.matches("");
        let again = match (least.saturating_sub(1), most.map(|most| most - 1)) {
            (_, Some(0)) => String::new(),
            (0, None) => format!("{atom}*"),
            (least, None) => format!("{atom}{{{least},}}"),
            (least, Some(most)) => format!("{atom}{{{least},{most}}}"),
        };
        if atom.starts_with('(') {
            let inner = after(group_body(atom)?, first, depth + 1)?;
            rests.extend(inner.iter().map(|inner| format!("{inner}{again}{rest}")));
        } else if whole.matches(&first.to_string()) {
            rests.push(format!("{again}{rest}"));
        }
        if is_optional && atom != "$" {
            rests.extend(after(rest, first, depth + 1)?);
        }
    }
    Some(rests)
}

/// An expression, and what replaces a name that it matches.
#[derive(Clone)]
pub struct Rewrite {
    pub from: Expression,
    pub to: String,
    parsed: config::Rewrite,
}

impl Rewrite {
    /// `None` if Rowcast cannot read the expression, or Java the replacement.
    pub fn new(from: &str, to: &str) -> Option<Self> {
        Some(Self { from: Expression::new(from)?, to: to.into(), parsed: config::Rewrite::new(from, to).ok()? })
    }

    /// A name that does not match stays as it is.
    pub fn apply(&self, name: &str) -> String {
        self.parsed.apply(name).unwrap_or_else(|| name.into())
    }

    pub fn gives_legal_topics(&self) -> bool {
        names::is_legal_topic(&self.parsed.with_groups_as("a"))
    }

    pub fn is_constant(&self) -> bool {
        self.parsed.with_groups_as("a") == self.parsed.with_groups_as("b")
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn what_follows_a_prefix_matches_just_the_names_that_the_whole_does() {
        let expressions = [
            r"app\.shop\.outbox",
            r"^app.shop.(a|outbox)$",
            r".*\.shop\.outbox",
            r".*outbox.*",
            r"[^.]+\.[^.]+\.a",
            r"(?<site>app|web)\.shop\..+?",
            r"(\w+\.){2}a",
            r"x?ap{1,3}\.(shop\.a|log\.b)|web.*",
            r"(|a)pp.*b",
            r"__debezium-heartbeat.*",
        ];
        for text in expressions {
            let whole = Expression::new(text).unwrap();
            let rests = whole.after("app.").unwrap();
            for table in ["shop.outbox", "shop.a", "log.b", "myshop.outbox", "shop.outbox_old", "a.a"] {
                let by_rests = rests.iter().any(|rest| Expression::new(rest).unwrap().matches(table));
                assert_eq!(by_rests, whole.matches(&format!("app.{table}")), "{text} on {table}: {rests:?}");
            }
        }
    }

    #[test]
    fn flags_and_possessive_repeats_are_not_guessed_at() {
        for text in ["(?i)APP.*", "(?i:APP).*", r"\w++\..*", r"\p{L}+.*"] {
            assert_eq!(Expression::new(text).unwrap().after("app."), None, "{text}");
        }
    }
}
