//! `CLIENT`, `HELLO` and `RESET`.

use crate::{field, node, replies};

#[test]
fn the_list_shows_what_each_client_has_chosen() {
    let server = node(&[]);
    let (mut client, mut observer) = (server.client(), server.client());
    let id = client.integer("CLIENT ID");
    replies(
        &mut client,
        "HELLO 3 SETNAME app; CLIENT SETINFO LIB-NAME lib; SELECT 2; SUBSCRIBE c; \
         CLIENT NO-TOUCH ON; CLIENT TRACKING ON; WATCH k; SET k v; MULTI; GET k",
    );
    let line = observer.text("CLIENT LIST TYPE pubsub");
    let shown = ["id", "name", "lib-name", "db", "sub", "multi", "flags", "cmd", "resp", "user"];
    let shown = shown.map(|name| field(&line, name)).join(" ");
    assert_eq!(shown, format!("{id} app lib 2 1 1 PxtdT get 3 default"));

    client.check("RESET", "RESET");
    let line = client.text("CLIENT INFO");
    assert_eq!(["name", "db", "flags", "resp"].map(|name| field(&line, name)), ["", "0", "N", "2"]);
}

#[test]
fn kill_closes_the_clients_that_match_every_filter() {
    let server = node(&[]);
    let (mut victim, mut client) = (server.client(), server.client());
    let address = field(&victim.text("CLIENT INFO"), "addr");
    client.check(&format!("CLIENT KILL ADDR {address} TYPE pubsub"), "0");
    client.check(&format!("CLIENT KILL ADDR {address} USER default"), "1");
    victim.check_closed();
    client.check(&format!("CLIENT KILL {address}"), "-ERR No such client");
    let id = client.integer("CLIENT ID");
    client.check(&format!("CLIENT KILL ID {id}"), "0");
    client.check(&format!("CLIENT KILL ID {id} SKIPME no"), "1");
    client.check_closed();
}

#[test]
fn replies_can_be_skipped_or_turned_off() {
    let server = node(&[]);
    let mut client = server.client();
    client.send_bytes(b"CLIENT REPLY SKIP\r\nINCR n\r\nINCR n\r\n");
    client.check_next("2");
    client
        .send_bytes(b"CLIENT REPLY OFF\r\nINCR n\r\nNOPE\r\nBLPOP q 0.001\r\nCLIENT REPLY ON\r\n");
    client.check_next("OK");
    client.check("INCR n", "4");
}

#[test]
fn no_touch_leaves_a_keys_usage_alone() {
    let server = node(&[
        "--maxmemory-policy",
        "allkeys-lfu",
        "--lfu-log-factor",
        "0",
        "--lfu-decay-time",
        "0",
    ]);
    assert_eq!(
        replies(&mut server.client(), "SET k v; GET k; CLIENT NO-TOUCH ON; GET k; OBJECT FREQ k"),
        "OK; v; OK; v; 6"
    );
}

#[test]
fn a_link_refuses_what_would_put_its_replies_out_of_step() {
    let server = node(&[]);
    let mut link = server.client();
    link.ok("MESH LINK 1");
    for command in ["SUBSCRIBE a b", "UNSUBSCRIBE a b", "MONITOR", "CLIENT REPLY OFF", "RESET"] {
        link.check_error(command, "ERR");
    }
    link.check("PING", "PONG");
}
