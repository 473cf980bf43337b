//! What a move sends at a time: commands that rebuild keys, none of which takes long to apply.

use slotmesh_protocol::resp::encode_command;
pub(super) use slotmesh_rdb::{PIECE_BYTES, rebuild};

/// Commands in RESP, with a `SELECT` before the first and wherever the database changes.
#[derive(Default)]
pub(super) struct Chunk {
    pub(super) bytes: Vec<u8>,
    db: Option<usize>,
}

impl Chunk {
    /// Where to write a command on `db`.
    pub(super) fn on(&mut self, db: usize) -> &mut Vec<u8> {
        if self.db.replace(db) != Some(db) {
            encode_command(&mut self.bytes, &[b"SELECT", db.to_string().as_bytes()]);
        }
        &mut self.bytes
    }
}
