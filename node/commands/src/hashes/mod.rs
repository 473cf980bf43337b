//! The commands on hashes.

use crate::handlers::Family;

pub(crate) const HANDLERS: Family = &[];
