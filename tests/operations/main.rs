//! What `slotmesh cluster` and the dashboard say and do when something is wrong.

mod divergence;
mod dry_run;
mod failover;
mod health;
mod joining;
mod strangers;

use std::io::{BufRead, BufReader, Write};
use std::process::Stdio;

use rustix::process::{Pid, Resource, Rlimit, getrlimit, prlimit};
use serde_json::Value;
use slotmesh_harness::operator::{command, run, start};
use slotmesh_harness::{Cluster, Server, http_get, wait_for, wait_until};

const BRISK: &[&str] = &["--poll-interval", "50ms"];

#[track_caller]
fn check_contains(text: &str, words: &str) {
    assert!(text.contains(words), "no {words:?} in:\n{text}");
}

/// Asserts that a dry run and the real one are both refused, with this cause.
#[track_caller]
fn check_refused(cluster: &Cluster, line: &str, cause: &str) {
    for option in ["--dry-run", "--yes"] {
        check_contains(&run(cluster, &format!("{line} {option}"), 3), cause);
    }
}

/// Runs a command up to its question, calls `meanwhile`, and answers yes. Gives the exit code and
/// standard error.
fn run_after(
    cluster: &mut Cluster,
    line: &str,
    meanwhile: impl FnOnce(&mut Cluster),
) -> (Option<i32>, String) {
    let mut command = command(cluster, line);
    command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped());
    let mut child = command.spawn().unwrap();
    let mut plan = BufReader::new(child.stdout.take().unwrap()).lines();
    assert_eq!(plan.next().unwrap().unwrap(), "Plan:");
    meanwhile(cluster);
    child.stdin.take().unwrap().write_all(b"yes\n").unwrap();
    let output = child.wait_with_output().unwrap();
    (output.status.code(), String::from_utf8_lossy(&output.stderr).into())
}

#[track_caller]
fn await_healthy(cluster: &Cluster) {
    wait_until("check to pass", || start(cluster, "check @0").wait().success());
}

/// Waits for a verdict of this level with these words in a reason, and gives the whole view.
#[track_caller]
fn await_verdict(dashboard: &Server, level: &str, words: &str) -> Value {
    wait_for(&format!("{level}: {words}"), || {
        let view = http_get(dashboard.address(), "/api/cluster").json();
        let health = &view["health"];
        (health["level"] == level && health["reasons"].to_string().contains(words)).then_some(view)
    })
}

/// Stores keys in slot 3300, which is the first master's.
fn fill(node: &Server, keys: std::ops::Range<usize>, value_bytes: usize) {
    let value = "x".repeat(value_bytes);
    node.client().pipeline(keys.map(|number| format!("SET {{b}}{number} {value}")));
}

/// Plays a full disk, with a limit on the size of files that leaves room for the log.
fn limit_files(node: &mut Server, is_full: bool) {
    let maximum = getrlimit(Resource::Fsize).maximum;
    let limit = Rlimit { current: is_full.then_some(50_000).or(maximum), maximum };
    prlimit(Pid::from_raw(node.process().pid() as i32), Resource::Fsize, limit).unwrap();
}

/// Has the first master fail to save, so that it refuses writes.
fn fail_save(node: &mut Server) {
    let mut client = node.client();
    client.ok("CONFIG SET rdbcompression no");
    fill(node, 0..100, 1000);
    limit_files(node, true);
    client.call("BGSAVE");
    client.wait_for_info("rdb_last_bgsave_status", "err");
}

/// Keeps a replica from its master from now on.
fn cut_off(replica: &Server) {
    let mut client = replica.client();
    client.ok("CONFIG SET masterauth wrong");
    client.call("CLIENT KILL TYPE master");
    client.wait_for_info("master_link_status", "down");
}

fn id_of(node: &Server) -> String {
    node.client().text("CLUSTER MYID")
}
