//! Names that Avro and Kafka accept. These mappings are part of the public contract.

use std::collections::HashSet;

use super::TypeMode;

fn digest(name: &str, digits: usize) -> String {
    hex::encode(&openssl::sha::sha256(name.as_bytes())[..digits / 2])
}

fn replace_illegal(name: &str, also_legal: &[char]) -> String {
    name.chars().map(|c| if c.is_ascii_alphanumeric() || also_legal.contains(&c) { c } else { '_' }).collect()
}

fn avro_name(name: &str) -> String {
    let prefix = if name.starts_with(|c: char| c.is_ascii_digit()) || name.is_empty() { "_" } else { "" };
    format!("{prefix}{}", replace_illegal(name, &[]))
}

pub fn dotted(name: &str) -> String {
    name.split('.').map(avro_name).collect::<Vec<_>>().join(".")
}

/// A legal name stays. Any other gets a digest of itself, so that it does not depend on its neighbours.
pub fn fields(columns: &[&str], mode: TypeMode) -> Vec<String> {
    let plain: Vec<String> = columns.iter().map(|column| avro_name(column)).collect();
    let mut taken: HashSet<String> = columns.iter().map(|&column| column.to_owned()).collect();
    let field = |(&column, name): (&&str, &String)| {
        // Debezium only replaces the characters, which serves as long as nothing clashes.
        if column == name || (mode == TypeMode::Debezium && plain.iter().filter(|other| *other == name).count() == 1) {
            return name.clone();
        }
        let mut name = format!("{name}_{}", digest(column, 8));
        while !taken.insert(name.clone()) {
            name.push('_');
        }
        name
    };
    columns.iter().zip(&plain).map(field).collect()
}

const TOPIC_DIGEST: usize = 12;

/// A database's or table's part of a topic name. It has no dots, so that the parts stay apart.
pub fn topic_part(name: &str) -> String {
    let legal = replace_illegal(name, &['-']);
    let looks_mapped =
        name.rsplit_once('-').is_some_and(|(_, end)| end.len() == TOPIC_DIGEST && hex::decode(end).is_ok());
    if legal == name && !looks_mapped { legal } else { format!("{legal}-{}", digest(name, TOPIC_DIGEST)) }
}

/// Debezium only replaces the characters, even if two tables then share a topic.
pub fn debezium_topic_part(name: &str) -> String {
    replace_illegal(name, &['-', '.'])
}

/// Kafka takes `a_b.c` and `a.b_c` for one topic. This is the name of whichever comes second.
pub fn topic_after_collision(topic: &str) -> String {
    format!("{topic}-{}", digest(topic, TOPIC_DIGEST))
}

/// Undoes `topic_after_collision`, and leaves any other name as it is.
pub fn topic_before_collision(topic: &str) -> &str {
    let shorter = topic.rsplit_once('-').map(|(shorter, _)| shorter);
    shorter.filter(|shorter| topic_after_collision(shorter) == topic).unwrap_or(topic)
}

pub fn is_legal_field(name: &str) -> bool {
    avro_name(name) == name
}

pub fn is_legal_topic(name: &str) -> bool {
    (1..=249).contains(&name.len()) && replace_illegal(name, &['-', '.']) == name && name != "." && name != ".."
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_column_named_like_a_mapped_one_keeps_its_own_field() {
        let mapped = fields(&["a b"], TypeMode::Avro).remove(0);
        assert_eq!(fields(&["a b", &mapped], TypeMode::Avro), [format!("{mapped}_"), mapped]);
    }

    #[test]
    fn a_table_named_like_a_mapped_one_keeps_its_own_topic() {
        // `printf 'a b' | sha256sum` begins with these digits.
        assert_eq!(topic_part("a b"), "a_b-c8687a08aa5d");
        assert_ne!(topic_part("a_b-c8687a08aa5d"), topic_part("a b"));
    }
}
