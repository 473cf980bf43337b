//! The commands on geo.

use crate::handlers::Family;

pub(crate) const HANDLERS: Family = &[];
