//! Streams against each other.
