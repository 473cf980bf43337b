//! `DUMP` and `RESTORE`.

use crate::handlers::Family;

pub(crate) const HANDLERS: Family = &[];
