//! What the roles of slotmesh share: RESP, key slots, the command table and topology.
