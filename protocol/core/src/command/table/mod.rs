//! The entries, a file per group, gathered into one array when the crate is compiled.
//!
//! [`notation`] says how to read an entry.

mod bitmap;
mod cluster;
mod connection;
mod generic;
mod geo;
mod hash;
mod hyperloglog;
mod list;
mod mesh;
mod notation;
mod pubsub;
mod scripting;
mod server;
mod set;
mod sorted_set;
mod stream;
mod string;
mod transactions;

use super::{Cmd, Spec};

const GROUPS: &[&[Spec]] = &[
    string::SPECS,
    bitmap::SPECS,
    hyperloglog::SPECS,
    generic::SPECS,
    hash::SPECS,
    list::SPECS,
    set::SPECS,
    sorted_set::SPECS,
    geo::SPECS,
    stream::SPECS,
    pubsub::SPECS,
    transactions::SPECS,
    scripting::SPECS,
    connection::SPECS,
    server::SPECS,
    cluster::SPECS,
    mesh::SPECS,
];

/// Every entry, at its [`Cmd::index`].
pub(super) static TABLE: [Spec; Cmd::COUNT] = link_subcommands(gather());

const fn gather() -> [Spec; Cmd::COUNT] {
    let mut table = [GROUPS[0][0]; Cmd::COUNT];
    let (mut group, mut filled) = (0, 0);
    while group < GROUPS.len() {
        let mut row = 0;
        while row < GROUPS[group].len() {
            table[filled] = GROUPS[group][row];
            assert!(table[filled].id.index() == filled, "entries must be in the order of `Cmd`");
            filled += 1;
            row += 1;
        }
        group += 1;
    }
    assert!(filled == Cmd::COUNT, "a `Cmd` has no entry");
    table
}

/// Subcommands are listed straight after the command that holds them.
const fn link_subcommands(mut table: [Spec; Cmd::COUNT]) -> [Spec; Cmd::COUNT] {
    let (mut row, mut parent) = (0, 0);
    while row < Cmd::COUNT {
        if table[row].word.len() == table[row].name.len() {
            parent = row;
        } else {
            table[row].parent = Some(table[parent].id);
            table[parent].subcommand_count += 1;
        }
        row += 1;
    }
    table
}
