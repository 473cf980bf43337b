//! A disk whose syncs fail, played by `failing_disk.c`.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use slotmesh_harness::{Server, wait_until};

use crate::{AOF, FIRST_INCREMENT};

const SECOND_BASE: &str = "appendonlydir/appendonly.aof.2.base.rdb";
const MISCONF: &str = "MISCONF Errors writing to the AOF file: Input/output error";

fn node_on_failing_disk(args: &[&str]) -> Server {
    let mut node = Server::stopped_node(args);
    let source = Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/persistence/failing_disk.c");
    let library = node.dir().join("failing_disk.so");
    let built =
        Command::new("cc").args(["-shared", "-fPIC", "-o"]).args([&library, &source]).status();
    assert!(built.unwrap().success());
    node.env = vec![("LD_PRELOAD", library), ("SYNC_FAULT", order_path(&node))];
    node.started()
}

fn order_path(node: &Server) -> PathBuf {
    node.dir().join("fault")
}

fn fail_syncs(node: &Server, order: &str) {
    fs::write(order_path(node), order).unwrap();
}

fn await_fault(node: &Server) {
    wait_until("a sync to fail", || !order_path(node).exists());
}

/// Returns once a write is in doubt and every rewrite fails.
fn node_in_doubt(order: &str) -> Server {
    let node = node_on_failing_disk(&AOF);
    // The base's temporary file cannot be made while a directory has its name.
    fs::create_dir(blocked_base(&node)).unwrap();
    fail_syncs(&node, order);
    node.client().ok("SET a 1");
    await_fault(&node);
    node
}

fn blocked_base(node: &Server) -> PathBuf {
    node.dir().join("appendonlydir/temp-appendonly.aof.2.base.rdb")
}

#[test]
fn a_write_that_waitaof_reports_survives_pages_that_a_failed_sync_dropped() {
    let mut node = node_on_failing_disk(&AOF);
    let mut client = node.client();
    fail_syncs(&node, "drop incr.aof");
    client.ok("SET a 1");
    client.check("WAITAOF 1 0 0", "[1, 0]");
    assert!(!order_path(&node).exists());
    client.check_eventually("SET b 2", "OK");
    node.kill();
    node.start();
    node.client().check("MGET a b", "[1, 2]");
}

#[test]
fn writes_are_refused_and_nothing_counts_as_synced_until_the_rewrite() {
    let node = node_on_failing_disk(&AOF);
    let mut client = node.client();
    fs::create_dir(blocked_base(&node)).unwrap();
    fail_syncs(&node, "once incr.aof");
    client.ok("SET a 1");
    // Long enough for two more syncs, which would succeed.
    client.check("WAITAOF 1 0 3000", "[0, 0]");
    await_fault(&node);
    client.wait_for_info("aof_last_write_status", "err");
    client.check_error("SET b 2", MISCONF);
    assert_eq!(node.metric("slotmesh_node_aof_write_failing"), 1.0);

    fs::remove_dir(blocked_base(&node)).unwrap();
    client.check("WAITAOF 1 0 0", "[1, 0]");
    client.ok("SET b 2");
}

#[test]
fn a_stop_after_a_failed_sync_rewrites_the_aof_or_is_refused() {
    let mut node = node_in_doubt("drop incr.aof");
    node.client().check_error("SHUTDOWN", "ERR Errors trying to SHUTDOWN");
    fs::remove_dir(blocked_base(&node)).unwrap();
    node.restart();
    node.client().check("GET a", "1");
}

#[test]
fn a_start_after_a_failed_sync_does_not_go_on_in_the_same_file() {
    let mut node = node_in_doubt("once incr.aof");
    node.client().wait_for_info("aof_last_write_status", "err");
    node.kill();
    fs::remove_dir(blocked_base(&node)).unwrap();
    node.start();
    assert!(node.dir().join(SECOND_BASE).exists());
    node.client().check("GET a", "1");

    let mut node = node_on_failing_disk(&[&AOF[..], &["--appendfsync", "always"]].concat());
    let mut client = node.client();
    fail_syncs(&node, "once incr.aof");
    client.send("SET a 1");
    client.check_closed();
    assert_eq!(node.wait().code(), Some(1));
    node.start();
    assert!(node.dir().join(SECOND_BASE).exists());
}

#[test]
fn a_manifest_that_may_not_be_on_disk_is_not_relied_on() {
    let node = node_on_failing_disk(&AOF);
    let mut client = node.client();
    fail_syncs(&node, "always appendonlydir");
    client.call("BGREWRITEAOF");
    client.check_error("SET a 1", MISCONF);
    assert!(node.dir().join(FIRST_INCREMENT).exists());
    fs::remove_file(order_path(&node)).unwrap();
    client.check_eventually("SET a 1", "OK");
}

#[test]
fn old_files_stay_while_the_manifest_that_replaces_them_may_not_be_on_disk() {
    let node = node_on_failing_disk(&AOF);
    let mut client = node.client();
    client.ok("CONFIG SET appendonly no");
    // The directory is synced for the base, and then for the manifest.
    fail_syncs(&node, "second appendonlydir");
    client.call("BGREWRITEAOF");
    client.wait_for_info("aof_rewrite_in_progress", "0");
    assert_eq!(client.info("aof_last_bgrewrite_status"), "err");
    assert!(node.dir().join(FIRST_INCREMENT).exists());
}

#[test]
fn other_files_are_written_anew_after_a_failed_sync() {
    let mut node = node_on_failing_disk(&["--cluster-enabled", "yes"]);
    let mut client = node.client();
    fail_syncs(&node, "drop nodes.conf.tmp");
    client.call("CLUSTER ADDSLOTSRANGE 0 16383");
    await_fault(&node);
    client.check_eventually("SET a 1", "OK");
    let has_slots =
        || fs::read_to_string(node.dir().join("nodes.conf")).unwrap().contains("0-16383");
    wait_until("nodes.conf to be saved", has_slots);

    fail_syncs(&node, "drop dump.rdb");
    client.check_error("SAVE", "ERR Cannot save: Input/output error");
    client.wait_for_info("rdb_last_bgsave_status", "ok");
    node.kill();
    node.start();
    node.client().check_eventually("GET a", "1");
}
