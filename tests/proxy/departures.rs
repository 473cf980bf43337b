//! What becomes of the waiting requests of a client that leaves or is disconnected.

use std::io::Read;
use std::net::Shutdown;

use slotmesh_harness::{Client, Server, wait_until};

use crate::Setup;

fn wait_for_clients(proxy: &Server, count: usize) {
    wait_until("the client to go", || {
        proxy.client().text("CLIENT LIST").lines().filter(|it| it.contains("name=leaver")).count()
            == count
    });
}

fn leaver(proxy: &Server) -> Client {
    let mut client = proxy.client();
    client.ok("CLIENT SETNAME leaver");
    client
}

#[test]
fn a_pop_behind_a_paused_write_takes_nothing_for_a_client_that_has_closed() {
    let setup = Setup::new(&["--threads", "1"]);
    let (mut node, mut client) = (setup.cluster.nodes[0].client(), setup.client());
    client.call("RPUSH a job");
    node.ok("CLIENT PAUSE 600000 WRITE");
    let mut leaver = leaver(&setup.proxy);
    leaver.send_bytes(b"SET b 1\r\nBLPOP a 0\r\n");
    wait_until("the write to wait", || node.text("CLIENT LIST").contains("cmd=set"));
    drop(leaver);
    client.check("PING", "PONG");
    node.ok("CLIENT UNPAUSE");
    wait_for_clients(&setup.proxy, 0);
    client.check("GET b", "1");
    client.check("LRANGE a 0 -1", "[job]");
}

#[test]
fn the_deferred_requests_of_a_dropped_client_are_freed_and_never_run() {
    let setup = Setup::new(&["--threads", "1"]);
    let (mut node, mut client) = (setup.cluster.nodes[0].client(), setup.client());
    let mut used = || node.info("used_memory").parse::<f64>().unwrap();
    let resident = || setup.proxy.metric("process_resident_memory_bytes");
    let before = (used(), resident());
    setup.cluster.nodes[0].client().ok("CLIENT PAUSE 600000 WRITE");
    let value = vec![b'x'; 40_000_000];
    for _ in 0..5 {
        let mut leaver = leaver(&setup.proxy);
        leaver.connection.send(&[&b"SET"[..], b"b", &value]).unwrap();
        wait_until("the write to wait", || used() > before.0 + 30e6);
        let list = client.text("CLIENT LIST");
        let line = list.lines().find(|line| line.contains("name=leaver")).unwrap();
        client.check(&format!("CLIENT KILL ID {}", &line.split(' ').next().unwrap()[3..]), "1");
        wait_until("the node to free it", || used() < before.0 + 30e6);
    }
    wait_until("the proxy to free them", || resident() < before.1 + 100e6);
    setup.cluster.nodes[0].client().ok("CLIENT UNPAUSE");
    client.ok("SET {b}after 1");
    client.check("EXISTS b", "0");
}

/// The proxy cannot tell such a client from one that has left. So after a slow `RENAME`, as on a
/// busy machine, it closes the connection instead, and the job must then still be there.
#[test]
fn a_client_that_has_only_stopped_writing_still_pops_behind_work_across_shards() {
    let setup = Setup::new(&[]);
    let mut other = setup.client();
    other.call("RPUSH c job");
    wait_until("a RENAME that is prompt", || {
        let mut client = setup.client();
        client.ok("SET a 1");
        client.send_bytes(b"RENAME a b\r\nBLPOP c 1\r\nSET z 1\r\n");
        client.connection.stream().shutdown(Shutdown::Write).unwrap();
        let mut replies = String::new();
        client.connection.stream().read_to_string(&mut replies).unwrap();
        let has_popped = replies == "+OK\r\n*2\r\n$1\r\nc\r\n$3\r\njob\r\n+OK\r\n";
        other.check("LLEN c", if has_popped { "0" } else { "1" });
        has_popped
    });
}

#[test]
fn a_split_write_of_a_client_that_is_killed_stays_whole() {
    let setup = Setup::new(&["--threads", "1"]);
    let (mut node, mut client) = (setup.cluster.nodes[0].client(), setup.client());
    node.ok("CLIENT PAUSE 600000 WRITE");
    let mut leaver = leaver(&setup.proxy);
    let id = leaver.integer("CLIENT ID");
    leaver.send("MSET a 1 b 1");
    wait_until("the write to wait", || node.text("CLIENT LIST").contains("cmd=mset"));
    client.check(&format!("CLIENT KILL ID {id}"), "1");
    client.check("GET b", "(nil)");
    node.ok("CLIENT UNPAUSE");
    client.check_eventually("MGET a b", "[1, 1]");
}
