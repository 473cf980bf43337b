//! The commands on strings.

use crate::handlers::Family;

pub(crate) const HANDLERS: Family = &[];
