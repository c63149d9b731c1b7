//! Where records come from and go to.

use crate::avro::Origin;
use crate::maps::TableMaps;
use crate::records::Batch;

pub struct Outlet<'a> {
    pub origin: &'a Origin<'a>,
    pub maps: &'a mut TableMaps,
    pub batch: &'a mut Batch,
}
