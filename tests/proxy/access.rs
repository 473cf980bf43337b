//! What a user's rules mean for a client of the proxy.

use slotmesh_harness::{Client, Server, show, wait_until};

use crate::{Setup, at_once};

const NO_KEY: &str = "-NOPERM No permissions to access a key";
const IN_SCRIPT: &str = "ERR ACL failure in script: No permissions to access a key";

/// A client of a new user `u` with these rules.
fn user(proxy: &Server, rules: &str) -> Client {
    proxy.client().ok(&format!("ACL SETUSER u reset on >p {rules}"));
    let mut client = proxy.client();
    client.ok("AUTH u p");
    client
}

#[test]
fn rules_bind_commands_keys_and_channels_on_a_shared_link() {
    let setup = Setup::new(&["--threads", "1"]);
    let (mut client, mut admin) = (user(&setup.proxy, "~a ~b &n* +@all -del"), setup.client());
    client.ok("MSET a 1 b 2");
    client.check("MSET a 3 c 3", NO_KEY);
    admin.check("MGET a b c", "[1, 2, (nil)]");
    client.check("DEL a", "-NOPERM User u has no permissions to run the 'del' command");
    client.check("SUBSCRIBE news x", "-NOPERM No permissions to access a channel");
    client.check("WATCH c", NO_KEY);
    client.check_error("SORT a BY w*", "ERR BY option of SORT denied");
    client.check_error("MESH USERS GET", "ERR unknown command");
    admin.check_error("MESH USERS GET", "ERR unknown command 'MESH'");
    client.check("ACL WHOAMI", "u");
    admin.check("ACL USERS", "[default, u]");
    admin.check("ACL DRYRUN u GET c", "User u has no permissions to access the 'c' key");
    assert!(admin.text("ACL LOG").contains("reason, command, context, toplevel, object, del"));
    assert_eq!(admin.info("acl_access_denied_key"), "2");
    assert!(admin.text("CLIENT LIST").contains(" user=u "));
    admin.check("CLIENT KILL USER u", "1");
    client.check_closed();
}

#[test]
fn a_transaction_is_checked_as_it_is_queued_and_again_at_exec() {
    let setup = Setup::new(&[]);
    let (mut client, mut admin) = (user(&setup.proxy, "~a ~b +@all"), setup.client());
    let replies = at_once(&mut client, &["MULTI", "INCR a", "INCR c", "EXEC"]);
    assert!(replies.starts_with(&format!("OK | QUEUED | {NO_KEY} | -EXECABORT")), "{replies}");
    at_once(&mut client, &["MULTI", "INCR a", "INCR b", "INCR a"]);
    admin.ok("ACL SETUSER u resetkeys ~a");
    let reply = client.text("EXEC");
    assert!(
        reply.starts_with("[1, -NOPERM ACLs rules changed") && reply.ends_with(", 2]"),
        "{reply}"
    );
    admin.check("EXISTS b", "0");

    at_once(&mut client, &["MULTI", "INCR a"]);
    admin.ok("ACL SETUSER u -exec");
    client.check_error("EXEC", "EXECABORT Transaction discarded because of: NOPERM");
    client.check("GET a", "2");
}

/// `a` and `b` may be used, and `c` not.
fn check_scripts_are_bound(proxy: &Server) {
    let (mut client, mut admin) = (user(proxy, "~a ~b +@all"), proxy.client());
    let incr = "EVAL \"for _, k in ipairs(ARGV) do redis.call('incr', k) end return 'done'\"";
    client.check(&format!("{incr} 1 a a b"), "done");
    for keys in ["0 c", "1 a c", "1 a b c", "2 a b c"] {
        client.check_error(&format!("{incr} {keys}"), IN_SCRIPT);
        for watch in ["PING", "WATCH a"] {
            let replies =
                at_once(&mut client, &[watch, "MULTI", &format!("{incr} {keys}"), "EXEC"]);
            assert!(replies.contains(IN_SCRIPT), "{replies}");
        }
    }
    let library = "#!lua name=l\nredis.register_function('peek', function() return redis.call('get', 'c') end)";
    admin.call_args(&["FUNCTION", "LOAD", library]);
    client.check_error("FCALL peek 1 a", IN_SCRIPT);
    client.check("EVAL \"return redis.acl_check_cmd('get', 'c')\" 2 a b", "(nil)");
    assert!(
        client.text("EVAL \"return redis.call('mesh', 'users', 'get')\" 0").starts_with("-ERR")
    );
    admin.check("EXISTS c", "0");
    admin.check(&format!("{incr} 1 a c"), "done");
    assert!(admin.text("ACL LOG").contains("context, lua, object, c, username, u"));
}

#[test]
fn rules_bind_what_scripts_and_functions_call_on_any_shard() {
    check_scripts_are_bound(&Setup::new(&["--threads", "1"]).proxy);
}

#[test]
fn rules_bind_scripts_on_a_node_that_is_not_in_a_cluster() {
    let node = Server::node(&["--save", ""]);
    check_scripts_are_bound(&Server::proxy(&[node.address()], &["--threads", "1"]));
}

#[test]
fn a_script_that_had_to_wait_is_still_bound_and_binds_nobody_else() {
    let setup = Setup::new(&["--threads", "1"]);
    let (mut client, mut admin) = (user(&setup.proxy, "~b +@all"), setup.client());
    let (script, mut node) =
        ("EVAL \"return redis.call('incr', '{b}x')\" 1 b", setup.cluster.nodes[0].client());
    node.ok("CLIENT PAUSE 100000 WRITE");
    client.send(script);
    client.send(script);
    wait_until("the script to wait", || node.info("blocked_clients") == "1");
    admin.send(script);
    wait_until("the other script to wait", || node.info("blocked_clients") == "2");
    node.ok("CLIENT UNPAUSE");
    (0..2).for_each(|_| assert!(show(&client.receive()).contains(IN_SCRIPT)));
    admin.check_next("1");
}

#[test]
fn a_change_reaches_clients_that_are_waiting_or_listening() {
    let setup = Setup::new(&[]);
    let mut admin = setup.client();
    let mut waiter = user(&setup.proxy, "~* &x &y +@all");
    let [mut loser, mut keeper] = [(); 2].map(|()| setup.client());
    for (client, channel) in [(&mut loser, "x"), (&mut keeper, "y")] {
        client.ok("AUTH u p");
        client.call(&format!("SUBSCRIBE {channel}"));
    }
    waiter.send("BLPOP a b 0");
    setup.wait_for_blocked(1);
    admin.ok("ACL SETUSER u resetkeys ~a resetchannels &y");
    waiter.check_next(NO_KEY);
    loser.check_closed();
    admin.call("PUBLISH y m");
    keeper.check_next("[message, y, m]");

    waiter.check("ACL DELUSER u nobody", "1");
    waiter.check_closed();
    keeper.check_closed();
}
