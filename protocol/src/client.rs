//! A small Redis client for control work.
