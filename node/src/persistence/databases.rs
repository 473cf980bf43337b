//! Finds the commands of an AOF or a master that need a database which this node lacks.
//!
//! They are looked for before they run. Inside a transaction they would fail unseen, and after a
//! failed `SELECT` every write lands in the wrong database.

use slotmesh_protocol::number::parse_i64;
use slotmesh_protocol::resp::Argv;

use crate::node::Node;

#[inline]
pub(crate) fn check(node: &Node, argv: Argv) -> Result<(), String> {
    let is = |at: usize, word: &[u8]| argv.get(at).is_some_and(|it| it.eq_ignore_ascii_case(word));
    let check_word = |at: usize| match argv.get(at).and_then(parse_i64) {
        Some(db) => check_index(node, db),
        None => Err("a database is not given as a number".into()),
    };
    if is(0, b"SELECT") {
        check_word(1)
    } else if is(0, b"MOVE") {
        check_word(2)
    } else if is(0, b"SWAPDB") {
        check_word(1).and(check_word(2))
    } else if is(0, b"COPY") {
        (3..argv.len()).filter(|&at| is(at, b"DB")).try_for_each(|at| check_word(at + 1))
    } else {
        Ok(())
    }
}

pub(crate) fn check_index(node: &Node, db: i64) -> Result<(), String> {
    let databases = node.settings.databases;
    if usize::try_from(db).is_ok_and(|db| db < databases) {
        return Ok(());
    }
    Err(format!("it uses database {db}, and `databases` is only {databases}"))
}
