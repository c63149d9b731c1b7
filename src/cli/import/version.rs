//! Debezium's version, on which some defaults depend.

use std::str::FromStr;

use super::properties::Properties;

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct Version(pub u16, pub u16);

impl FromStr for Version {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let mut numbers = text.trim_start_matches('v').split('.').map(str::parse);
        match (numbers.next(), numbers.next()) {
            (Some(Ok(major)), Some(Ok(minor))) => Ok(Self(major, minor)),
            _ => Err("give at least two numbers, as in 2.7 or 3.6.3.Final"),
        }
    }
}

/// The version that ran the connector: as given, or else the latest that fits its properties.
#[derive(Clone, Copy)]
pub struct Release {
    version: Version,
    is_given: bool,
    /// The file names the connector as before 2.0, and also as since.
    has_both_names: bool,
}

impl Release {
    pub fn of(properties: &Properties, given: Option<Version>) -> Self {
        let has_option = |option: &str| {
            properties.names().iter().any(|name| name.starts_with("transforms.") && name.ends_with(option))
        };
        let guess = if properties.get("topic.prefix").is_none() {
            Version(1, 9)
        } else if has_option(".delete.handling.mode") || has_option(".drop.tombstones") {
            Version(3, 1)
        } else {
            Version(3, 6)
        };
        let has_both_names = ["topic.prefix", "database.server.name"].iter().all(|name| properties.get(name).is_some());
        Self { version: given.unwrap_or(guess), is_given: given.is_some(), has_both_names }
    }

    /// For a connector that publishes envelopes.
    pub fn tell_differences(self, properties: &mut Properties) {
        if self.version < Version(2, 6) {
            let what = "envelopes and their `source` have Debezium 3.6's fields, among them ts_us and ts_ns";
            properties.differs(if self.is_given { "--debezium-version" } else { "database.server.name" }, what);
        }
    }

    /// Whether the connector ran before a change. `topic` says what depends on it, in case the version is a guess.
    pub fn is_before(self, change: Version, topic: &str, properties: &mut Properties) -> bool {
        if !self.is_given {
            let Version(major, minor) = self.version;
            properties.assume(format!("Debezium {major}.{minor}; {topic}. If it is another, pass --debezium-version"));
        }
        self.version < change
    }

    /// Version 2.0 renamed `database.server.name` to `topic.prefix`, so the file mostly tells.
    pub fn adjusts_schema_names(self, properties: &mut Properties) -> bool {
        if !self.has_both_names {
            return self.version < Version(2, 0);
        }
        self.is_before(Version(2, 0), "before 2.0, schema names were adjusted for Avro", properties)
    }

    pub fn is_known_before(self, change: Version) -> bool {
        self.is_given && self.version < change
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn versions_compare_by_number() {
        assert!("3.10.0.Final".parse::<Version>().unwrap() > "v3.2".parse().unwrap());
        assert!("3".parse::<Version>().is_err());
    }
}
