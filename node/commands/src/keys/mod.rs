//! The commands on keys.

use crate::handlers::Family;

pub(crate) const HANDLERS: Family = &[];
