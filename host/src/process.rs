//! The process as a whole: its working directory and its end.

use std::io;
use std::path::{Path, PathBuf};

use crate::simulation::machine;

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
