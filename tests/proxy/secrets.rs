//! Secrets are planted in every role, and then sought in all that the roles show.

use std::fs;

use slotmesh_harness::{Cluster, Process, Server, binary, http_request, show, wait_until};

use crate::at_once;

/// Every secret here contains it.
const MARK: &str = "s3cr3t";

const TELLING: [&str; 11] = [
    "AUTH mesh s3cr3t-wrong",
    "AUTH s3cr3t-wrong",
    "AUTH mesh s3cr3t-mesh extra",
    "HELLO 2 AUTH mesh s3cr3t-mesh",
    "ACL SETUSER u on >s3cr3t-user",
    "ACL SETUSER u <s3cr3t-unknown",
    "ACL DRYRUN u AUTH s3cr3t-user",
    "CONFIG SET masterauth s3cr3t-mesh cluster-secret-also s3cr3t-next",
    "CONFIG SET requirepas s3cr3t-door",
    "CONFIG SET requirepass s3cr3t-door",
    "MIGRATE 127.0.0.1 1 {b}none 0 1 AUTH2 mesh s3cr3t-mesh",
];

#[test]
fn no_secret_shows_in_logs_monitors_slow_logs_metrics_or_the_dashboard() {
    let login = ["--user", "mesh on >s3cr3t-mesh ~* &* +@all", "--masteruser", "mesh"];
    let secrets = ["--masterauth", "s3cr3t-mesh", "--cluster-secret", "s3cr3t-bus"];
    let talkative =
        ["--loglevel", "debug", "--slowlog-log-slower-than", "0", "--slowlog-max-len", "9999"];
    let cluster = Cluster::start(1, 1, &[&login[..], &secrets, &talkative].concat());
    let file = cluster.nodes[0].dir().join("mesh.secret");
    fs::write(&file, "s3cr3t-mesh\n").unwrap();
    let (file, debug) = (file.to_str().unwrap(), &talkative[..2]);
    let proxy = cluster
        .proxy(&[&["--backend-user", "mesh", "--backend-password-file", file], debug].concat());
    let flags = ["--node-user", "mesh", "--node-password-file", file, "--token", "s3cr3t-token"];
    let dashboard = cluster.dashboard(&[&flags, debug].concat());
    let master = &cluster.nodes[0];
    let watch = format!("loglevel debug\nsentinel monitor m 127.0.0.1 {} 1\n", master.port());
    let mut sentinel = Server::stopped_sentinel("s.conf", &watch);
    sentinel.start();
    let mut events = sentinel.client();
    events.call("SUBSCRIBE +set");
    sentinel.client().ok("SENTINEL SET m auth-pass s3cr3t-wrong");
    sentinel.client().ok("SENTINEL CONFIG SET sentinel-pass s3cr3t-peer");

    let mut shown = vec![show(&events.receive()), sentinel.client().text("SENTINEL MASTERS")];
    for server in [&proxy, master] {
        let [mut monitor, mut client] = [(); 2].map(|()| server.client());
        monitor.ok("AUTH mesh s3cr3t-mesh");
        monitor.ok("MONITOR");
        client.ok("AUTH mesh s3cr3t-mesh");
        at_once(&mut client, &TELLING);
        // The proxy would not queue the last.
        at_once(&mut client, &[&["MULTI"], &TELLING[..TELLING.len() - 1], &["EXEC"]].concat());
        client.call("MESH EXEC 0 4 CONFIG SET masterauth s3cr3t-mesh");
        client.call("ECHO done");
        while !shown.last().unwrap().contains("\"done\"") {
            shown.push(show(&monitor.receive()));
        }
        shown.extend(
            ["SLOWLOG GET -1", "ACL LOG", "ACL LIST", "INFO everything", "CLIENT LIST"]
                .map(|it| client.text(it)),
        );
    }
    assert!(shown.iter().filter(|text| text.contains("(redacted)")).count() > 4);

    let get = |server: &Server, path: &str| {
        let headers = ["Host: localhost", "Authorization: Bearer s3cr3t-token"];
        let response = http_request(server.metrics_address(), &format!("GET {path}"), &headers);
        assert_eq!(response.status, 200, "{path}");
        response.body
    };
    let mut client = master.client();
    at_once(&mut client, &["AUTH mesh s3cr3t-mesh", "SLOWLOG RESET"]);
    at_once(&mut client, &[&TELLING[..], &["CONFIG SET slowlog-log-slower-than -1"]].concat());
    wait_until("the dashboard's slow log", || get(&dashboard, "/api/slowlog").contains("redacted"));
    for path in ["cluster", "slowlog", "events", "operations", "prometheus/targets"] {
        shown.push(get(&dashboard, &format!("/api/{path}")));
    }
    for server in cluster.nodes.iter().chain([&proxy, &dashboard, &sentinel]) {
        shown.extend([get(server, "/metrics"), server.log()]);
    }
    let mut status = std::process::Command::new(binary());
    status.args(["cluster", "status", &master.address().to_string()]);
    status.env("SLOTMESH_USER", "mesh").env("SLOTMESH_PASSWORD_FILE", file);
    let mut status = Process::spawn(status);
    assert!(status.wait().success());
    shown.push(status.output());

    let leaks =
        Vec::from_iter(shown.iter().flat_map(|text| text.lines()).filter(|it| it.contains(MARK)));
    assert_eq!(leaks, [""; 0]);
}

#[test]
fn the_proxy_points_no_file_elsewhere_even_where_local_clients_may() {
    let node = Server::node(&["--save", "", "--enable-protected-configs", "local"]);
    let proxy = Server::proxy(&[node.address()], &[]);
    for name in
        ["dir", "DBFILENAME", "appendfilename", "appenddirname", "aclfile", "logfile", "pidfile"]
    {
        proxy.client().check_error(&format!("CONFIG SET maxmemory 0 {name} ."), "ERR");
    }
}
