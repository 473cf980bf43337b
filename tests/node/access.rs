//! Passwords, and what a user's rules allow.

use slotmesh_harness::{Client, Cluster, Server};

use crate::{check_contains, node, replies};

const NOAUTH: &str = "-NOAUTH Authentication required.";

/// A client of a new user with these rules.
fn client_with(server: &Server, rules: &str) -> Client {
    let mut client = server.client();
    client.ok(&format!("ACL SETUSER u reset on >p {rules}"));
    client.ok("AUTH u p");
    client
}

#[test]
fn nothing_but_the_handshake_runs_before_auth() {
    let server = node(&["--requirepass", "secret"]);
    let mut client = server.client();
    for command in ["PING", "GET k", "MULTI", "MESH LINK 1", "SYNC", "DEBUG SLEEP 0"] {
        client.check(command, NOAUTH);
    }
    client.check_error("HELLO 3", "NOAUTH HELLO must be called");
    client.check_error("AUTH wrong", "WRONGPASS");
    client.check_error("AUTH nobody secret", "WRONGPASS");
    check_contains(&client.text("HELLO 3 AUTH default secret"), "proto: 3");
    client.check_error("AUTH wrong", "WRONGPASS");
    assert_eq!(replies(&mut client, "PING; RESET; PING"), format!("PONG; RESET; {NOAUTH}"));
    assert!(!server.log().contains("secret"));
}

#[test]
fn a_stranger_may_send_only_small_requests() {
    let server = node(&["--requirepass", "secret"]);
    let mut stranger = server.client();
    stranger.send_bytes(b"*1\r\n$20000\r\n");
    stranger.check_next("-ERR Protocol error: unauthenticated bulk length");
    stranger.check_closed();
    let large = format!("AUTH secret; SET k {}", "v".repeat(20_000));
    assert_eq!(replies(&mut server.client(), &large), "OK; OK");
}

#[test]
fn requirepass_binds_new_connections_only() {
    let server = node(&[]);
    let mut client = server.client();
    assert_eq!(replies(&mut client, "CONFIG SET requirepass x; PING"), "OK; PONG");
    let mut late = server.client();
    late.check("PING", NOAUTH);
    client.ok("CONFIG SET requirepass ''");
    late.check("PING", "PONG");
    replies(&mut client, "ACL SETUSER default >y; CONFIG SET requirepass ''");
    server.client().check("PING", "PONG");
}

#[test]
fn debug_is_off_unless_it_is_turned_on() {
    let server = Server::node(&[]);
    for wrapper in ["", "MESH ALL", "MESH EXEC 0 3"] {
        let reply = server.client().text(&format!("{wrapper} DEBUG SLEEP 0"));
        check_contains(&reply, "ERR DEBUG command not allowed");
    }
    Server::node(&["--enable-debug-command", "local"]).client().ok("DEBUG SLEEP 0");
}

#[test]
fn refusals_name_their_cause_and_are_logged() {
    let server = node(&[]);
    let mut client = client_with(&server, "+get +publish ~a* &c");
    assert_eq!(
        replies(&mut client, "GET a; SET a 1; PUBLISH d m; GET b; GET b"),
        "(nil); -NOPERM User u has no permissions to run the 'set' command; \
         -NOPERM No permissions to access a channel; -NOPERM No permissions to access a key; \
         -NOPERM No permissions to access a key"
    );
    let mut operator = server.client();
    let entry = "[[count, 2, reason, key, context, toplevel, object, b, username, u, ";
    check_contains(&operator.text("ACL LOG 1"), entry);
    assert_eq!(operator.info("acl_access_denied_key"), "2");
    assert_eq!(replies(&mut operator, "ACL LOG RESET; ACL LOG"), "OK; []");
}

#[test]
fn a_right_that_is_lost_after_queueing_is_lost_to_exec() {
    let server = node(&[]);
    let mut client = client_with(&server, "+@all ~*");
    client.pipeline(["MULTI", "SET k v"]);
    server.client().ok("ACL SETUSER u -set");
    check_contains(&client.text("EXEC"), "[-NOPERM ACLs rules changed");
    client.check("EXISTS k", "0");
}

#[test]
fn sort_cannot_reach_keys_that_the_user_cannot() {
    let server = node(&[]);
    let mut client = client_with(&server, "+@all ~l");
    client.check_error("SORT l GET secret*", "ERR GET option of SORT denied");
    client.check_error("SORT_RO l LIMIT 0 1 BY secret*", "ERR BY option of SORT denied");
    client.check_error("SORT l STORE other", "NOPERM");
    client.check("SORT l BY nosort", "[]");
    client.ok("MULTI");
    client.check("SORT l GET secret*", "QUEUED");
    assert!(client.text("EXEC").starts_with("[-ERR GET option of SORT denied"));
    client_with(&server, "+@all %R~*").check("SORT l GET any*", "[]");
}

#[test]
fn mesh_commands_are_closed_to_ordinary_users() {
    let server = node(&[]);
    for command in ["MESH LINK 1", "MESH ALL FLUSHALL", "MESH EXEC 0 1 FLUSHALL", "MESH LOCK k"] {
        let reply = client_with(&server, "~* &* +@all -flushall").text(command);
        check_contains(&reply, "NOPERM User u has no permissions to run the 'mesh|");
    }
    client_with(&server, "~* &* +@all").ok("MESH LINK 1");
}

#[test]
fn losing_a_channel_or_the_user_closes_the_connection() {
    let server = node(&[]);
    let (mut subscriber, mut other) = (client_with(&server, "+@all &a &b"), server.client());
    let mut operator = server.client();
    other.ok("AUTH u p");
    subscriber.call("SUBSCRIBE a");
    operator.ok("ACL SETUSER u resetchannels &a");
    subscriber.check("PING", "[pong, ]");
    operator.ok("ACL SETUSER u resetchannels");
    subscriber.check_closed();
    other.check("PING", "PONG");
    operator.check("ACL DELUSER u nobody", "1");
    other.check_closed();
}

#[test]
fn a_script_has_its_callers_rights() {
    let server = node(&[]);
    let mut client = client_with(&server, "+eval +set ~a");
    client.ok("EVAL \"return redis.call('set', 'a', 1)\" 0");
    client.check_error("EVAL \"redis.call('set', 'b', 1)\" 0", "ERR ACL failure in script");
    check_contains(&server.client().text("ACL LOG 1"), "reason, key, context, lua, object, b");
}

#[test]
fn a_replica_needs_only_the_commands_of_replication() {
    let master = node(&["--requirepass", "x", "--repl-diskless-sync-delay", "0"]);
    let setup = "AUTH x; ACL SETUSER copy on >p +ping +replconf +psync; SET k v";
    assert_eq!(replies(&mut master.client(), setup), "OK; OK; OK");
    let address = format!("127.0.0.1 {}", master.port());
    let replica = node(&["--replicaof", &address, "--masteruser", "copy", "--masterauth", "p"]);
    replica.client().check_eventually("GET k", "v");
}

#[test]
fn nodes_with_a_password_coordinate_a_transaction() {
    let cluster = Cluster::start(2, 0, &[]);
    let (first, second) = (cluster.key_on(0, "k"), cluster.key_on(1, "k"));
    cluster.nodes.iter().for_each(|node| node.client().ok("CONFIG SET requirepass x"));
    let proxy = cluster.proxy(&["--backend-password", "x"]);
    let transaction = format!("AUTH x; MULTI; INCR {first}; INCR {second}; EXEC");
    assert_eq!(replies(&mut proxy.client(), &transaction), "OK; OK; QUEUED; QUEUED; [1, 1]");
}

#[test]
fn a_waiting_command_is_checked_again_before_it_takes_anything() {
    let server = node(&[]);
    let (mut admin, mut waiter) = (server.client(), server.client());
    admin.ok("ACL SETUSER u on >p ~q +@all");
    waiter.ok("AUTH u p");
    waiter.send("BLPOP q 0");
    slotmesh_harness::wait_until("the wait", || admin.info("blocked_clients") == "1");
    assert_eq!(replies(&mut admin, "ACL SETUSER u resetkeys; RPUSH q x; LLEN q"), "OK; 1; 1");
    waiter.check_next("-NOPERM No permissions to access a key");
}

#[test]
fn only_a_user_with_every_right_may_lend_rules_or_replace_the_users() {
    let server = node(&["--requirepass", "x", "--user", "u on >p ~a +@all"]);
    let lend = |rules| ["MESH", "AS", rules, "EVAL", "return redis.call('incr', 'b')", "0"];
    let (mut client, everything) = (server.client(), "v\n~*\n&*\n+@all");
    for (login, refusal) in [("PING", "NOAUTH"), ("AUTH u p", "NOPERM")] {
        client.call(login);
        check_contains(&slotmesh_harness::show(&client.call_args(&lend(everything))), refusal);
        client.check_error("MESH USERS PUT 0 1", refusal);
    }
    client.ok("AUTH x");
    for (rules, reply) in
        [("v\n+@all", "ACL failure"), ("v\n+nosuch", "MESH AS takes"), (everything, "1")]
    {
        check_contains(&slotmesh_harness::show(&client.call_args(&lend(rules))), reply);
    }
    client.check_error("MESH AS v MESH AS v EVAL 'return 1' 0", "ERR MESH AS takes");
    client.check_error("MESH USERS PUT 0 1 'bad name'", "ERR syntax");
    client.check("ACL WHOAMI", "default");
}
