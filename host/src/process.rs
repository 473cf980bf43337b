//! The process as a whole: its identity, its working directory and its end.

use std::io;
use std::path::{Path, PathBuf};

use crate::simulation::machine;

/// The process ID. Every simulated process has 1.
pub fn id() -> u32 {
    if machine().is_some() { 1 } else { std::process::id() }
}

/// The path of the program. It is empty if that is unknown, as in a simulation.
pub fn executable() -> PathBuf {
    if machine().is_some() { PathBuf::new() } else { std::env::current_exe().unwrap_or_default() }
}

/// Makes `path` the working directory, and returns it as an absolute path.
pub fn enter_directory(path: &Path) -> io::Result<PathBuf> {
    match machine() {
        Some(machine) => machine.set_current_dir(path).map(|()| machine.current_dir()),
        None => std::env::set_current_dir(path).and_then(|()| std::env::current_dir()),
    }
}

/// Ends the process at once. No destructor runs.
pub fn exit(status: i32) -> ! {
    match machine() {
        Some(machine) => machine.exit(status),
        None => std::process::exit(status),
    }
}
