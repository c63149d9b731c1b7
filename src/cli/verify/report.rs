//! One table's verdict, as `verify` prints it. It shows keys and the names of columns, and no other value.

use std::fmt;

use indicatif::HumanCount;
use serde::Serialize;
use serde_json::Value as Json;

use crate::copy::compare::{Comparer, Comparison, Difference, Tally};
use crate::error::{Error, Result};
use crate::records::Mismatch;
use crate::table::TableName;

/// Of each kind of difference.
const EXAMPLES: usize = 3;

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Verdict {
    Equal,
    Differs,
    Unknown,
}

#[derive(Serialize)]
struct Example {
    kind: &'static str,
    key: Json,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    columns: Vec<String>,
}

#[derive(Serialize)]
pub struct Report {
    table: String,
    pub verdict: Verdict,
    rows: u64,
    missing: u64,
    extra: u64,
    different: u64,
    #[serde(skip_serializing_if = "Option::is_none")]
    reason: Option<String>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    examples: Vec<Example>,
    /// Whether another attempt could tell no more.
    #[serde(skip)]
    pub is_final: bool,
}

/// The verdict, and what keeps it from being the whole truth.
fn judge(tally: Tally, is_cut: bool, has_key: bool) -> (Verdict, Option<&'static str>) {
    let reason = if is_cut {
        Some("Kafka has deleted the topic's first records, so what consumers hold is not all known; compact it instead")
    } else if tally.undecided > 0 {
        Some("some of its rows changed in ways that cannot be told apart from a difference; a key would settle that")
    } else if tally.skipped > 0 {
        Some("it differs in ways that skip_operations may account for, or what its flat records leave out")
    } else {
        None
    };
    // Consumers may have read the records that are gone.
    let proven = match (is_cut, has_key) {
        (false, _) => tally.differences(),
        (true, true) => tally.extra + tally.different,
        (true, false) => 0,
    };
    match (proven, reason) {
        (1.., _) => (Verdict::Differs, reason),
        (0, Some(_)) => (Verdict::Unknown, reason),
        (0, None) => (Verdict::Equal, None),
    }
}

impl Report {
    pub fn empty(table: &TableName) -> Self {
        Self {
            table: table.to_string(),
            verdict: Verdict::Equal,
            rows: 0,
            missing: 0,
            extra: 0,
            different: 0,
            reason: None,
            examples: Vec::new(),
            is_final: true,
        }
    }

    pub fn unknown(table: &TableName, reason: &str) -> Self {
        Self { verdict: Verdict::Unknown, reason: Some(reason.into()), ..Self::empty(table) }
    }

    pub fn failed(table: &TableName, error: &Error) -> Self {
        let fix = error.remedy().map(|fix| format!("; fix: {fix}")).unwrap_or_default();
        let summary = error.summary() + &fix;
        Self::unknown(table, summary.strip_prefix(&format!("{table}: ")).unwrap_or(&summary))
    }

    pub fn of(table: &TableName, comparison: &Comparison<'_>, comparer: &Comparer) -> Result<Self> {
        let mut examples: Vec<Example> = Vec::new();
        let tally = comparison.for_each_difference(|Difference { correction, fields }| {
            let kind = correction.mismatch.label();
            let has_room = examples.iter().filter(|example| example.kind == kind).count() < EXAMPLES;
            let is_proven = correction.after.is_none() || correction.before.is_some() || !comparison.is_cut;
            if has_room && is_proven && correction.mismatch != Mismatch::Displaced && !correction.key.is_empty() {
                let columns = fields.iter().filter(|_| correction.mismatch == Mismatch::Different);
                let columns = columns.map(|&field| comparison.column(field).to_owned()).collect();
                examples.push(Example {
                    kind,
                    key: comparer.describe_key(&comparison.plan, &correction.key)?,
                    columns,
                });
            }
            Ok(())
        })?;
        examples.sort_by_key(|example| (example.kind, example.key.to_string()));
        let (verdict, reason) = judge(tally, comparison.is_cut, comparison.plan.key.is_some());
        Ok(Self {
            verdict,
            rows: comparison.rows,
            missing: tally.missing,
            extra: tally.extra,
            different: tally.different,
            reason: reason.map(Into::into),
            examples,
            is_final: verdict != Verdict::Unknown || tally.undecided == 0,
            ..Self::empty(table)
        })
    }
}

impl fmt::Display for Report {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let [rows, missing, extra, different] = [self.rows, self.missing, self.extra, self.different].map(HumanCount);
        let table = &self.table;
        let unit = if self.rows == 1 { "row" } else { "rows" };
        match self.verdict {
            Verdict::Equal => write!(f, "equal    {table}: {rows} {unit}")?,
            Verdict::Unknown => write!(f, "unknown  {table}")?,
            Verdict::Differs => {
                write!(f, "differs  {table}: {rows} {unit}, {missing} missing, {extra} extra, {different} different")?;
                for Example { kind, key, columns } in &self.examples {
                    write!(f, "; {kind} {key}")?;
                    if !columns.is_empty() {
                        write!(f, " in {}", columns.join(", "))?;
                    }
                }
            }
        }
        match &self.reason {
            Some(reason) => write!(f, "{} {reason}", if self.verdict == Verdict::Unknown { ':' } else { ';' }),
            None => Ok(()),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_topic_whose_beginning_is_gone_is_never_equal_and_its_missing_rows_prove_nothing() {
        let verdict = |tally, is_cut| judge(tally, is_cut, true).0;
        let missing = Tally { missing: 1, ..Tally::default() };
        assert_eq!([verdict(Tally::default(), false), verdict(missing, false)], [Verdict::Equal, Verdict::Differs]);
        assert_eq!([verdict(Tally::default(), true), verdict(missing, true)], [Verdict::Unknown; 2]);
        assert_eq!(verdict(Tally { extra: 1, ..missing }, true), Verdict::Differs);
    }
}
