//! The commands on sets.

use crate::handlers::Family;

pub(crate) const HANDLERS: Family = &[];
