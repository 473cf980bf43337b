//! Typed settings of every slotmesh role, and their readers.
