//! Runs `slotmesh cluster`. In a command line, `@2` stands for the address of that node.

use std::process::Command;

use serde_json::Value;

use crate::{Cluster, Process, binary};

/// It logs in with the first node's `requirepass`.
pub fn command(cluster: &Cluster, line: &str) -> Command {
    let address = |rest: &str| {
        format!("{}{}", cluster.nodes[rest[..1].parse::<usize>().unwrap()].address(), &rest[1..])
    };
    let word = |word: &str| {
        let mut parts = word.split('@');
        let start = parts.next().unwrap_or_default().to_owned();
        parts.fold(start, |text, rest| text + &address(rest))
    };
    let mut command = Command::new(binary());
    let password = cluster.nodes[0].args.iter().skip_while(|it| *it != "--requirepass").nth(1);
    command.arg("cluster").args(line.split(' ').map(word));
    command.envs(password.map(|password| ("SLOTMESH_PASSWORD", password)));
    command
}

pub fn start(cluster: &Cluster, line: &str) -> Process {
    Process::spawn(command(cluster, line))
}

/// Runs it to its end, and gives what it printed.
#[track_caller]
pub fn run(cluster: &Cluster, line: &str, code: i32) -> String {
    let mut process = start(cluster, line);
    assert_eq!(process.wait().code(), Some(code), "{line}");
    process.output()
}

#[track_caller]
pub fn run_json(cluster: &Cluster, line: &str, code: i32) -> Value {
    let output = run(cluster, &format!("{line} --json"), code);
    serde_json::from_str(output.lines().last().unwrap()).unwrap()
}
