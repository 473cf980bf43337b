//! Certificates that the web's rules refuse and Redis takes, and `--check` on those that must fail.
//!
//! `tests/interop/test_certificates.py` compares many more with Redis.

use std::fs;

use slotmesh_harness::{Authority, Identity, Server, wait_until};
use slotmesh_protocol::tls::Options;

use crate::{EXPIRY, connect, node, refusal};

const MEMBER: [&str; 6] =
    ["--cluster-enabled", "yes", "--tls-cluster", "yes", "--tls-replication", "yes"];

/// A leaf alone in its file, with the root and the intermediate in its bundle.
fn below_intermediate(root: &Authority, intermediate_year: i32) -> Identity {
    let identity = root.intermediate("middle", intermediate_year).issue(&[], 2101);
    let bundle = fs::read_to_string(identity.file("ca")).unwrap() + &root.pem();
    fs::write(identity.file("ca"), bundle).unwrap();
    identity
}

#[test]
fn an_intermediate_that_is_only_in_the_bundle_is_sent_to_peers() {
    let root = Authority::new("root");
    let (direct, indirect) = (root.issue(&[], 2101), below_intermediate(&root, 2100));
    let completing = node(&indirect, &[]);
    connect(completing.address(), direct.options()).unwrap();
    assert_eq!(completing.metric(EXPIRY), 4_102_444_800.0);
    connect(node(&direct, &[]).address(), indirect.options()).unwrap();
}

#[test]
fn a_client_marked_as_an_authority_is_judged_like_any_other() {
    let root = Authority::new("root");
    let own = root.issue(&[], 2100);
    let node = node(&own, &[]);
    connect(node.address(), root.issue_marked_as_authority(2100).options()).unwrap();
    let expired = refusal(node.address(), root.issue_marked_as_authority(2001).options());
    assert!(expired.contains("CertificateExpired"), "{expired}");
    wait_until("the cause", || node.log().contains("expired on Jan  1 00:00:00 2001"));
    let forged = Authority::new("root").issue_marked_as_authority(2100);
    let options = Options { ca_cert_file: Some(own.file("ca").into()), ..forged.options() };
    assert!(refusal(node.address(), options).contains("UnknownCA"));
}

#[test]
fn an_authority_may_sign_with_p521_and_sha512() {
    let own = Authority::on_p521("root").issue(&[], 2100);
    connect(node(&own, &[]).address(), own.options()).unwrap();
}

#[test]
fn check_fails_for_a_member_whose_handshakes_must_fail_and_the_log_says_so() {
    let root = Authority::new("root");
    let orphan = root.intermediate("middle", 2100).issue(&[], 2100);
    fs::write(orphan.file("ca"), root.pem()).unwrap();
    for (identity, cause) in [
        (root.issue(&[], 2001), "expired on"),
        (below_intermediate(&root, 2001), "\"CN=middle\" expired on"),
        (orphan, "was issued by \"CN=middle\""),
    ] {
        let mut checked = Server::stopped_node(&MEMBER).secured(&identity);
        checked.args.push("--check".into());
        checked.launch();
        assert!(!checked.wait().success() && checked.log().contains(cause), "{}", checked.log());

        let mut running = Server::stopped_node(&MEMBER).secured(&identity);
        running.launch();
        wait_until("the start", || running.log().contains("Ready to accept"));
        assert!(
            running.log().contains("TLS handshakes will fail") && running.log().contains(cause)
        );
    }
}
