//! The commands on streams.

use crate::handlers::Family;

pub(crate) const HANDLERS: Family = &[];
