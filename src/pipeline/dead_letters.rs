//! A record that cannot be sent: a notice takes its place, or the connector stops.

use serde_json::{Value as Json, json};

use super::outlet::Outlet;
use crate::avro::{Op, Origin};
use crate::error::{Error, Kind, Result};
use crate::maps::Plan;
use crate::metrics::Metrics;
use crate::records::{Change, Refusal, TooLarge, extras};

/// For the key, and what Kafka adds.
const NOTICE_MARGIN: usize = 1024;

pub struct Letter {
    pub key: Json,
    pub op: Op,
    pub refusal: Refusal,
    /// Of an event without a topic, since its row is usually deleted at once. Else null.
    pub row: Json,
}

impl Letter {
    #[cold]
    pub fn of(plan: &Plan, change: &Change<'_, '_>, refusal: Refusal) -> Self {
        let row = match refusal {
            Refusal::Unroutable(_) => plan.value.record.describe(change.key_image()),
            Refusal::TooLarge(_) => Json::Null,
        };
        Self { key: change.describe_key(plan), op: change.op, refusal, row }
    }
}

pub fn describe(plan: &Plan, key: &Json, origin: &Origin<'_>) -> String {
    format!("{} at {}:{}, key {key}", plan.name, origin.file, origin.offset)
}

fn stop(place: &str, refusal: &Refusal) -> Error {
    match refusal {
        Refusal::TooLarge(TooLarge { size, route }) => Kind::Record
            .error(format!("{place}: the record is too large"))
            .cause(format!("it has {size} bytes, and {} takes {}", route.topic.name, route.topic.max_bytes))
            .fix(
                "raise the topic's max.message.bytes (above 32 MiB, also message.max.bytes under kafka.properties), \
                exclude or truncate the column, or set kafka.dead_letter_topic to publish a notice instead",
            ),
        Refusal::Unroutable(unroutable) => Kind::Record
            .error(format!("{place}: the event cannot be routed"))
            .cause(&unroutable.why)
            .fix(format!("{}; to go on, set kafka.dead_letter_topic, which then gets the row", unroutable.fix)),
    }
}

#[cold]
pub fn dead_letter(metrics: &Metrics, plan: &Plan, letter: Letter, out: &mut Outlet<'_>) -> Result<()> {
    let Letter { key, op, refusal, row } = letter;
    let origin = out.origin;
    let place = describe(plan, &key, origin);
    let Some(letters) = out.maps.dead_letters()? else { return Err(stop(&place, &refusal)) };
    let mut notice = json!({"table": plan.name, "key": key, "op": op.code()});
    let why = match &refusal {
        Refusal::TooLarge(TooLarge { size, .. }) => {
            notice["size"] = (*size).into();
            format!("the record has {size} bytes")
        }
        Refusal::Unroutable(unroutable) => {
            notice["reason"] = unroutable.why.as_str().into();
            notice["row"] = row;
            unroutable.why.clone()
        }
    };
    notice["position"] = json!({"gtid": origin.gtid, "file": origin.file, "pos": origin.offset});
    if notice.to_string().len() + NOTICE_MARGIN > letters.topic.max_bytes && notice.get("row").is_some() {
        let fix = format!("raise max.message.bytes of {}, which is too low for the row", letters.topic.name);
        return Err(stop(&place, &refusal).fix(fix));
    }
    tracing::warn!("{place}: {why}, so a notice in {} takes its place", letters.topic.name);
    metrics.dead_letters.inc();
    extras::dead_letter(letters, &plan.name, &notice.to_string(), out.batch);
    Ok(())
}
