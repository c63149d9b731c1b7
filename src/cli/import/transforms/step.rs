//! One transform of the chain, with its options and its predicate.

use super::expression::Expression;
use crate::cli::import::filters::{WOULD_EXPOSE, refusal};
use crate::cli::import::properties::Properties;
use crate::cli::import::settings::{simple_name, switch};
use crate::error::Error;

#[derive(Clone)]
pub enum Condition {
    Always,
    Topic {
        pattern: Expression,
        is_negated: bool,
    },
    IsTombstone,
    /// A predicate that Rowcast cannot evaluate.
    Unknown,
}

impl Condition {
    pub fn holds_in(&self, topic: &str) -> bool {
        match self {
            Self::Always => true,
            Self::Topic { pattern, is_negated } => pattern.matches(topic) != *is_negated,
            Self::IsTombstone | Self::Unknown => false,
        }
    }
}

pub struct Step {
    alias: String,
    /// Without its package.
    pub class: String,
    pub condition: Condition,
    predicate: Option<String>,
}

impl Step {
    pub fn take(properties: &mut Properties, alias: &str) -> Self {
        let class = simple_name(&properties.take(&format!("transforms.{alias}.type")).unwrap_or_default()).to_owned();
        let predicate = properties.take(&format!("transforms.{alias}.predicate"));
        let negate = properties.take(&format!("transforms.{alias}.negate"));
        let is_negated = negate.as_deref().map_or(Some(false), switch);
        let condition = predicate.as_ref().map_or(Condition::Always, |predicate| {
            let option = |name: &str| properties.get(&format!("predicates.{predicate}.{name}"));
            match (option("type").map(simple_name), option("pattern").and_then(Expression::new), is_negated) {
                (Some("TopicNameMatches"), Some(pattern), Some(is_negated)) => Condition::Topic { pattern, is_negated },
                (Some("RecordIsTombstone"), _, Some(false)) => Condition::IsTombstone,
                _ => Condition::Unknown,
            }
        });
        Self { alias: alias.into(), class, condition, predicate }
    }

    /// Several steps may share one, so it stays until all have read it.
    pub fn take_predicate(&self, properties: &mut Properties) {
        for option in ["type", "pattern"] {
            if let Some(predicate) = &self.predicate {
                properties.take(&format!("predicates.{predicate}.{option}"));
            }
        }
    }

    /// The full name of one of its options.
    pub fn option(&self, name: &str) -> String {
        format!("transforms.{}.{name}", self.alias)
    }

    pub fn refusal(&self, option: &str, advice: &str) -> Error {
        let fix = format!("{advice}; to go on without it, remove {} from `transforms`", self.alias.escape_debug());
        refusal(&self.option(option)).cause(WOULD_EXPOSE).fix(fix)
    }
}
