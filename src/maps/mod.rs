//! The table-map registry: from a map's bytes to a plan, with the table's topic and its schemas' ids.

mod ahead;
mod cache;
mod completion;
mod flat;
mod foreseen;
mod frame;
mod logged_table;
mod outbox;
mod plan;
mod planner;
mod preparer;
mod read_only;
mod schemas;
mod sharers;
mod stored_subjects;
mod stores;
mod subjects;
mod table_maps;
mod topics;

#[cfg(any(test, feature = "internals"))]
pub use cache::PlanCache;
pub use flat::Flat;
pub use foreseen::Foreseen;
#[cfg(any(test, feature = "internals"))]
pub use frame::Framed;
pub use frame::{Frame, Key, key_form};
pub use logged_table::{LoggedMap, incomplete};
pub use outbox::{Outbox, OutboxChannel, Part, Unroutable};
pub use plan::{Channel, Form, Plan, Truncation};
pub use planner::field_error;
pub use preparer::Preparer;
pub use sharers::Sharers;
pub use stored_subjects::StoredSubjects;
#[cfg(test)]
pub use stores::{Latest, TopicStore};
pub use stores::{SchemaStore, Stores};
pub use subjects::Subjects;
pub use table_maps::{ExtraTopic, TableMaps};
pub use topics::Route;
