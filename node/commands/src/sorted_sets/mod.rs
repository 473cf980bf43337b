//! The commands on sorted sets.

use crate::handlers::Family;

pub(crate) const HANDLERS: Family = &[];
