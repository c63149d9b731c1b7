//! What the end of a comparison means for its table. Each is logged as it is reached.

use super::agenda::{Job, too_large};
use super::compare::Tally;
use super::repair_worker::Ending;
use crate::config::Config;
use crate::error::Result;

#[derive(PartialEq)]
pub enum Conclusion {
    Equal,
    Repaired,
    /// Nothing was to be published.
    Differs(String),
    Unfinished,
    /// It is compared again after that, since a copy of rows without a key is not exact under writes.
    Copied,
    /// Some of its rows were too large to publish.
    DeadLetters,
    TooLarge,
    Failed(String),
}

impl Conclusion {
    pub fn of(config: &Config, job: &Job, ending: Result<Ending>, published: Tally) -> Self {
        let table = &job.table;
        match ending {
            Ok(Ending::Compared { tally, is_cut }) => judge_tally(job, tally, published, is_cut),
            Ok(Ending::Gone) => Self::Equal,
            Ok(Ending::Interrupted) => Self::Unfinished,
            Ok(Ending::NeedsCopy) => {
                tracing::warn!(
                    "{table} has no key, and its topic does not tell what consumers hold, so it is copied again"
                );
                Self::Copied
            }
            Ok(Ending::CannotBeMatched(why)) => {
                tracing::warn!("{table} is not compared: {why}");
                Self::Failed(why.into())
            }
            Ok(Ending::TooLarge) => {
                tracing::warn!("{table} is not compared: {}", too_large(config));
                Self::TooLarge
            }
            Err(error) => {
                tracing::error!("{table} cannot be repaired: {error}");
                Self::Failed(error.summary())
            }
        }
    }

    pub fn label(&self) -> &'static str {
        match self {
            Self::Equal => "equal",
            Self::Repaired => "repaired",
            Self::Differs(_) => "differs",
            Self::Unfinished | Self::Copied => "unfinished",
            Self::TooLarge => "too_large",
            Self::Failed(_) | Self::DeadLetters => "failed",
        }
    }
}

fn judge_tally(job: &Job, found: Tally, published: Tally, is_cut: bool) -> Conclusion {
    let table = &job.table;
    let counts = |tally: Tally| {
        format!("{} missing, {} extra and {} different rows", tally.missing, tally.extra, tally.different)
    };
    if is_cut {
        tracing::warn!(
            "Kafka has deleted the first records of {table}, so rows that left it may stay with its consumers"
        );
    }
    if !job.publishes && found.differences() > 0 {
        tracing::warn!("{table} is suspect: an audit found {}; `rowcast repair {table}` mends it", counts(found));
        return Conclusion::Differs(format!("an audit found {}", counts(found)));
    }
    if published.differences() > 0 {
        tracing::info!("repaired {table}: {}", counts(published));
    }
    if found.undecided + published.undecided > 0 {
        return Conclusion::Unfinished;
    }
    if published.differences() > 0 {
        return Conclusion::Repaired;
    }
    tracing::info!("{table} needs no repair");
    Conclusion::Equal
}
