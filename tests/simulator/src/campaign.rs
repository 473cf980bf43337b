//! Runs many seeds of the system simulator, each in a process of its own, and sums them up.

use std::io;
use std::ops::Range;
use std::process::{Command, ExitCode};
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::thread;

use slotmesh_simulator::system::{self, Request, SABOTAGES, SCRIPTS};

/// The status of a run that found only the known failure.
const KNOWN_FAILURE: u8 = 3;

enum Ending {
    Passed,
    KnownFailure,
    /// With what the run printed.
    Failed(String),
}

/// Runs one seed in this process. `names` may name a sabotage and a script; any other gives `None`.
pub fn run_one(seed: u64, names: &[String], trace: bool) -> Option<ExitCode> {
    let is_named = |wanted: &str| names.iter().any(|name| name == wanted);
    let sabotage = SABOTAGES.into_iter().find(|name| is_named(name));
    let script = SCRIPTS.iter().find(|script| is_named(script.name));
    if names.len() != usize::from(sabotage.is_some()) + usize::from(script.is_some()) {
        return None;
    }
    let report = system::run(Request { seed, trace, sabotage, script });
    report.findings.iter().for_each(|finding| println!("{finding}"));
    println!("digest {:016x}", report.digest);
    Some(match report.findings.iter().all(|finding| finding.kind.is_known_failure()) {
        true if report.findings.is_empty() => ExitCode::SUCCESS,
        true => ExitCode::from(KNOWN_FAILURE),
        false => ExitCode::FAILURE,
    })
}

fn run_apart(seed: u64, variant: Option<&str>) -> io::Result<Ending> {
    let mut command = Command::new(std::env::current_exe()?);
    let output = command.args(["system-one", &seed.to_string()]).args(variant).output()?;
    Ok(match output.status.code() {
        Some(0) => Ending::Passed,
        Some(code) if code == i32::from(KNOWN_FAILURE) => Ending::KnownFailure,
        _ => {
            Ending::Failed(String::from_utf8_lossy(&[output.stdout, output.stderr].concat()).into())
        }
    })
}

/// Runs seeds on every core until one fails. Gives the count of known failures, or that seed.
fn run_all(seeds: Range<u64>, variant: Option<&str>) -> Result<u64, (u64, String)> {
    let (next, known) = (AtomicU64::new(seeds.start), AtomicU64::new(0));
    let work = || loop {
        let seed = next.fetch_add(1, Relaxed);
        if seed >= seeds.end {
            return None;
        }
        match run_apart(seed, variant).unwrap_or_else(|cause| Ending::Failed(cause.to_string())) {
            Ending::Passed => {}
            Ending::KnownFailure => drop(known.fetch_add(1, Relaxed)),
            Ending::Failed(output) => {
                next.store(seeds.end, Relaxed);
                return Some((seed, output));
            }
        }
    };
    let cores = thread::available_parallelism().map_or(1, usize::from);
    let first_failure = thread::scope(|scope| {
        let workers = Vec::from_iter((0..cores).map(|_| scope.spawn(work)));
        workers
            .into_iter()
            .filter_map(|worker| worker.join().expect("a worker does not panic"))
            .min()
    });
    first_failure.map_or(Ok(known.into_inner()), Err)
}

pub fn seeds(first: u64, count: u64) -> Result<(), String> {
    let known = run_all(first..first.saturating_add(count), None).map_err(|(seed, output)| {
        format!("seed {seed} fails; `system-replay {seed}` shows how\n{output}")
    })?;
    println!(
        "{count} seeds passed, apart from the known failure: {known} tore a cross-shard commit"
    );
    Ok(())
}

pub fn sabotage(count: u64) -> Result<(), String> {
    for name in SABOTAGES {
        let Err((seed, output)) = run_all(0..count, Some(name)) else {
            return Err(format!("{name} went unnoticed in {count} seeds"));
        };
        if matches!(run_apart(seed, None), Ok(Ending::Failed(_)) | Err(_)) {
            return Err(format!("seed {seed} fails without any sabotage"));
        }
        let kinds = output.lines().filter_map(|line| Some(line.split_once(": ")?.0));
        println!("{name} is caught by seed {seed}: {}", Vec::from_iter(kinds).join(", "));
    }
    Ok(())
}
