//! Writing, rewriting and loading the AOF.

use std::fs;
use std::io::Write;
use std::process::Command;

use slotmesh_harness::{Server, Value, wait_until};

use crate::{AOF, FIRST_INCREMENT, check_refused, edit_file, files, fill, sample};

const MANIFEST: &str = "appendonlydir/appendonly.aof.manifest";

fn crash(node: &mut Server) {
    node.kill();
    node.start();
}

#[test]
fn every_type_survives_a_replay_and_both_kinds_of_rewrite() {
    let mut node = Server::node(&[&AOF[..], &["--aof-timestamp-enabled", "yes"]].concat());
    sample::write(&mut node.client());
    sample::expire_a_field(&mut node.client());
    for (round, preamble) in ["no", "yes", ""].into_iter().enumerate() {
        node.client().check("INCR rounds", &(round + 1).to_string());
        crash(&mut node);
        let mut client = node.client();
        sample::check(&mut client);
        sample::check_expiring_field(&mut client);
        if !preamble.is_empty() {
            client.ok(&format!("CONFIG SET aof-use-rdb-preamble {preamble}"));
            client.check("BGREWRITEAOF", "Background append only file rewriting started");
            client.wait_for_info("aof_rewrite_in_progress", "0");
        }
    }
    let names: Vec<_> = files(&node.dir().join("appendonlydir")).into_keys().collect();
    let expected =
        ["3.base.rdb", "3.incr.aof", "manifest"].map(|end| format!("appendonly.aof.{end}"));
    assert_eq!(names, expected.map(std::path::PathBuf::from));
}

#[test]
fn it_can_be_turned_on_and_off_while_running() {
    let mut node = Server::node(&["--save", "", "--enable-debug-command", "yes"]);
    let mut client = node.client();
    fill(&mut client, "key", 5000);
    client.pipeline([
        "INCR n",
        "MULTI",
        "INCR n",
        "CONFIG SET appendonly yes",
        "INCR n",
        "EXEC",
        "INCR n",
    ]);
    client.wait_for_info("aof_rewrite_in_progress", "0");
    client.ok("DEBUG LOADAOF");
    client.check("INCR n", "5");
    client.ok("CONFIG SET appendonly no");
    client.check("INCR n", "6");
    node.args.extend(AOF.map(String::from));
    crash(&mut node);
    node.client().check("GET n", "5");
    node.client().check("DBSIZE", "5001");
}

#[test]
fn a_stop_just_after_turning_it_on_loses_nothing() {
    let mut node = Server::node(&["--save", ""]);
    let mut client = node.client();
    fill(&mut client, "key", 5000);
    client.send_bytes(b"CONFIG SET appendonly yes\r\nSET last 1\r\nSHUTDOWN\r\n");
    assert!(node.wait().success());
    node.args.extend(AOF.map(String::from));
    node.start();
    node.client().check("DBSIZE", "5001");
}

#[test]
fn growth_starts_a_rewrite() {
    let node = Server::node(&[&AOF[..], &["--auto-aof-rewrite-min-size", "10kb"]].concat());
    let mut client = node.client();
    client.pipeline(["INCR n"; 1000]);
    wait_until("a rewrite", || !node.dir().join(FIRST_INCREMENT).exists());
    assert!(client.info("aof_current_size").parse::<u64>().unwrap() < 15_000);
}

#[test]
fn a_first_aof_starts_from_the_rdb_file_or_from_a_one_file_aof() {
    let mut node = Server::node(&[]);
    node.client().ok("SET from rdb");
    node.args = AOF.map(String::from).into();
    node.restart();
    node.kill();
    let rdb = node.dir().join("dump.rdb");
    let old = [&fs::read(&rdb).unwrap()[..], b"*2\r\n$4\r\nINCR\r\n$1\r\nn\r\n"].concat();
    fs::remove_file(rdb).unwrap();
    node.start();
    node.client().check("GET from", "rdb");

    let mut node = Server::stopped_node(&AOF);
    fs::write(node.dir().join("appendonly.aof"), old).unwrap();
    node.start();
    node.client().check("INCR n", "2");
    crash(&mut node);
    node.client().check("MGET from n", "[rdb, 2]");
}

#[test]
fn a_torn_tail_is_cut_off_with_its_whole_transaction() {
    let mut node = Server::node(&AOF);
    node.client().pipeline(["SET kept 1", "MULTI", "SET a 1", "SET b 2", "EXEC"]);
    node.kill();
    edit_file(&node, FIRST_INCREMENT, |bytes| bytes.truncate(bytes.len() - 3));
    node.args.extend(["--aof-load-truncated".into(), "no".into()]);
    check_refused(&mut node, &[FIRST_INCREMENT, "at offset 53", "aof-load-truncated"]);
    node.args.truncate(AOF.len());
    node.start();
    assert!(node.log().contains("Cut a torn tail"));
    let copy = files(node.dir()).into_iter().find(|it| it.0.to_string_lossy().contains(".cut-"));
    assert!(copy.unwrap().1.starts_with(b"*1\r\n$5\r\nMULTI"));
    node.client().ok("SET later 3");
    crash(&mut node);
    node.client().check("MGET kept a b later", "[1, (nil), (nil), 3]");
}

#[test]
fn other_damage_stops_start_up() {
    let mut node = Server::node(&AOF);
    node.client().pipeline(["SET a 1", "SET b 2"]);
    node.stop();
    let good = files(node.dir());
    let mut refused = |name: &str, edit: Option<fn(&mut Vec<u8>)>, words: &[&str]| {
        match edit {
            Some(edit) => edit_file(&node, name, edit),
            None => fs::remove_file(node.dir().join(name)).unwrap(),
        }
        check_refused(&mut node, &[&[name], words].concat());
        good.iter().for_each(|(path, bytes)| fs::write(node.dir().join(path), bytes).unwrap());
    };
    refused(FIRST_INCREMENT, Some(|bytes| bytes[23] = b'!'), &["at offset 23"]);
    refused(FIRST_INCREMENT, Some(|bytes| bytes[31] = b'X'), &["at offset 23", "unknown command"]);
    refused(FIRST_INCREMENT, Some(|bytes| drop(bytes.splice(28..28, *b"99"))), &["at offset 23"]);
    refused(FIRST_INCREMENT, None, &["No such file"]);
    refused("appendonlydir/appendonly.aof.1.base.rdb", Some(Vec::clear), &["ends too soon"]);
    refused(MANIFEST, Some(|bytes| bytes[0] = b'x'), &["at offset 0"]);
    refused(MANIFEST, None, &["missing"]);
}

#[test]
fn a_database_that_is_missing_stops_start_up_even_inside_a_transaction() {
    for command in ["SELECT 9", "MOVE a 9", "COPY a b DB 9", "SWAPDB 0 9"] {
        let mut node = Server::node(&AOF);
        node.client().pipeline(["MULTI", "SET a 1", command, "SET a 2", "EXEC"]);
        node.kill();
        node.args.extend(["--databases".into(), "4".into()]);
        check_refused(&mut node, &[FIRST_INCREMENT, "database 9, and `databases` is only 4"]);
    }
}

#[test]
fn turned_on_during_a_load_it_does_not_adopt_an_old_aof() {
    let mut node = Server::node(&["--save", ""]);
    let mut client = node.client();
    client.ok("CONFIG SET appendonly yes");
    client.wait_for_info("aof_rewrite_in_progress", "0");
    client.ok("CONFIG SET appendonly no");
    fill(&mut client, "key", 20_000);
    client.ok("SAVE");
    node.kill();

    // Read from a pipe, the file loads only once the command is waiting.
    let rdb = node.dir().join("dump.rdb");
    let bytes = fs::read(&rdb).unwrap();
    fs::remove_file(&rdb).unwrap();
    assert!(Command::new("mkfifo").arg(&rdb).status().unwrap().success());
    node.launch();
    let mut pipe = fs::File::options().write(true).open(&rdb).unwrap();
    let mut client = node.client();
    client.send_bytes(b"CONFIG SET appendonly yes\r\nDBSIZE\r\n");
    pipe.write_all(&bytes).unwrap();
    drop(pipe);
    client.check_next("OK");
    assert!(matches!(client.receive(), Value::Error(error) if error.starts_with("LOADING")));
    client.check_eventually("DBSIZE", "20000");
    node.args.extend(AOF.map(String::from));
    crash(&mut node);
    node.client().check("DBSIZE", "20000");
}

#[test]
fn it_follows_a_change_of_dir() {
    let mut node = Server::node(&[&AOF[..], &["--enable-protected-configs", "yes"]].concat());
    let (mut client, dir) = (node.client(), node.dir().join("new"));
    fs::create_dir(&dir).unwrap();
    client.pipeline(["INCR n", &format!("CONFIG SET dir {}", dir.display()), "INCR n"]);
    wait_until("the new AOF", || dir.join(MANIFEST).exists());
    client.check("INCR n", "3");
    node.args.extend(["--dir".into(), dir.display().to_string()]);
    crash(&mut node);
    node.client().check("GET n", "3");
}
