//! The Redis commands that read and write keys.
