//! Under `consistency strict`, a recorded history of mixed commands is one that a single Redis
//! could have given.

use std::sync::atomic::{AtomicU64, Ordering::SeqCst};

use fastrand::Rng;
use slotmesh_harness::{Client, show};

use crate::Mesh;
use crate::history::{Operation, is_linearizable};

const CLIENTS: u64 = 4;
const PIPELINES: usize = 150;

fn command(rng: &mut Rng, strings: &[String; 3], lists: &[String; 3]) -> String {
    let first = rng.usize(..3);
    let second = (first + rng.usize(1..3)) % 3;
    let (a, b, value) = (&strings[first], &strings[second], rng.u32(..1_000_000));
    match rng.u8(..11) {
        0 => format!("GET {a}"),
        1 => format!("SET {a} {value}"),
        2 => format!("INCR {a}"),
        3 | 4 => format!("MGET {}", strings.join(" ")),
        5 => format!("MSET {a} {value} {b} {value}"),
        6 => format!("DEL {a} {b}"),
        7 => format!("RENAME {a} {b}"),
        8 => format!("RPUSH {} {value}", lists[first]),
        9 => format!("LPOP {}", lists[first]),
        _ => format!("LMOVE {} {} LEFT RIGHT", lists[first], lists[second]),
    }
}

/// Sends a pipeline of commands and transactions, and records each with the pipeline's start.
fn record(client: &mut Client, pipeline: Vec<Vec<String>>, clock: &AtomicU64) -> Vec<Operation> {
    let framed = |commands: &Vec<String>| match commands.len() {
        1 => commands.clone(),
        _ => [&["MULTI".into()], &commands[..], &["EXEC".into()]].concat(),
    };
    let start = clock.fetch_add(1, SeqCst);
    let lines = String::from_iter(pipeline.iter().flat_map(framed).map(|line| line + "\r\n"));
    client.send_bytes(lines.as_bytes());
    let finish = |commands: Vec<String>| {
        let reply = framed(&commands).iter().fold(String::new(), |_, _| show(&client.receive()));
        Operation { commands, reply, start, end: clock.fetch_add(1, SeqCst) }
    };
    pipeline.into_iter().map(finish).collect()
}

#[test]
fn a_recorded_history_is_linearizable_and_a_tampered_one_is_not() {
    let strict = ["--consistency", "strict"];
    let mesh = Mesh::with(0, &[], &strict);
    let proxies = [&mesh.proxy, &mesh.cluster.proxy(&strict)];
    let (strings, lists, clock) = (mesh.keys("string"), mesh.keys("list"), AtomicU64::new(0));
    let run_client = |seed: u64| {
        let (mut rng, mut client) = (Rng::with_seed(seed), proxies[seed as usize % 2].client());
        let mut operation = || {
            let len = rng.choice([1, 1, 1, 2, 3]).unwrap();
            Vec::from_iter((0..len).map(|_| command(&mut rng, &strings, &lists)))
        };
        let pipelines =
            (0..PIPELINES).map(|round| Vec::from_iter((0..=round % 3).map(|_| operation())));
        Vec::from_iter(pipelines.flat_map(|pipeline| record(&mut client, pipeline, &clock)))
    };
    let mut history = std::thread::scope(|scope| {
        let threads =
            Vec::from_iter((0..CLIENTS).map(|seed| scope.spawn(move || run_client(seed))));
        Vec::from_iter(threads.into_iter().map(|thread| thread.join().unwrap()))
    });
    assert!(is_linearizable(&history), "{history:#?}");

    let is_increment =
        |it: &&mut Operation| it.commands.len() == 1 && it.commands[0].starts_with("INCR");
    history[0].iter_mut().find(is_increment).unwrap().reply = "-1".into();
    assert!(!is_linearizable(&history));
}
