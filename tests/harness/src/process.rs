//! A child process that cannot outlive the test, and whose output is kept.

use std::ffi::OsStr;
use std::os::unix::process::CommandExt;
use std::path::PathBuf;
use std::process::{Child, Command, ExitStatus, Stdio};
use std::sync::LazyLock;
use std::sync::mpsc::{self, Sender};
use std::{env, fs, io, thread};

use rustix::process::{Pid, Signal, kill_process, set_parent_process_death_signal};
use tempfile::NamedTempFile;

use crate::wait::{wait_for, wait_until};

const SHOWN_LOG_LINES: usize = 60;

/// The slotmesh under test: `SLOTMESH_BIN`, or the one that cargo built for this test.
pub fn binary() -> PathBuf {
    let beside_test = || env::current_exe().unwrap().parent().unwrap().with_file_name("slotmesh");
    let named = env::var_os("SLOTMESH_BIN").or_else(|| env::var_os("CARGO_BIN_EXE_slotmesh"));
    named.map_or_else(beside_test, PathBuf::from)
}

/// A running or finished program.
pub struct Process {
    child: Child,
    title: String,
    output: NamedTempFile,
}

impl Process {
    /// Starts slotmesh with these arguments.
    pub fn slotmesh(args: &[impl AsRef<OsStr>]) -> Self {
        let mut command = Command::new(binary());
        command.args(args);
        Self::spawn(command)
    }

    /// Starts any program.
    pub fn spawn(mut command: Command) -> Self {
        let output = tempfile::Builder::new().append(true).tempfile().unwrap();
        let copy = || output.as_file().try_clone().unwrap();
        command.stdin(Stdio::null()).stdout(copy()).stderr(copy());
        let title = format!("{command:?}");
        let child =
            spawn_tied(command).unwrap_or_else(|error| panic!("cannot start {title}: {error}"));
        Self { child, title, output }
    }

    pub fn pid(&self) -> u32 {
        self.child.id()
    }

    /// Standard output and standard error so far.
    pub fn output(&self) -> String {
        String::from_utf8_lossy(&fs::read(self.output.path()).unwrap()).into_owned()
    }

    pub fn is_running(&mut self) -> bool {
        self.child.try_wait().unwrap().is_none()
    }

    pub fn signal(&mut self, signal: Signal) {
        if self.is_running() {
            kill_process(Pid::from_child(&self.child), signal).unwrap();
        }
    }

    /// Waits for the program to end by itself.
    #[track_caller]
    pub fn wait(&mut self) -> ExitStatus {
        wait_for(&format!("the end of {}", self.title), || self.child.try_wait().unwrap())
    }

    /// Waits until the program has printed `text`.
    #[track_caller]
    pub fn wait_for_output(&mut self, text: &str) {
        wait_until(&format!("the output {text:?}"), || {
            let (running, printed) = (self.is_running(), self.output().contains(text));
            assert!(running || printed, "ended without printing {text:?}");
            printed
        });
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
        if thread::panicking() {
            let output = self.output();
            let lines: Vec<&str> = output.lines().collect();
            eprintln!(
                "---- {}\n{}",
                self.title,
                lines[lines.len().saturating_sub(SHOWN_LOG_LINES)..].join("\n")
            );
        }
    }
}

type Order = (Command, Sender<io::Result<Child>>);

/// Has the kernel kill the child when this process ends, however it ends. The kernel watches the
/// thread that forked, so one thread that never ends does all the forking.
#[allow(unsafe_code)]
fn spawn_tied(mut command: Command) -> io::Result<Child> {
    static SPAWNER: LazyLock<Sender<Order>> = LazyLock::new(|| {
        let (sender, orders) = mpsc::channel::<Order>();
        thread::spawn(move || {
            orders.iter().for_each(|(mut command, answer)| drop(answer.send(command.spawn())))
        });
        sender
    });
    // SAFETY: between fork and exec the closure makes one system call, and neither allocates nor
    // locks.
    unsafe { command.pre_exec(|| Ok(set_parent_process_death_signal(Some(Signal::KILL))?)) };
    let (answer, child) = mpsc::channel();
    SPAWNER.send((command, answer)).unwrap();
    child.recv().unwrap()
}
