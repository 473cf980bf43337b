//! `SHUTDOWN` and signals.

use std::fs;

use slotmesh_harness::Server;

#[test]
fn data_is_saved_as_the_save_points_and_options_say() {
    for (save_points, command, value) in [
        ("3600 1", "SHUTDOWN", "v"),
        ("3600 1", "SHUTDOWN NOSAVE", "(nil)"),
        ("", "SHUTDOWN", "(nil)"),
        ("", "SHUTDOWN SAVE NOW", "v"),
    ] {
        let mut server = Server::node(&["--save", save_points]);
        let mut client = server.client();
        client.ok("SET k v");
        client.send(command);
        client.check_closed();
        assert!(server.wait().success());
        server.start();
        server.client().check("GET k", value);
    }
}

#[test]
fn a_node_that_cannot_save_stays_up_unless_forced() {
    let mut server = Server::node(&[]);
    fs::create_dir_all(server.dir().join("dump.rdb/in-the-way")).unwrap();
    let mut client = server.client();
    client.check("SHUTDOWN", "-ERR Errors trying to SHUTDOWN. Check logs.");
    client.check("SHUTDOWN ABORT", "-ERR No shutdown in progress.");
    client.check("SHUTDOWN SAVE NOSAVE", "-ERR syntax error");
    client.send("SHUTDOWN FORCE");
    assert!(server.wait().success());
}

#[test]
fn sigterm_saves_and_removes_the_pidfile() {
    let mut server = Server::node(&["--pidfile", "node.pid"]);
    let path = server.dir().join("node.pid");
    assert_eq!(fs::read_to_string(&path).unwrap(), format!("{}\n", server.process().pid()));
    server.client().ok("SET k v");
    server.stop();
    assert!(!path.exists());
    server.start();
    server.client().check("GET k", "v");
}
