//! The HTTP API and web page of slotmesh, and its cluster operations.
