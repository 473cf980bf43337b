//! Reads and writes Redis's RDB files and DUMP payloads.
