//! `CLIENT TRACKING`.

use slotmesh_harness::wait_until;

use slotmesh_protocol::clock::unix_ms;

use crate::{node, replies, resp3_client};

#[test]
fn a_reader_is_told_once_for_each_read() {
    let server = node(&[]);
    let (mut reader, mut writer) = (resp3_client(&server), server.client());
    replies(&mut reader, "CLIENT TRACKING ON; MGET a b");
    replies(&mut writer, "SET a 1; SET a 2; SET c 3; SET b 4 PX 600000");
    reader.check_next("[invalidate, [a]]");
    reader.check_next("[invalidate, [b]]");
    reader.check("GET b", "4");
    writer.ok("FLUSHALL");
    reader.check_next("[invalidate, (nil)]");
    reader.check("PING", "PONG");
}

#[test]
fn ones_own_write_is_reported_after_its_reply_unless_noloop() {
    let server = node(&[]);
    let mut client = resp3_client(&server);
    replies(&mut client, "CLIENT TRACKING ON; MULTI; GET k; SET k v");
    client.check("EXEC", "[(nil), OK]");
    client.check_next("[invalidate, [k]]");
    assert_eq!(
        replies(&mut client, "CLIENT TRACKING ON NOLOOP; GET k; DEL k; PING"),
        "OK; v; 1; PONG"
    );
}

#[test]
fn caching_makes_an_exception_of_one_command() {
    let server = node(&[]);
    for (mode, answer, told) in [("OPTIN", "YES", "a"), ("OPTOUT", "NO", "b")] {
        let mut reader = resp3_client(&server);
        replies(
            &mut reader,
            &format!("CLIENT TRACKING ON {mode}; CLIENT CACHING {answer}; GET a; GET b"),
        );
        server.client().ok("MSET a 1 b 2");
        reader.check_next(&format!("[invalidate, [{told}]]"));
        reader.check("PING", "PONG");
    }
}

#[test]
fn broadcast_reports_unread_keys_under_a_prefix() {
    let server = node(&[]);
    let mut client = resp3_client(&server);
    client.ok("CLIENT TRACKING ON BCAST NOLOOP PREFIX user:");
    client.ok("SET user:own v");
    server.client().ok("MSET user:1 a other b user:2 c");
    client.check_next("[invalidate, [user:1, user:2]]");
    client.ok("SET user:brief v PX 1");
    client.check_next("[invalidate, [user:brief]]");
    client.ok("CLIENT TRACKING OFF");
    assert_eq!(client.info("tracking_total_prefixes"), "0");
}

#[test]
fn messages_can_be_redirected_to_a_resp2_subscriber() {
    let server = node(&[]);
    let (mut listener, mut reader) = (server.client(), resp3_client(&server));
    let id = listener.integer("CLIENT ID");
    listener.call("SUBSCRIBE __redis__:invalidate");
    replies(&mut reader, &format!("CLIENT TRACKING ON REDIRECT {id}; GET k; SET k v; GET k"));
    listener.check_next("[message, __redis__:invalidate, [k]]");
    drop(listener);
    wait_until("the listener to be gone", || reader.info("pubsub_channels") == "0");
    server.client().check("DEL k", "1");
    reader.check_next(&format!("[tracking-redir-broken, {id}]"));
}

#[test]
fn a_key_that_no_longer_fits_the_table_is_invalidated() {
    let server = node(&["--tracking-table-max-keys", "2"]);
    let mut client = resp3_client(&server);
    replies(&mut client, "CLIENT TRACKING ON; MGET a b c");
    client.check_next("[invalidate, [a]]");
    assert_eq!(client.info("tracking_total_keys"), "2");
}

#[test]
fn a_script_tracks_the_keys_that_it_reads() {
    let server = node(&[]);
    let mut reader = resp3_client(&server);
    replies(&mut reader, "CLIENT TRACKING ON; EVAL_RO \"return redis.call('get', 'b')\" 1 a");
    server.client().ok("MSET a 1 b 2");
    reader.check_next("[invalidate, [b]]");
}

#[test]
fn noloop_does_not_hide_the_expiry_of_a_field_that_ones_own_read_came_across() {
    let server = node(&["--enable-debug-command", "yes"]);
    let (mut client, mut other) = (resp3_client(&server), server.client());
    replies(&mut other, "DEBUG SET-ACTIVE-EXPIRE 0; HSET h a 1 b 2; HPEXPIRE h 1 FIELDS 1 a");
    let expired_at_ms = unix_ms() + 2;
    wait_until("the field's time to pass", || unix_ms() > expired_at_ms);
    client.ok("CLIENT TRACKING ON BCAST NOLOOP");
    client.check("HGET h b", "2");
    client.check_next("[invalidate, [h]]");
}
