//! The commands on lists.

use crate::handlers::Family;

pub(crate) const HANDLERS: Family = &[];
