//! `MULTI`, `EXEC` and `WATCH`.

use crate::{Setup, at_once};

#[test]
fn a_transaction_mixes_shards_databases_and_the_proxys_own_commands() {
    let setup = Setup::new(&[]);
    let mut client = setup.client();
    let queued = [
        "SET a 1",
        "CLIENT SETNAME me",
        "INCR b",
        "LPUSH a x",
        "PUBLISH news hi",
        "DBSIZE",
        "SELECT 1",
        "SET c 1",
        "CLIENT GETNAME",
    ];
    client.ok("MULTI");
    queued.iter().for_each(|command| client.check(command, "QUEUED"));
    let wrong_type = "-WRONGTYPE Operation against a key holding the wrong kind of value";
    assert_eq!(
        at_once(&mut client, &["EXEC", "MGET a c"]),
        format!("[OK, OK, 1, {wrong_type}, 0, 2, OK, OK, me] | [(nil), 1]")
    );
    assert_eq!(
        at_once(&mut client, &["MULTI", "EXEC", "EXEC"]),
        "OK | [] | -ERR EXEC without MULTI"
    );
}

#[test]
fn a_refused_command_or_a_discard_applies_nothing() {
    let setup = Setup::new(&[]);
    let mut client = setup.client();
    for refused in ["NOSUCH", "GET", "SHUTDOWN"] {
        let replies = at_once(&mut client, &["MULTI", "SET a 1", refused, "SET b 1", "EXEC"]);
        assert!(
            replies
                .ends_with("QUEUED | -EXECABORT Transaction discarded because of previous errors.")
        );
    }
    assert_eq!(
        at_once(&mut client, &["MULTI", "SET a 1", "DISCARD", "DBSIZE"]),
        "OK | QUEUED | OK | 0"
    );
}

#[test]
fn a_watch_on_any_shard_aborts_the_transaction() {
    let setup = Setup::new(&[]);
    let second = setup.cluster.proxy(&[]);
    let (mut client, mut other) = (setup.client(), second.client());
    let transfer = ["MULTI", "INCR a", "DECR b", "EXEC"];
    for changed in ["a", "b", "c"] {
        client.ok("WATCH a b c a");
        other.ok(&format!("SET {changed} 0"));
        assert_eq!(at_once(&mut client, &transfer), "OK | QUEUED | QUEUED | (nil)");
    }
    client.ok("WATCH a b c");
    assert_eq!(at_once(&mut client, &transfer), "OK | QUEUED | QUEUED | [1, -1]");

    client.ok("WATCH c");
    other.ok("SET c 1");
    assert_eq!(at_once(&mut client, &["UNWATCH", "WATCH c"]), "OK | OK");
    assert_eq!(at_once(&mut client, &transfer), "OK | QUEUED | QUEUED | [2, -2]");
}

#[test]
fn a_watch_that_was_lost_with_its_link_aborts() {
    let setup = Setup::new(&[]);
    let mut client = setup.client();
    client.ok("WATCH a");
    setup.cluster.nodes[2].client().call("CLIENT KILL TYPE normal");
    client.check("GET a", "(nil)");
    assert_eq!(at_once(&mut client, &["MULTI", "INCR a", "EXEC"]), "OK | QUEUED | (nil)");
}

#[test]
fn a_transaction_that_counts_keys_is_whole_although_a_shard_is_full() {
    let setup = Setup::new(&[]);
    let mut client = setup.client();
    setup.cluster.nodes[2].client().ok("CONFIG SET maxmemory 1");
    let replies = at_once(&mut client, &["MULTI", "DBSIZE", "SET b 1", "SET a 1", "EXEC"]);
    assert!(replies.contains("EXECABORT"), "{replies}");
    client.check("EXISTS a b", "0");
    let replies = at_once(&mut client, &["MULTI", "SET b 1", "DBSIZE", "SET a 1", "EXEC"]);
    assert!(replies.ends_with("[OK, 1, OK]"), "{replies}");
}
