//! A disk that takes part of a write and refuses the rest, played by a limit on file size.

use rustix::process::{Pid, Resource, Rlimit, getrlimit, prlimit};
use slotmesh_harness::Server;

use crate::{AOF, files, fill};

fn limit_files(node: &mut Server, bytes: Option<u64>) {
    let maximum = getrlimit(Resource::Fsize).maximum;
    let limit = Rlimit { current: bytes.or(maximum), maximum };
    prlimit(Pid::from_raw(node.process().pid() as i32), Resource::Fsize, limit).unwrap();
}

#[test]
fn a_failed_save_keeps_the_old_file_and_refuses_writes_and_shutdown() {
    let mut node = Server::node(&[]);
    let mut client = node.client();
    client.ok("SAVE");
    let before = files(node.dir());
    fill(&mut client, "key", 1000);
    limit_files(&mut node, Some(50_000));
    client.check("BGSAVE", "Background saving started");
    client.wait_for_info("rdb_last_bgsave_status", "err");
    client.check_error("SET a 1", "MISCONF");
    client.check("STRLEN key1", "100");
    client.check_error("SHUTDOWN", "ERR Errors trying to SHUTDOWN");
    client.ok("CONFIG SET save ''");
    client.check_error("SHUTDOWN SAVE", "ERR Errors trying to SHUTDOWN");
    assert!(files(node.dir()) == before);

    client.ok("CONFIG SET save '3600 1'");
    limit_files(&mut node, None);
    client.check_eventually("SET a 1", "OK");
}

#[test]
fn an_unwritable_aof_refuses_writes_and_then_catches_up() {
    let mut node = Server::node(&AOF);
    let mut client = node.client();
    let before = files(node.dir());
    limit_files(&mut node, Some(50_000));
    fill(&mut client, "key", 1000);
    client.check_error("SET a 1", "MISCONF Errors writing to the AOF file: File too large");
    client.check_error("BGREWRITEAOF", "ERR Can't execute an AOF background rewriting");
    node.freeze();
    assert!(files(node.dir()).keys().eq(before.keys()));
    node.thaw();

    limit_files(&mut node, None);
    client.check_eventually("SET a 1", "OK");
    node.kill();
    node.start();
    node.client().check("DBSIZE", "1001");
}

#[test]
fn a_failed_rewrite_leaves_an_aof_that_loads() {
    let mut node = Server::node(&AOF);
    let mut client = node.client();
    fill(&mut client, "key", 1000);
    limit_files(&mut node, Some(50_000));
    client.call("BGREWRITEAOF");
    client.wait_for_info("aof_last_bgrewrite_status", "err");
    client.ok("SET a 1");
    node.kill();
    node.start();
    node.client().check("DBSIZE", "1001");
}

#[test]
fn with_appendfsync_always_an_unwritten_write_is_never_acknowledged() {
    let mut node = Server::node(&[&AOF[..], &["--appendfsync", "always"]].concat());
    let mut client = node.client();
    client.ok("SET a 1");
    limit_files(&mut node, Some(50_000));
    client.send(&format!("SET b {}", "x".repeat(60_000)));
    client.check_closed();
    assert_eq!(node.wait().code(), Some(1));
    node.start();
    node.client().check("MGET a b", "[1, (nil)]");
}

#[test]
fn a_replica_that_is_told_not_to_ignore_its_disk_exits() {
    let master = Server::node(&[]);
    let port = master.address().port().to_string();
    let mut replica = Server::node(&[&AOF[..], &["--replicaof", "127.0.0.1", &port]].concat());
    let mut client = replica.client();
    client.wait_for_info("master_link_status", "up");
    client.wait_for_info("aof_rewrite_scheduled", "0");
    client.wait_for_info("aof_rewrite_in_progress", "0");
    limit_files(&mut replica, Some(50_000));
    fill(&mut master.client(), "key", 1000);
    client.wait_for_info("aof_last_write_status", "err");
    client.check_eventually("DBSIZE", "1000");
    client.send("CONFIG SET replica-ignore-disk-write-errors no");
    assert_eq!(replica.wait().code(), Some(1));
}
