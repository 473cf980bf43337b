//! Who may read, and who may act.

use slotmesh_harness::{Port, Server, http_get, http_request, http_send};

#[test]
fn other_sites_and_unknown_host_names_are_refused() {
    let seed = Port::reserve();
    let dashboard = Server::dashboard(&[seed.address()], &["--allowed-hosts", "ops.example"]);
    for (headers, status) in [
        (&["Host: localhost:1"][..], 200),
        (&["Host: [::1]:1"], 200),
        (&["Host: OPS.example", "Origin: https://ops.example"], 200),
        (&[], 403),
        (&["Host: localhost.other.example"], 403),
        (&["Host: localhost:1", "Origin: http://localhost:2"], 403),
        (&["Host: localhost:1", "Origin: null"], 403),
        (&["Host: localhost:1", "Sec-Fetch-Site: cross-site"], 403),
    ] {
        assert_eq!(
            http_request(dashboard.address(), "GET /api/cluster", headers).status,
            status,
            "{headers:?}"
        );
    }
    assert!(http_get(dashboard.address(), "/").head.contains("default-src 'self'"));
}

#[test]
fn a_token_closes_everything_but_the_probes() {
    let seed = Port::reserve();
    let dashboard = Server::dashboard(&[seed.address()], &["--token", "ab"]);
    for (path, credentials, status) in [
        ("/api/cluster", "Bearer ab", 200),
        ("/", "Basic dTphYg==", 200),
        ("/", "Basic dTph", 401),
        ("/api/events", "Bearer abab", 401),
        ("/metrics", "", 401),
        ("/healthz", "", 200),
    ] {
        let headers = ["Host: localhost", &format!("Authorization: {credentials}")];
        assert_eq!(
            http_request(dashboard.address(), &format!("GET {path}"), &headers).status,
            status,
            "{path} {credentials}"
        );
    }
}

#[test]
fn only_the_full_token_from_the_page_itself_may_act() {
    let seed = Port::reserve();
    let dashboard =
        Server::dashboard(&[seed.address()], &["--token", "full", "--read-only-token", "look"]);
    let send = |request: &str, token: &str, more: &str| {
        let headers = ["Host: localhost", &format!("Authorization: Bearer {token}"), more];
        http_send(dashboard.address(), request, &headers, r#"{"plan": "1"}"#)
    };
    const JSON: &str = "Content-Type: application/json";
    for (token, may_act) in [("full", true), ("look", false)] {
        assert_eq!(send("GET /api/operations", token, JSON).json()["may_act"], may_act);
        assert_eq!(send("GET /metrics", token, JSON).status, 200);
    }
    for route in ["POST /api/plans", "POST /api/operations", "POST /api/operations/1/cancel"] {
        assert_eq!(send(route, "look", JSON).status, 403);
        assert_eq!(send(route, "other", JSON).status, 401);
        assert_eq!(send(route, "full", "Origin: http://localhost:2").status, 403);
        assert_eq!(send(route, "full", "Sec-Fetch-Site: same-site").status, 403);
    }
    assert_eq!(send("POST /api/operations", "full", "Content-Type: text/plain").status, 415);
    assert_eq!(send("POST /api/operations", "full", JSON).status, 404);
}

#[test]
fn a_read_only_token_that_would_protect_nothing_is_refused() {
    for (flags, cause) in [("", "required with"), ("--token a", "must differ")] {
        let args = format!("--seeds h:1 --read-only-token a {flags}");
        let loaded =
            slotmesh_config::DashboardSettings::load(&Vec::from_iter(args.split_whitespace()));
        assert!(loaded.is_err_and(|error| error.to_string().contains(cause)));
    }
}
