//! `INFO`, metrics, `MONITOR`, `SLOWLOG` and `LATENCY`.

use slotmesh_harness::{http_get, show, wait_until};

use crate::{check_contains, node, replies};

#[test]
fn commands_and_errors_are_counted_until_resetstat() {
    let server = node(&[]);
    let mut client = server.client();
    replies(&mut client, "SET k v EX 600; GET k; GET none; GET; LPOP k; NOPE");
    check_contains(&client.info("cmdstat_get"), "calls=2,");
    check_contains(&client.info("cmdstat_get"), "rejected_calls=1,failed_calls=0");
    check_contains(&client.info("cmdstat_lpop"), "rejected_calls=0,failed_calls=1");
    check_contains(&client.info("latency_percentiles_usec_get"), ",p99.9=");
    check_contains(&client.info("db0"), "keys=1,expires=1,avg_ttl=");
    let totals = ["errorstat_ERR", "errorstat_WRONGTYPE", "total_error_replies", "keyspace_hits"];
    assert_eq!(totals.map(|name| client.info(name)), ["count=2", "count=1", "3", "1"]);
    check_contains(&client.text("LATENCY HISTOGRAM get"), "[get, [calls, 2, histogram_usec, [");
    client.ok("CONFIG RESETSTAT");
    let totals = ["total_error_replies", "keyspace_hits", "cmdstat_get"];
    assert_eq!(totals.map(|name| client.info(name)), ["0", "0", ""]);
}

#[test]
fn info_has_the_sections_asked_for_and_no_field_twice() {
    let server = node(&[]);
    let mut client = server.client();
    client.check("INFO keyspace CLUSTER", "# Cluster\r\ncluster_enabled:0\r\n\r\n# Keyspace\r\n");
    assert!(!client.text("INFO").contains("# Commandstats"));
    let all = client.text("INFO everything");
    let mut names = Vec::from_iter(all.lines().filter_map(|line| Some(line.split_once(':')?.0)));
    names.sort_unstable();
    assert_eq!(names.windows(2).find(|pair| pair[0] == pair[1]), None);
}

#[test]
fn made_up_error_codes_are_bounded() {
    let server = node(&[]);
    let mut client = server.client();
    client.pipeline((0..200).map(|number| format!("DEBUG ERROR 'E{number} x'")));
    assert_eq!(client.text("INFO errorstats").matches("errorstat_").count(), 128);
    assert_eq!(client.info("total_error_replies"), "200");
    assert_eq!(server.metric("slotmesh_node_errors_total{code=\"other\"}"), 200.0);
}

#[test]
fn metrics_follow_the_node_and_say_when_it_is_stuck() {
    let server = node(&[]);
    let status = |path| http_get(server.metrics_address(), path).status;
    replies(&mut server.client(), "SET k v; GET k; GET k; LPOP k");
    for (name, value) in [
        ("slotmesh_node_commands_total{command=\"get\"}", 2.0),
        ("slotmesh_node_command_duration_seconds_count{command=\"get\"}", 2.0),
        ("slotmesh_node_errors_total{code=\"WRONGTYPE\"}", 1.0),
        ("slotmesh_node_keys{db=\"0\"}", 1.0),
        ("slotmesh_node_responsive", 1.0),
    ] {
        assert_eq!(server.metric(name), value, "{name}");
    }
    assert_eq!(status("/readyz"), 200);
    server.client().send("DEBUG SLEEP 600");
    wait_until("the node to be unready", || status("/readyz") == 503);
    assert_eq!(status("/healthz"), 200);
}

#[test]
fn a_monitor_sees_commands_quoted_and_without_secrets() {
    let server = node(&[]);
    let (mut monitor, mut client) = (server.client(), server.client());
    monitor.ok("MONITOR");
    replies(
        &mut client,
        r#"SET k "a\"\r\n\xff"; CONFIG GET port; AUTH u secret; HELLO 2 AUTH u secret; MULTI; GET k; EXEC"#,
    );
    for words in [
        r#""SET" "k" "a\"\r\n\xff""#,
        r#""AUTH" "(redacted)" "(redacted)""#,
        r#""HELLO" "2" "AUTH" "(redacted)" "(redacted)""#,
        r#""MULTI""#,
        r#""GET" "k""#,
        r#""EXEC""#,
    ] {
        let line = show(&monitor.receive());
        check_contains(&line, " [0 127.0.0.1:");
        assert_eq!(line.split_once("] ").unwrap().1, words);
    }
    monitor.check("GET k", "-ERR Replica can't interact with the keyspace");
}

#[test]
fn the_slow_log_is_bounded_and_keeps_no_secret() {
    let server = node(&["--slowlog-log-slower-than", "0", "--slowlog-max-len", "6"]);
    let mut client = server.client();
    replies(
        &mut client,
        &format!(
            "CLIENT SETNAME app; ECHO {}; DEL {}; AUTH secret; ACL SETUSER u >secret; \
             CONFIG SET hz 10 masterauth secret; MIGRATE 127.0.0.1 {} none 0 1 AUTH2 u secret",
            "x".repeat(130),
            "k ".repeat(40),
            server.port()
        ),
    );
    let log = client.text("SLOWLOG GET -1");
    assert!(!log.contains("secret") && !log.contains("SETNAME"), "{log}");
    for part in [
        "x... (2 more bytes)]",
        "k, ... (10 more arguments)]",
        "hz, 10, masterauth, (redacted)",
        ", app]",
    ] {
        check_contains(&log, part);
    }
    assert_eq!(
        replies(
            &mut client,
            "CONFIG SET slowlog-log-slower-than -1; SLOWLOG LEN; SLOWLOG RESET; SLOWLOG LEN"
        ),
        "OK; 6; OK; 0"
    );
}

#[test]
fn delays_past_the_threshold_are_recorded() {
    let server = node(&[]);
    let mut client = server.client();
    assert_eq!(replies(&mut client, "DEBUG SLEEP 0.02; LATENCY LATEST"), "OK; []");
    replies(&mut client, "CONFIG SET latency-monitor-threshold 20; DEBUG SLEEP 0.02");
    check_contains(&client.text("LATENCY LATEST"), "[command, ");
    check_contains(&client.text("LATENCY GRAPH command"), "command - high ");
    check_contains(&client.text("LATENCY DOCTOR"), "command: ");
    client.ok("CONFIG SET latency-monitor-threshold 0");
    assert_eq!(replies(&mut client, "LATENCY RESET command; LATENCY HISTORY command"), "1; []");
}

#[test]
fn the_digest_is_rediss_and_survives_a_reload() {
    let server = node(&[]);
    let mut client = server.client();
    client.check("DEBUG DIGEST", &"0".repeat(40));
    replies(
        &mut client,
        "SET s v EX 600; RPUSH l a b; SADD t 1 x; ZADD z 1.5 m; HSET h f v; XADD x 1-1 f v",
    );
    client.ok("DEBUG POPULATE 10");
    assert_eq!(
        replies(&mut client, "DEBUG RELOAD; DEBUG DIGEST"),
        "OK; 7016a29b123dc56237dab51a68b3e0f0ac14f965"
    );
}

#[test]
fn a_monitor_sees_a_script_before_its_commands() {
    let server = node(&[]);
    let mut monitor = server.client();
    monitor.ok("MONITOR");
    server.client().call("EVAL \"return redis.call('get', 'k')\" 0");
    check_contains(&show(&monitor.receive()), r#"] "EVAL" "#);
    check_contains(&show(&monitor.receive()), r#"[0 lua] "get" "k""#);
    monitor.check("PING", "PONG");
}
