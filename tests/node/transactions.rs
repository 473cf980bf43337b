//! `MULTI`, `EXEC` and `WATCH`.

use slotmesh_harness::wait_until;

use crate::{node, replies};

const ABORTED: &str = "-EXECABORT Transaction discarded because of previous errors.";

#[test]
fn nothing_runs_before_exec_and_an_error_stops_nothing_after_it() {
    let server = node(&[]);
    let (mut client, mut other) = (server.client(), server.client());
    client.pipeline(["MULTI", "SET a x", "INCR a", "SELECT 1", "SET b y", "BLPOP none 0"]);
    other.check("EXISTS a", "0");
    client.check("EXEC", "[OK, -ERR value is not an integer or out of range, OK, OK, (nil)]");
    client.check("MGET a b", "[(nil), y]");
}

#[test]
fn a_refused_command_dooms_the_transaction() {
    let server = node(&[]);
    let mut client = server.client();
    for refused in ["NOPE", "GET", "SAVE"] {
        client.pipeline(["MULTI", "SET a 1", refused]);
        client.check("EXEC", ABORTED);
        client.check("EXISTS a", "0");
    }
}

#[test]
fn misplaced_commands_get_errors_and_doom_nothing() {
    let server = node(&[]);
    assert_eq!(
        replies(&mut server.client(), "EXEC; DISCARD; MULTI; MULTI; WATCH k; PING; EXEC"),
        "-ERR EXEC without MULTI; -ERR DISCARD without MULTI; OK; \
         -ERR MULTI calls can not be nested; -ERR WATCH inside MULTI is not allowed; QUEUED; [PONG]"
    );
}

#[test]
fn a_watch_is_broken_by_a_change_to_its_key_and_by_nothing_else() {
    let server = node(&[]);
    for (meanwhile, outcome) in [
        ("SET k v", "(nil)"),
        ("DEL k", "(nil)"),
        ("EXPIRE k 100", "(nil)"),
        ("RENAME k j", "(nil)"),
        ("FLUSHALL", "(nil)"),
        ("SWAPDB 0 1", "(nil)"),
        ("GET k", "[PONG]"),
        ("SETNX k w", "[PONG]"),
        ("LPUSH k wrong-type", "[PONG]"),
        ("SET j v", "[PONG]"),
        ("SELECT 1; SET k v; FLUSHDB", "[PONG]"),
    ] {
        let mut client = server.client();
        client.pipeline(["SET k v", "WATCH k", "MULTI", "PING"]);
        replies(&mut server.client(), meanwhile);
        assert_eq!(client.text("EXEC"), outcome, "after {meanwhile}");
    }
}

#[test]
fn a_watched_key_that_expires_unseen_breaks_the_watch() {
    let server = node(&[]);
    let mut client = server.client();
    client.ok("DEBUG SET-ACTIVE-EXPIRE 0");
    // On a slow machine the key may be gone before it is watched, which breaks nothing.
    wait_until("a watch to begin in time", || {
        replies(&mut client, "UNWATCH; SET k v PX 100; WATCH k; EXISTS k") == "OK; OK; OK; 1"
    });
    client.pipeline(["DEBUG SLEEP 0.11", "MULTI", "PING"]);
    client.check("EXEC", "(nil)");
}

#[test]
fn watches_end_with_exec_discard_unwatch_and_reset() {
    let server = node(&[]);
    let mut client = server.client();
    for ending in ["MULTI; EXEC", "MULTI; DISCARD", "UNWATCH", "RESET", "MULTI; NOPE; EXEC"] {
        replies(&mut client, &format!("WATCH k; {ending}; INCR k; MULTI"));
        assert_eq!(client.text("EXEC"), "[]", "after {ending}");
    }
    assert_eq!(client.info("total_watched_keys"), "0");
}

#[test]
fn time_stands_still_in_a_transaction() {
    let server = node(&[]);
    let mut client = server.client();
    client.pipeline(["MULTI", "SET k v PX 1", "DEBUG SLEEP 0.01", "GET k"]);
    client.check("EXEC", "[OK, OK, v]");
    client.check("GET k", "(nil)");
}
