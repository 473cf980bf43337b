//! The collections.
