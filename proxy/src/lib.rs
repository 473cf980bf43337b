//! The stateless proxy of slotmesh.
