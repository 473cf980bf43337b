//! Users that last across a restart: the ACL file, and `user` lines in the settings.

use std::fs;

use slotmesh_harness::Server;

use crate::{check_contains, replies};

fn stopped_with(args: &[&str], name: &str, text: &str) -> Server {
    let server = Server::stopped_node(args);
    fs::write(server.dir().join(name), text).unwrap();
    server
}

#[test]
fn the_acl_file_is_read_saved_and_reloaded_whole_or_not_at_all() {
    let text = "\u{feff}# Ours.\r\n\r\nUSER a on >secret +get ~* (+set ~w*)\r\n";
    let mut server = stopped_with(&["--aclfile", "users.acl"], "users.acl", text);
    let path = server.dir().join("users.acl");
    server.start();
    assert_eq!(replies(&mut server.client(), "AUTH a secret; SET w 1; GET w"), "OK; OK; 1");
    assert_eq!(replies(&mut server.client(), "ACL SETUSER b on >other; ACL SAVE"), "OK; OK");
    assert!(!fs::read_to_string(&path).unwrap().contains("secret"));
    let users = server.client().text("ACL LIST");
    server.restart();
    let mut client = server.client();
    client.check("ACL LIST", &users);

    fs::write(&path, "user c on\nuser d on +nope\n").unwrap();
    client.check_error("ACL LOAD", "ERR users.acl:2: Error in applying operation '+nope'");
    client.check("ACL LIST", &users);
    fs::write(&path, "user c on\n").unwrap();
    assert_eq!(replies(&mut client, "ACL LOAD; ACL USERS"), "OK; [c, default]");
}

#[test]
fn a_bad_user_stops_start_up_without_showing_its_password() {
    for (text, problem) in [
        ("user a on\nuser b on > secret", "node.conf:2: Syntax error"),
        ("user a on\nuser a off", "node.conf:2: Duplicate user 'a'"),
        ("aclfile users.acl\nuser a on", "node.conf:2: 'user': not allowed together with aclfile"),
        ("aclfile missing.acl", "missing.acl: No such file"),
    ] {
        let output = stopped_with(&["node.conf"], "node.conf", text).start_expecting_failure();
        check_contains(&output, problem);
        assert!(!output.contains("secret"));
    }
}

#[test]
fn rewrite_keeps_the_users_in_either_syntax() {
    for (name, text) in [
        ("node.conf", "user a on >secret +@all ~*\nuser gone on\n"),
        ("node.yaml", "user:\n  - a on >secret +@all ~*\n  - gone on\nsave: ''\n"),
    ] {
        let mut server = stopped_with(&[name], name, text);
        server.start();
        let changes =
            "AUTH a secret; ACL DELUSER gone; ACL SETUSER b on '~\"k' (+get ~x); CONFIG REWRITE";
        assert_eq!(replies(&mut server.client(), changes), "OK; 1; OK; OK");
        let users = server.client().text("ACL LIST");
        server.restart();
        server.client().check("ACL LIST", &users);
    }
}

#[test]
fn requirepass_is_not_cancelled_by_a_file() {
    for (args, name, text) in [
        (&["node.conf"][..], "node.conf", "user default on nopass ~* &* +@all"),
        (&["--aclfile", "users.acl"], "users.acl", "user a on"),
    ] {
        let mut server = stopped_with(&[args, &["--requirepass", "x"]].concat(), name, text);
        server.start();
        server.client().check_error("PING", "NOAUTH");
    }
}

#[test]
fn a_requirepass_that_saved_passwords_override_is_warned_of() {
    for (password, is_warned_of) in [("old", false), ("new", true)] {
        let args = ["--aclfile", "users.acl", "--requirepass", password];
        let mut server = stopped_with(&args, "users.acl", "user default on >old ~* &* +@all");
        server.start();
        server.client().ok("AUTH old");
        assert_eq!(server.log().contains("requirepass has no effect"), is_warned_of);
    }
}
