//! Reading requests, however they are cut up or malformed.

use std::io::{Read, Write};
use std::net::{Shutdown, TcpStream};
use std::os::unix::net::UnixStream;

use slotmesh_harness::{PATIENCE, wait_until};
use slotmesh_protocol::command::{self, Flags};

use crate::{check_contains, node, replies};

#[test]
fn a_protocol_error_closes_that_connection_alone() {
    let server = node(&[]);
    let mut bystander = server.client();
    let long_line = "x".repeat(70_000);
    for (request, problem) in [
        ("*x\r\n", "invalid multibulk length"),
        ("*1\r\n$-2\r\n", "invalid bulk length"),
        ("*1\r\n$999999999999\r\n", "invalid bulk length"),
        ("*1\r\n:1\r\n", "expected '$', got ':'"),
        ("ECHO \"open\r\n", "unbalanced quotes in request"),
        (&long_line, "too big inline request"),
    ] {
        let mut client = server.client();
        client.send_bytes(format!("PING\r\n{request}").as_bytes());
        client.check_next("PONG");
        client.check_next(&format!("-ERR Protocol error: {problem}"));
        client.check_closed();
        bystander.check("PING", "PONG");
    }
}

#[test]
fn a_wrong_command_leaves_the_connection_open() {
    let server = node(&[]);
    let mut client = server.client();
    client.check("NOPE a", "-ERR unknown command 'NOPE', with args beginning with: 'a' ");
    client.check("GET", "-ERR wrong number of arguments for 'get' command");
    client.check("CLIENT nope", "-ERR unknown subcommand 'nope'. Try CLIENT HELP.");
    client.check("PING", "PONG");
}

#[test]
fn requests_may_be_split_at_any_byte() {
    let server = node(&[]);
    let (mut client, mut observer) = (server.client(), server.client());
    let listing = format!("CLIENT LIST ID {}", client.integer("CLIENT ID"));
    let bytes = b"*3\r\n$3\r\nSET\r\n$1\r\nk\r\n$4\r\na\r\nb\r\n\r\n*0\r\nECHO 'x y'\r\n*2\r\n$3\r\nGET\r\n$1\r\nk\r\n";
    for cut in 1..bytes.len() {
        client.send_bytes(&bytes[..cut]);
        // The node reads the first part no later than it answers this.
        observer.call(&listing);
        client.send_bytes(&bytes[cut..]);
        ["OK", "x y", "a\r\nb"].into_iter().for_each(|reply| client.check_next(reply));
    }
}

#[test]
fn a_long_pipeline_may_be_written_before_any_reply_is_read() {
    const COUNT: usize = 40_000;
    let server = node(&[]);
    let mut client = server.client();
    client.call_args(&["SET", "k", &"v".repeat(1000)]);
    let mut socket = TcpStream::connect(server.address()).unwrap();
    socket.set_write_timeout(Some(PATIENCE)).unwrap();
    socket.set_read_timeout(Some(PATIENCE)).unwrap();
    socket.write_all(("GET k\r\n".repeat(COUNT) + "INCR done\r\n").as_bytes()).unwrap();
    socket.shutdown(Shutdown::Write).unwrap();
    let mut received = Vec::new();
    socket.read_to_end(&mut received).unwrap();
    assert_eq!(received.len(), COUNT * "$1000\r\n\r\n".len() + COUNT * 1000 + ":1\r\n".len());
    client.check("GET done", "1");
}

#[test]
fn what_was_sent_before_leaving_still_runs() {
    let server = node(&[]);
    server.client().send_bytes(b"SET a 1\r\nSET b 2\r\nSET unfinished");
    let mut client = server.client();
    client.check_eventually("MGET a b", "[1, 2]");
    wait_until("the client to be gone", || client.info("connected_clients") == "1");
}

#[test]
fn quit_is_answered_and_nothing_after_it_runs() {
    let server = node(&[]);
    let mut client = server.client();
    client.send_bytes(b"QUIT\r\nSET k v\r\n");
    client.check_next("OK");
    client.check_closed();
    server.client().check("EXISTS k", "0");
}

#[test]
fn each_connection_has_its_own_database() {
    let server = node(&["--databases", "4"]);
    assert_eq!(
        replies(&mut server.client(), "SELECT 3; SET k v; SELECT 4; GET k"),
        "OK; OK; -ERR DB index is out of range; v"
    );
    server.client().check("GET k", "(nil)");
}

#[test]
fn a_unix_socket_is_served_and_removed() {
    let mut server = node(&["--unixsocket", "node.sock"]);
    let path = server.dir().join("node.sock");
    let (mut socket, mut text) = (UnixStream::connect(&path).unwrap(), String::new());
    socket.write_all(b"CLIENT INFO\r\nQUIT\r\n").unwrap();
    socket.read_to_string(&mut text).unwrap();
    check_contains(&text, "node.sock:0 ");
    check_contains(&text, " flags=U ");
    server.stop();
    assert!(!path.exists());
}

#[test]
fn every_command_with_subcommands_has_help() {
    let server = node(&[]);
    let parents = command::all().iter().filter(|spec| !spec.subcommands().is_empty());
    for spec in parents.filter(|spec| !spec.flags.contains(Flags::HIDDEN) && spec.name != "cluster")
    {
        let help = server.client().text(&format!("{} HELP", spec.name));
        check_contains(&help, &format!("[{} <subcommand>", spec.name.to_uppercase()));
    }
}
