//! One node, as its clients see it: the request path, and the commands that concern the server.

mod access;
mod acl_files;
mod blocking;
mod clients;
mod limits;
mod observing;
mod pubsub;
mod requests;
mod settings;
mod shutdown;
mod tracking;
mod transactions;

use slotmesh_harness::{Client, Server, show, wait_until};

/// A node that saves nothing and allows `DEBUG`.
fn node(args: &[&str]) -> Server {
    Server::node(&[&["--save", "", "--enable-debug-command", "yes"], args].concat())
}

fn resp3_client(server: &Server) -> Client {
    let mut client = server.client();
    client.call("HELLO 3");
    client
}

/// A new client that has sent `command`, and that the node is now holding.
fn waiting_client(server: &Server, command: &str) -> Client {
    let (mut client, mut observer) = (server.client(), server.client());
    let listing = format!("CLIENT LIST ID {}", client.integer("CLIENT ID"));
    client.send(command);
    wait_until("the client to wait", || field(&observer.text(&listing), "flags").contains('b'));
    client
}

/// A field of a line of `CLIENT LIST`.
fn field(line: &str, name: &str) -> String {
    let value = line.split_whitespace().find_map(|it| it.strip_prefix(name)?.strip_prefix('='));
    value.unwrap_or_default().into()
}

/// The replies to commands that are apart by semicolons, likewise apart.
fn replies(client: &mut Client, commands: &str) -> String {
    Vec::from_iter(client.pipeline(commands.split("; ")).iter().map(show)).join("; ")
}

#[track_caller]
fn check_contains(text: &str, part: &str) {
    assert!(text.contains(part), "{part:?} is not in:\n{text}");
}
