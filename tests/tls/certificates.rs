//! Who is let in, files that cannot be used, and new files for a running server.

use std::fs;

use slotmesh_harness::{Authority, Client, Server, wait_until};
use slotmesh_protocol::tls::Options;

use crate::{EXPIRY, FAILURES, anonymous, connect, identity, node, refusal};

const YEAR_2100: f64 = 4_102_444_800.0;

#[test]
fn a_client_needs_a_current_certificate_from_the_authority() {
    let authority = Authority::new("authority");
    let (own, expired, foreign) =
        (authority.issue(&[], 2100), authority.issue(&[], 2001), identity());
    let trusting = |options| Options { ca_cert_file: Some(own.file("ca").into()), ..options };
    let node = node(&own, &[]);
    let check = |takes_anonymous, takes_bad| {
        assert!(connect(node.address(), own.options()).is_ok());
        assert_eq!(connect(node.address(), anonymous(&own)).is_ok(), takes_anonymous);
        for bad in [&expired, &foreign] {
            assert_eq!(connect(node.address(), trusting(bad.options())).is_ok(), takes_bad);
        }
    };
    check(false, false);
    assert_eq!(node.metric(FAILURES), 3.0);
    assert!(node.log().contains("peer sent no certificates"));
    node.client().ok("CONFIG SET tls-auth-clients optional");
    check(true, false);
    node.client().ok("CONFIG SET tls-auth-clients no");
    check(true, true);
}

#[test]
fn a_server_needs_the_authority_and_on_request_its_name() {
    let authority = Authority::new("authority");
    for (name, is_right) in [("127.0.0.1", true), ("elsewhere.example", false)] {
        let own = authority.issue(&[name], 2100);
        let node = node(&own, &[]);
        let strict = Options { checks_names: true, ..own.options() };
        assert_eq!(connect(node.address(), strict).is_ok(), is_right);
        assert!(refusal(node.address(), identity().options()).contains("invalid peer certificate"));
    }
}

#[test]
fn a_plain_client_is_closed_and_others_go_on() {
    let node = node(&identity(), &[]);
    let mut plain = Client::connect(node.address());
    let error = plain.connection.call(&["SET", "key", "value"]).unwrap_err();
    assert_eq!(error.to_string(), "this port takes only TLS");
    node.client().check("EXISTS key", "0");
    assert_eq!(node.metric(FAILURES), 1.0);
}

#[test]
fn only_the_allowed_versions_and_ciphers_are_spoken() {
    let own = identity();
    let cipher = "ECDHE-ECDSA-AES128-GCM-SHA256";
    let node = node(&own, &["--tls-protocols", "TLSv1.2", "--tls-ciphers", cipher]);
    refusal(node.address(), Options { protocols: "TLSv1.3".into(), ..own.options() });
    refusal(node.address(), Options { ciphers: format!("ALL:!{cipher}"), ..own.options() });
    node.client().check("PING", "PONG");
}

#[test]
fn what_cannot_be_used_is_named_at_the_start() {
    let (own, other) = (identity(), identity());
    let label = "ENCRYPTED PRIVATE KEY-----";
    fs::write(other.file("locked"), format!("-----BEGIN {label}\nAAAA\n-----END {label}\n"))
        .unwrap();
    for (flag, value, complaint) in [
        ("--tls-key-file", &*other.file("key"), "not the key of the certificate"),
        ("--tls-key-file", &other.file("locked"), "encrypted keys are not supported"),
        ("--tls-cert-file", &other.file("missing"), "No such file"),
        ("--tls-cert-file", &own.file("key"), "no PEM certificate"),
        ("--tls-ca-cert-file", "", "unless tls-auth-clients is no"),
        ("--tls-protocols", "TLSv1.1", "neither TLSv1.2 nor TLSv1.3"),
        ("--tls-ciphers", "RC4-SHA", "must allow one of"),
    ] {
        let mut node = Server::stopped_node(&[]).secured(&own);
        node.args.extend([flag.into(), value.into()]);
        let output = node.start_expecting_failure();
        assert!(output.contains(&flag[2..]) && output.contains(complaint), "{output}");
    }
}

#[test]
fn relative_paths_begin_at_dir_and_check_reads_them() {
    let own = identity();
    let args = ["--check", "--dir", "data", "--tls-port", "6380", "--tls-cert-file", "cert"];
    let mut node = Server::stopped_node(&args);
    node.args.extend(["--tls-key-file", "key", "--tls-auth-clients", "no"].map(String::from));
    let data = node.dir().join("data");
    fs::create_dir(&data).unwrap();
    fs::copy(own.file("cert"), data.join("cert")).unwrap();
    assert!(node.start_expecting_failure().contains("tls-key-file"));
    fs::copy(own.file("key"), data.join("key")).unwrap();
    node.launch();
    assert!(node.wait().success());
}

#[test]
fn config_set_changes_certificate_and_key_together_or_not_at_all() {
    let (old, new) = (identity(), identity());
    let mut guarded = node(&old, &[]);
    let refused =
        guarded.client().text(&format!("CONFIG SET tls-ca-cert-file {}", new.file("cert")));
    assert!(refused.contains("protected config"), "{refused}");
    guarded.client().ok(&format!("CONFIG SET tls-cert-file {}", old.file("cert")));
    guarded.kill();

    let node = node(&old, &["--tls-auth-clients", "no", "--enable-protected-configs", "yes"]);
    let (mut client, cert) = (node.client(), new.file("cert"));
    client.check_error(&format!("CONFIG SET tls-cert-file {cert}"), "ERR CONFIG SET failed");
    client.check("CONFIG GET tls-cert-file", &format!("[tls-cert-file, {}]", old.file("cert")));
    connect(node.address(), old.options()).unwrap();
    client.ok(&format!("CONFIG SET tls-cert-file {cert} tls-key-file {}", new.file("key")));
    connect(node.address(), new.options()).unwrap();
    refusal(node.address(), old.options());
    client.check("PING", "PONG");
}

#[test]
fn changed_files_are_taken_up_once_they_are_whole() {
    let (old, new) = (identity(), Authority::new("next").issue(&[], 2101));
    let (node, old_client) = (node(&old, &[]), old.options());
    let mut open = node.client();
    assert_eq!(node.metric(EXPIRY), YEAR_2100);

    let (kept, cert) = (identity(), fs::read(new.file("cert")).unwrap());
    for name in ["cert", "key", "ca"] {
        fs::copy(old.file(name), kept.file(name)).unwrap();
    }
    for (content, cause) in [(&cert[..cert.len() / 2], "cut short"), (&cert, "not the key")] {
        fs::write(old.file("cert"), content).unwrap();
        wait_until("the complaint", || node.log().contains(cause));
        connect(node.address(), kept.options()).unwrap();
    }
    assert!(node.metric("slotmesh_tls_reload_failures_total") >= 2.0);

    for name in ["ca", "key"] {
        fs::copy(new.file(name), old.file(name)).unwrap();
    }
    wait_until("the new certificate", || node.metric(EXPIRY) > YEAR_2100);
    connect(node.address(), old_client).unwrap();
    refusal(node.address(), kept.options());
    open.check("PING", "PONG");
}
