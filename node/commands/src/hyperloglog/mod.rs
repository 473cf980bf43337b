//! The commands on hyperloglog.

use crate::handlers::Family;

pub(crate) const HANDLERS: Family = &[];
