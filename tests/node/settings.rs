//! `CONFIG`.

use std::fs;

use slotmesh_harness::Server;

use crate::{check_contains, node, replies};

#[test]
fn a_change_takes_effect_at_once() {
    let server = node(&[]);
    assert_eq!(
        replies(
            &mut server.client(),
            "CONFIG SET hash-max-ziplist-entries 1; CONFIG GET hash-max-l*-entries; \
             HSET h a 1 b 2; OBJECT ENCODING h"
        ),
        "OK; [hash-max-listpack-entries, 1]; 2; hashtable"
    );
}

#[test]
fn one_bad_value_changes_nothing() {
    let server = node(&[]);
    let mut client = server.client();
    for bad in
        ["maxmemory x", "databases 2", "dir /", "nope 1", "timeout 8", "maxclients 4294967295"]
    {
        client.check_error(&format!("CONFIG SET timeout 7 requirepass x {bad}"), "ERR ");
    }
    server.client().check("CONFIG GET timeout", "[timeout, 0]");
}

#[test]
fn files_follow_dir_where_it_may_be_changed() {
    let server = node(&["--enable-protected-configs", "local"]);
    fs::create_dir(server.dir().join("other")).unwrap();
    assert_eq!(replies(&mut server.client(), "CONFIG SET dir other; SAVE"), "OK; OK");
    assert!(server.dir().join("other/dump.rdb").exists());
}

#[test]
fn rewrite_keeps_comments_and_lasts_across_a_restart() {
    let mut server = Server::stopped_node(&["node.conf"]);
    let path = server.dir().join("node.conf");
    fs::write(&path, "# Ours.\nmaxmemory 1gb\n").unwrap();
    server.start();
    assert_eq!(replies(&mut server.client(), "CONFIG SET maxmemory 2gb; CONFIG REWRITE"), "OK; OK");
    check_contains(&fs::read_to_string(path).unwrap(), "# Ours.\nmaxmemory 2147483648\n");
    server.restart();
    server.client().check("CONFIG GET maxmemory", "[maxmemory, 2147483648]");
}
