//! The simulator's command line.

mod campaign;

use std::process::ExitCode;

use slotmesh_simulator::{Options, Sabotage, measure, run_hand_off, run_seed};

const USAGE: &str = "\
usage, for whole nodes and proxies:
       slotmesh-simulator system COUNT [FIRST]          run seeds, and stop at the first that fails
       slotmesh-simulator system-one SEED [NAME...]     run one seed, with the script and sabotage of these names
       slotmesh-simulator system-replay SEED [NAME...]  the same, and print every log line, request and reply
       slotmesh-simulator system-sabotage COUNT         break four rules on purpose: a seed must catch each
and for gossip and elections alone:
       slotmesh-simulator seeds COUNT [FIRST]   run seeds, and stop at the first that fails
       slotmesh-simulator replay SEED           run one seed, and print all that happens
       slotmesh-simulator moves COUNT [FIRST]   run seeds in which slots are handed over
       slotmesh-simulator move SEED             run one of those, and print all that happens
       slotmesh-simulator sabotage COUNT        break three election rules on purpose: a seed must fail
       slotmesh-simulator scale NODES           measure a cluster of at least six nodes";

fn main() -> ExitCode {
    let mut args = std::env::args().skip(1);
    let (command, args) = (args.next().unwrap_or_default(), Vec::from_iter(args));
    if let ("system-one" | "system-replay", [seed, names @ ..]) = (command.as_str(), &args[..])
        && let Ok(seed) = seed.parse()
        && let Some(status) = campaign::run_one(seed, names, command == "system-replay")
    {
        return status;
    }
    let numbers: Vec<u64> =
        args.iter().map(|arg| arg.parse()).collect::<Result<_, _>>().unwrap_or_default();
    let outcome = match (command.as_str(), numbers.as_slice()) {
        ("system", &[count]) => campaign::seeds(0, count),
        ("system", &[count, first]) => campaign::seeds(first, count),
        ("system-sabotage", &[count]) => campaign::sabotage(count),
        ("seeds", &[count]) => seeds(0, count, Options::default()),
        ("seeds", &[count, first]) => seeds(first, count, Options::default()),
        ("replay", &[seed]) => seeds(seed, 1, Options { trace: true, sabotage: None }),
        ("moves", &[count]) => moves(0, count, Options::default()),
        ("moves", &[count, first]) => moves(first, count, Options::default()),
        ("move", &[seed]) => moves(seed, 1, Options { trace: true, sabotage: None }),
        ("sabotage", &[count]) => sabotage(count),
        ("scale", &[nodes @ 6..=16_384]) => scale(nodes as usize),
        _ => {
            eprintln!("{USAGE}");
            return ExitCode::from(2);
        }
    };
    outcome
        .inspect_err(|error| eprintln!("{error}"))
        .map_or(ExitCode::FAILURE, |()| ExitCode::SUCCESS)
}

fn seeds(first: u64, count: u64, options: Options) -> Result<(), String> {
    let (mut elections, mut writes) = (0, 0);
    for seed in first..first.saturating_add(count) {
        let (won, acknowledged) = run_seed(seed, options).map_err(|failure| failure.to_string())?;
        (elections, writes) = (elections + won, writes + acknowledged);
    }
    println!("{count} seeds passed, with {elections} elections and {writes} acknowledged writes");
    Ok(())
}

fn moves(first: u64, count: u64, options: Options) -> Result<(), String> {
    let mut moved = 0;
    for seed in first..first.saturating_add(count) {
        moved += u64::from(run_hand_off(seed, options).map_err(|failure| failure.to_string())?);
    }
    println!("{count} seeds passed, and in {moved} the slots went to the target");
    Ok(())
}

fn sabotage(count: u64) -> Result<(), String> {
    for sabotage in [Sabotage::VoteTwice, Sabotage::SaveLate, Sabotage::HideDivergence] {
        let options = Options { trace: false, sabotage: Some(sabotage) };
        let failure = (0..count).find_map(|seed| run_seed(seed, options).err());
        let failure = failure.ok_or(format!("{sabotage:?} went unnoticed in {count} seeds"))?;
        println!("{sabotage:?} is caught by seed {}: {}", failure.seed, failure.violation);
    }
    Ok(())
}

fn scale(nodes: usize) -> Result<(), String> {
    let figures = measure(nodes, 0).map_err(|violation| violation.to_string())?;
    println!("nodes                        {nodes}");
    println!("time to converge             {} ms", figures.converge_ms);
    println!("failover, master killed      {} ms", figures.killed_failover_ms);
    println!("failover, master frozen      {} ms", figures.frozen_failover_ms);
    println!("bus bytes sent by each node  {} per second", figures.bus_bytes_per_second);
    Ok(())
}
