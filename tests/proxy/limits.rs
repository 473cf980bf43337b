//! Clients that ask for too much, or read too little.

use slotmesh_harness::{Server, Value, wait_until};

use crate::Setup;

fn peak_memory_bytes(server: &mut Server) -> usize {
    let status =
        std::fs::read_to_string(format!("/proc/{}/status", server.process().pid())).unwrap();
    let line = status.lines().find_map(|line| line.strip_prefix("VmHWM:")).unwrap();
    line.trim_end_matches("kB").trim().parse::<usize>().unwrap() << 10
}

#[test]
fn a_client_that_never_reads_is_slowed_alone() {
    let mut setup = Setup::new(&["--threads", "1"]);
    let (mut greedy, mut other) = (setup.client(), setup.client());
    other.call_args(&["SET", "a", &"x".repeat(1 << 20)]);
    greedy.send_bytes("GET a\r\n".repeat(2000).as_bytes());
    wait_until("replies to pile up", || {
        setup.proxy.metric("slotmesh_proxy_requests_total{command=\"get\"") > 1.0
    });
    (0..20).for_each(|_| other.check("STRLEN a", "1048576"));
    assert!(peak_memory_bytes(&mut setup.proxy) < 300 << 20);
    (0..100).for_each(|_| assert_eq!(greedy.receive().as_bytes().unwrap().len(), 1 << 20));
}

#[test]
fn a_client_that_writes_everything_before_it_reads_finishes() {
    let setup = Setup::new(&[]);
    let (mut client, value) = (setup.client(), "x".repeat(8000));
    let request = format!("*3\r\n$6\r\nGETSET\r\n$1\r\na\r\n$8000\r\n{value}\r\n");
    client.send_bytes(request.repeat(5000).as_bytes());
    client.check_next("(nil)");
    (1..5000).for_each(|_| assert_eq!(client.receive(), Value::Bulk(value.clone().into())));
}

#[test]
fn a_subscriber_that_never_reads_is_dropped() {
    let setup = Setup::new(&["--max-client-buffer", "1mb"]);
    let (mut deaf, mut client) = (setup.client(), setup.client());
    deaf.call("SUBSCRIBE news");
    let message = "x".repeat(1 << 20);
    wait_until("the drop", || {
        client.call_args(&["PUBLISH", "news", &message]) == Value::Integer(0)
    });
    assert_eq!(setup.proxy.metric("slotmesh_proxy_dropped_clients_total"), 1.0);
}

#[test]
fn clients_and_arguments_beyond_their_limits_are_refused() {
    let setup = Setup::new(&["--max-clients", "2", "--max-bulk-size", "1kb"]);
    wait_until("no clients", || setup.proxy.metric("slotmesh_proxy_clients") == 0.0);
    let mut clients = [setup.client(), setup.client()];
    setup.client().check_next("-ERR max number of clients reached");
    clients[0].send_bytes(b"*2\r\n$3\r\nGET\r\n$1025\r\n");
    clients[0].check_next("-ERR Protocol error: invalid bulk length");
    clients[1].check("PING", "PONG");
}
