//! The command line: bad settings, `--check`, logging, and forming a cluster.

use std::fs;

use serde_json::Value;
use slotmesh_harness::{Cluster, Process, Server};

#[test]
fn a_bad_setting_stops_every_role_naming_file_line_and_key() {
    let dir = tempfile::tempdir().unwrap();
    let path = dir.path().join("settings.yaml");
    fs::write(&path, "# one\n\nloglevle: notice\n").unwrap();
    for role in ["node", "proxy", "dashboard", "sentinel"] {
        let mut process = Process::slotmesh(&[role, path.to_str().unwrap()]);
        assert_eq!(process.wait().code(), Some(1));
        let expected = format!(
            "slotmesh: {}:3: 'loglevle': unknown setting; did you mean 'loglevel'?\n",
            path.display()
        );
        assert_eq!(process.output(), expected);
    }
}

#[test]
fn the_log_goes_to_logfile_at_the_current_loglevel() {
    let mut node = Server::node(&[
        "--logfile",
        "node.log",
        "--loglevel",
        "warning",
        "--io-threads",
        "4",
        "--daemonize",
        "yes",
    ]);
    let path = node.dir().join("node.log");
    let log = fs::read_to_string(&path).unwrap();
    assert!(
        log.contains("no effect here: daemonize, io-threads") && !log.contains("INFO"),
        "{log}"
    );

    fs::remove_file(&path).unwrap();
    node.client().ok("CONFIG SET loglevel notice");
    node.stop();
    assert!(fs::read_to_string(&path).unwrap().contains("INFO"));
    assert_eq!(node.log(), "");
}

#[test]
fn check_gives_a_verdict_and_neither_binds_nor_changes_anything() {
    let (dir, taken) = (tempfile::tempdir().unwrap(), Server::node(&[]));
    let (port, path) = (taken.address().port(), dir.path().join("settings"));
    fs::write(dir.path().join("good.acl"), "user a on >secret +get\n").unwrap();
    fs::write(dir.path().join("bad.acl"), "\nuser a on >secret +gett\n").unwrap();
    let own = format!("port {port}\ndir {}\nlogfile log\ndaemonize yes\n", dir.path().display());
    let front = format!("listen: {port}\nseeds: 127.0.0.1:{port}\n");
    let clash = format!("metrics-listen {port}");
    let yaml_clash = format!("metrics-listen: {port}");
    for (role, start, line, code, said) in [
        ("node", &own, "aclfile good.acl\ncluster-enabled yes", 0, "no effect here: daemonize\n"),
        ("node", &own, "aclfile bad.acl", 1, "bad.acl:2: "),
        ("node", &own, "user a on +@raed", 1, "did you mean '+@read'?"),
        ("node", &own, "user a on allkey", 1, "did you mean 'allkeys'?"),
        ("node", &own, "aclfile missing.acl", 1, "missing.acl: No such file"),
        ("node", &own, "include missing.conf", 1, "missing.conf: No such file"),
        ("node", &own, "logfile missing/log", 1, "cannot open the logfile"),
        ("node", &own, "port 0", 1, "nothing to listen on"),
        ("node", &own, "unixsocket missing/socket", 1, "No such file"),
        ("node", &own, "unixsocket good.acl", 1, "is no socket"),
        ("node", &own, "cluster-enabled yes\ncluster-config-file missing/nodes", 1, "No such file"),
        ("node", &own, "bind 127.0.0.1 127.0.0.1", 1, "would both listen"),
        ("node", &own, &clash, 1, "'port' and 'metrics-listen' would both listen"),
        ("sentinel", &own, &clash, 1, "would both listen"),
        ("sentinel", &own, "hz 20", 0, "no effect here: daemonize, hz\n"),
        ("proxy", &front, &yaml_clash, 1, "would both listen"),
        ("proxy", &front, "unixsocket: missing/socket", 1, "No such file"),
        ("proxy", &front, "tls-cert-file: own.crt", 0, "no effect here: tls-cert-file\n"),
        ("proxy", &front, "tls-auth-clients: yes", 1, "guards nothing without 'tls-listen'"),
        ("dashboard", &front, "tls-auth-clients: yes", 1, "guards nothing without 'https'"),
        ("sentinel", &own, "sentinel monitor m 127.0.0.1 1 1", 0, "settings are valid.\n"),
        ("sentinel", &own, "user a on nopas", 1, "did you mean 'nopass'?"),
        ("proxy", &front, "", 0, "The proxy's settings are valid.\n"),
        ("proxy", &front, "backend-user: a", 1, "needs backend-password"),
        ("dashboard", &front, "", 0, "The dashboard's settings are valid.\n"),
    ] {
        let (text, file) = (format!("{start}{line}\n"), path.to_str().unwrap());
        fs::write(&path, &text).unwrap();
        for args in [[role, "--check", file], [role, file, "--check"]] {
            let mut process = Process::slotmesh(&args);
            let (status, output) = (process.wait(), process.output());
            assert!(status.code() == Some(code) && output.contains(said), "{line}: {output}");
            assert!(!output.contains("secret"), "{output}");
        }
        assert_eq!(fs::read_to_string(&path).unwrap(), text);
        assert_eq!(fs::read_dir(&dir).unwrap().count(), 3);
    }
}

fn json_lines(log: &str) -> Vec<Value> {
    log.lines().map(|line| serde_json::from_str(line).expect(line)).collect()
}

#[test]
fn a_json_log_has_an_object_a_line_until_the_format_is_changed() {
    let mut node = Server::node(&["--log-format", "json"]);
    node.client().call(r#"EVAL "redis.log(redis.LOG_WARNING, 'a\\nb')" 0"#);
    let lines = json_lines(&node.log());
    let ready = lines.iter().find(|line| line["message"] == "Ready to accept connections").unwrap();
    assert_eq!([&ready["level"], &ready["role"]], ["info", "node"]);
    assert_eq!(ready["fields"]["port"], node.address().port());
    assert_eq!(lines[lines.len() - 1]["level"], "warn");

    let taken = node.address().to_string();
    for role in ["proxy", "dashboard"] {
        let args = [role, "--log-format", "JSON", "--seeds", &taken, "--listen", &taken];
        let mut process = Process::slotmesh(&args);
        assert_eq!(process.wait().code(), Some(1));
        let last = json_lines(&process.output()).pop().unwrap();
        assert_eq!([&last["level"], &last["role"]], ["error", role]);
    }

    node.client().ok("CONFIG SET log-format legacy");
    node.stop();
    assert!(node.log().contains("Z  INFO "));
}

#[test]
fn create_changes_nothing_without_consent_or_on_nodes_in_use() {
    let cluster = Cluster::unformed(2, &[]);
    let [first, second] = [0, 1].map(|index| cluster.nodes[index].address().to_string());
    let create = |args: &[&str], succeeds: bool, text: &str| {
        let mut process = Process::slotmesh(&[&["cluster", "create"], args].concat());
        assert_eq!(process.wait().success(), succeeds);
        assert!(process.output().contains(text));
    };
    create(&[&first, &second, "--dry-run"], true, "slots 8192-16383");
    create(&[&first, &second], false, "nothing was changed");
    create(&[&first, &first, "--yes"], false, "is listed twice");
    assert_eq!(cluster.nodes[0].client().info("cluster_slots_assigned"), "0");
    create(&[&first, &second, "--yes"], true, "serves every slot");
    create(&[&first, &second, "--yes"], true, "serves every slot");
    create(&[&second, &first, "--yes"], false, "already belongs to a cluster");
}
