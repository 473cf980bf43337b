//! A runaway script gets the other clients of its shard `BUSY`, though they share its link.

use slotmesh_harness::{Client, Server, show, wait_until};

use crate::{Setup, at_once};

const ONE_LINK: &[&str] = &["--threads", "1", "--request-timeout", "600s"];
const RUNAWAY: &str = "EVAL 'while true do end' 1 b";

fn wait_until_busy(node: &Server) {
    let mut client = node.client();
    wait_until("the node to be busy", || client.text("PING").starts_with("-BUSY"));
}

fn kill(proxy: &Server, mut runner: Client) {
    proxy.client().ok("SCRIPT KILL");
    assert!(show(&runner.receive()).contains("Script killed by user"));
}

#[test]
fn in_front_of_a_cluster() {
    let setup = Setup::new(ONE_LINK);
    let (node, mut client) = (&setup.cluster.nodes[0], setup.client());
    client.ok("CONFIG SET busy-reply-threshold 300");
    client.ok("SET a 1");
    for is_in_transaction in [false, false, true] {
        let (mut runner, mut writer) = (setup.client(), setup.client());
        if is_in_transaction {
            assert_eq!(at_once(&mut runner, &["MULTI", RUNAWAY]), "OK | QUEUED");
        }
        runner.send(if is_in_transaction { "EXEC" } else { RUNAWAY });
        wait_until_busy(node);
        writer.check_error("INCR {b}count", "BUSY");
        client.check_error("GET b", "BUSY");
        client.check_error("RENAME a b", "BUSY");
        client.check("GET a", "1");
        kill(&setup.proxy, runner);
        client.check("GET {b}count", "(nil)");
    }
}

#[test]
fn requests_in_the_same_write_as_the_script_are_answered() {
    let setup = Setup::new(&[]);
    let (node, mut link) = (&setup.cluster.nodes[0], setup.cluster.nodes[0].client());
    link.ok("CONFIG SET busy-reply-threshold 300");
    link.ok("MESH LINK 1");
    let request = |session: u8, command: &str| {
        [&[b'@', session, 0, 0, 0, 0, 0, 0, 0, 0, 0, 2][..], command.as_bytes(), b"\r\n"].concat()
    };
    link.send_bytes(&[request(1, "INCR b"), request(2, RUNAWAY)].concat());
    wait_until_busy(node);
    link.check_next("1");
    node.client().ok("SCRIPT KILL");
}

#[test]
fn in_front_of_a_server_that_knows_nothing_of_links() {
    let node = Server::node(&["--busy-reply-threshold", "300"]);
    let proxy = Server::proxy(&[node.address()], ONE_LINK);
    let (mut runner, mut client, mut writer) = (proxy.client(), proxy.client(), proxy.client());
    client.ok("SET b 1");
    runner.send_bytes(format!("{RUNAWAY}\r\nINCR b\r\nGET b\r\n").as_bytes());
    wait_until_busy(&node);
    client.check_error("GET b", "BUSY");
    writer.check_error("INCR b", "BUSY");
    proxy.client().ok("SCRIPT KILL");
    assert!(show(&runner.receive()).contains("Script killed by user"));
    ["2", "2"].iter().for_each(|reply| runner.check_next(reply));
    client.check("GET b", "2");
}
