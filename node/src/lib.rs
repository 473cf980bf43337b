//! The data node of slotmesh.
