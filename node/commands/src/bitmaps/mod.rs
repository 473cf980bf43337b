//! The commands on bitmaps.

use crate::handlers::Family;

pub(crate) const HANDLERS: Family = &[];
