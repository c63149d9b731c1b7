//! A change and its plan to Kafka records in a batch. Nothing here does I/O.

mod bare;
mod batch;
mod change;
mod correction;
mod encoder;
mod envelope;
pub mod extras;
mod flat;
mod outbox;

pub use batch::{Batch, Mark, Tally, TooLarge};
pub use change::{Change, changes};
pub use correction::{Correction, EncodedRow, Mismatch};
pub use encoder::{Encoder, ORIGINAL_HEADER, Stamp};
pub use envelope::Envelope;
pub use outbox::{Event, Refusal};
