//! A little data of every type, and the released files that hold it.
//!
//! Each folder of `fixtures` is the directory of a node that was given the sample. They are never
//! regenerated: they stand for what users have on disk.

use std::fs;
use std::path::Path;

use slotmesh_harness::{Client, Server};

use crate::{AOF, files};

const LIBRARY: &str =
    "#!lua name=sample\nredis.register_function('seven', function() return 7 end)";

pub fn write(client: &mut Client) {
    for command in [
        "SET text aaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaa",
        "SET number -70000 PXAT 9999999999999",
        "RPUSH list a 2 ''",
        "SADD integers 3 1 2",
        "SADD words a",
        "ZADD scores -inf a 1.5 b",
        "HSET hash a 1 b two",
        "XADD stream 1-1 f v",
        "XADD stream 2-0 g w",
        "XADD stream 3-0 f x",
        "XGROUP CREATE stream group 0",
        "XREADGROUP GROUP group reader COUNT 2 STREAMS stream >",
        "XDEL stream 1-1",
        "SELECT 3",
        "SET elsewhere here",
        "SELECT 0",
    ] {
        assert!(!client.text(command).starts_with('-'), "{command}");
    }
    client.call_args(&["FUNCTION", "LOAD", LIBRARY]);
}

#[track_caller]
pub fn check(client: &mut Client) {
    client.check("GET text", &"a".repeat(40));
    client.check("GET number", "-70000");
    client.check("PEXPIRETIME number", "9999999999999");
    client.check("LRANGE list 0 -1", "[a, 2, ]");
    client.check("SMEMBERS integers", "[1, 2, 3]");
    client.check("SMEMBERS words", "[a]");
    client.check("ZRANGE scores 0 -1 WITHSCORES", "[a, -inf, b, 1.5]");
    client.check("HMGET hash a b", "[1, two]");
    client.check("XRANGE stream - +", "[[2-0, [g, w]], [3-0, [f, x]]]");
    client.check("XPENDING stream group", "[2, 1-1, 2-0, [[reader, 2]]]");
    client.check("FCALL seven 0", "7");
    client.ok("SELECT 3");
    client.check("GET elsewhere", "here");
    client.ok("SELECT 0");
}

pub fn expire_a_field(client: &mut Client) {
    client.check("HPEXPIREAT hash 9999999999999 FIELDS 1 b", "[1]");
}

#[track_caller]
pub fn check_expiring_field(client: &mut Client) {
    client.check("HPEXPIRETIME hash FIELDS 2 a b", "[-1, 9999999999999]");
}

#[test]
fn released_files_open_whole() {
    let fixtures = Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/persistence/fixtures");
    for (name, args) in [("rdb-10", &[][..]), ("rdb-12", &[]), ("aof-1", &AOF), ("aof-2", &AOF)] {
        let mut node = Server::stopped_node(args);
        for (path, bytes) in files(&fixtures.join(name)) {
            let path = node.dir().join(path);
            fs::create_dir_all(path.parent().unwrap()).unwrap();
            fs::write(path, bytes).unwrap();
        }
        node.start();
        check(&mut node.client());
        if name != "rdb-10" {
            check_expiring_field(&mut node.client());
        }
    }
}
