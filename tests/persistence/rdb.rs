//! Saving and loading the RDB file.

use std::fs;

use slotmesh_harness::{Server, wait_until};

use crate::{check_refused, edit_file, fill, sample};

fn magic(node: &Server) -> Vec<u8> {
    fs::read(node.dir().join("dump.rdb")).unwrap()[..9].to_vec()
}

#[test]
fn a_clean_stop_saves_in_the_lowest_version_that_fits() {
    let mut node = Server::node(&[]);
    sample::write(&mut node.client());
    node.restart();
    sample::check(&mut node.client());
    assert_eq!(magic(&node), b"REDIS0010");

    sample::expire_a_field(&mut node.client());
    node.restart();
    sample::check_expiring_field(&mut node.client());
    assert_eq!(magic(&node), b"REDIS0012");
}

#[test]
fn nosave_and_no_save_points_leave_no_file() {
    let mut node = Server::node(&[]);
    node.client().ok("SET key value");
    node.client().send("SHUTDOWN NOSAVE");
    assert!(node.wait().success());
    node.args = vec!["--save".into(), String::new()];
    node.start();
    node.client().ok("SET key value");
    node.stop();
    assert!(!node.dir().join("dump.rdb").exists());
}

#[test]
fn bgsave_holds_the_moment_at_which_it_began() {
    let mut node = Server::node(&["--save", "", "--enable-debug-command", "yes"]);
    let mut client = node.client();
    fill(&mut client, "key", 20_000);
    client.pipeline((0..2000).map(|n| format!("HSET large field{n} {n}")));
    let digest = client.text("DEBUG DIGEST");
    let writes = (0..2000).flat_map(|n| {
        [
            format!("DEL key{n}"),
            format!("APPEND key1{n} x"),
            format!("HDEL large field{n}"),
            format!("SET new{n} x"),
        ]
    });
    let ends = ["SWAPDB 0 1".into(), "FLUSHALL".into()];
    client.pipeline(["BGSAVE".into()].into_iter().chain(writes).chain(ends));
    client.wait_for_info("rdb_bgsave_in_progress", "0");
    assert_ne!(client.info("rdb_changes_since_last_save"), "0");
    node.kill();
    node.start();
    node.client().check("DEBUG DIGEST", &digest);
    node.client().ok("DEBUG RELOAD");
    node.client().check("DEBUG DIGEST", &digest);
}

#[test]
fn a_save_point_saves_and_flushall_empties_the_file() {
    let mut node = Server::node(&["--save", "1 2"]);
    node.client().ok("MSET a 1 b 2");
    node.client().wait_for_info("rdb_changes_since_last_save", "0");
    node.kill();
    node.start();
    node.client().check("DBSIZE", "2");
    node.client().ok("FLUSHALL");
    node.kill();
    node.start();
    node.client().check("DBSIZE", "0");
}

#[test]
fn a_save_inside_a_transaction_waits_for_its_end() {
    let mut node = Server::node(&["--save", ""]);
    let mut client = node.client();
    client.pipeline(["MULTI", "SET a 1", "BGSAVE", "SET b 2"]);
    client.check("EXEC", "[OK, Background saving scheduled, OK]");
    wait_until("the file", || node.dir().join("dump.rdb").exists());
    node.kill();
    node.start();
    node.client().check("MGET a b", "[1, 2]");
}

#[test]
fn a_file_that_cannot_be_loaded_stops_start_up() {
    let mut node = Server::node(&[]);
    node.client().pipeline(["SELECT 9", "SET key value"]);
    node.stop();
    let good = fs::read(node.dir().join("dump.rdb")).unwrap();
    let mut refused = |edit: fn(&mut Vec<u8>), cause| {
        edit_file(&node, "dump.rdb", edit);
        check_refused(&mut node, &["dump.rdb", "at offset", cause]);
        fs::write(node.dir().join("dump.rdb"), &good).unwrap();
    };
    refused(|bytes| bytes.truncate(bytes.len() - 12), "ends too soon");
    refused(|bytes| *bytes.iter_mut().nth_back(10).unwrap() ^= 1, "checksum");
    refused(|bytes| bytes[8] = b'3', "REDIS0013");
    refused(|bytes| bytes[9] = 247, "module data");
    node.args = vec!["--databases".into(), "4".into()];
    check_refused(&mut node, &["dump.rdb", "database 9"]);
}
