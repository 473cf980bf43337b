//! `SORT` and `SORT_RO`.

use crate::handlers::Family;

pub(crate) const HANDLERS: Family = &[];
