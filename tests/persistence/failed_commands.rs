//! Commands of an AOF that fail when it is loaded.

use std::fs;
use std::path::Path;

use slotmesh_harness::Server;
use slotmesh_protocol::resp::encode_command;

use crate::{AOF, FIRST_INCREMENT, check_refused, edit_file, files};

/// Each leaves in the AOF a command that fails on loading, as it follows a write that is not there.
const AFTER_UNLOGGED_WRITES: [&str; 2] = [
    "EVAL \"redis.set_repl(redis.REPL_NONE) redis.call('SET', 'key:0', 1) \
     redis.set_repl(redis.REPL_ALL) redis.call('SET', 'a', 1)\" 0",
    "DEBUG POPULATE 1",
];

fn append(node: &Server, commands: &[&str]) {
    edit_file(node, FIRST_INCREMENT, |bytes| {
        for command in commands {
            encode_command(bytes, &Vec::from_iter(command.split(' ').map(str::as_bytes)));
        }
    });
}

fn with_preamble(preamble: &str) -> Server {
    let flags = ["--aof-use-rdb-preamble", preamble, "--enable-debug-command", "yes"];
    Server::node(&[&AOF[..], &flags].concat())
}

#[test]
fn a_command_that_fails_stops_start_up_unless_it_is_to_be_skipped() {
    let cases: [(&[&str], &str); 5] = [
        (&["SET a 2 IFEQ 1"], "at offset 50: SET failed: ERR syntax error"),
        (&["LPUSH a x"], "at offset 50: LPUSH failed: WRONGTYPE"),
        (&["MULTI", "SET a 2 IFEQ 1", "SET b 1", "EXEC"], "from offset 50, SET failed"),
        (&["MULTI", "SET b 1", "RENAME none c", "EXEC"], "from offset 50, RENAME failed"),
        (&["EVAL redis.pcall('LPUSH','a','x') 0"], "at offset 50: LPUSH failed"),
    ];
    for ((commands, error), preamble) in cases.into_iter().zip(["yes", "no"].iter().cycle()) {
        let mut node = with_preamble(preamble);
        node.client().ok("SET a 1");
        node.stop();
        append(&node, &[commands, &["SET later 1"]].concat());
        check_refused(
            &mut node,
            &[FIRST_INCREMENT, error, "BGREWRITEAOF", "aof-skip-failed-commands"],
        );
        node.args.extend(["--aof-skip-failed-commands".into(), "yes".into()]);
        node.start();
        node.client().check("MGET a later", "[1, 1]");
    }
}

#[test]
fn what_follows_a_write_that_was_kept_out_of_the_aof_may_fail() {
    for write in AFTER_UNLOGGED_WRITES {
        let mut node = with_preamble("yes");
        node.client().pipeline([write, "RENAME key:0 b", "SET later 1"]);
        node.restart();
        node.client().check("MGET b later", "[(nil), 1]");
        node.stop();
        append(&node, &["MULTI", "RENAME key:0 b", "SET later 2 IFEQ 1", "EXEC"]);
        check_refused(&mut node, &["SET failed: ERR syntax error"]);
    }
}

/// Version 0.1 wrote these, with the script above and then `RENAME key:0 b` and `SET later 1`.
#[test]
fn an_aof_of_the_first_release_opens_with_such_commands_but_not_with_foreign_ones() {
    for fixture in ["aof-1-unlogged", "aof-1-unlogged-plain"] {
        let mut node = Server::stopped_node(&AOF);
        let source = Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/persistence/fixtures");
        fs::create_dir(node.dir().join("appendonlydir")).unwrap();
        for (path, bytes) in files(&source.join(fixture)) {
            fs::write(node.dir().join(path), bytes).unwrap();
        }
        node.start();
        node.client().check("MGET a b later", "[1, (nil), 1]");
        node.stop();
        append(&node, &["SET later 2 IFEQ 1"]);
        check_refused(&mut node, &["SET failed: ERR syntax error"]);
    }
}
