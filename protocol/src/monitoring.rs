//! The HTTP endpoints that every role serves.
