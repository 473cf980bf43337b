//! A child of `up`: this same program in another role, with its output in a log file.

use std::future::poll_fn;
use std::io::{Read, Seek, SeekFrom};
use std::os::unix::process::ExitStatusExt;
use std::path::{Path, PathBuf};
use std::process::{ExitStatus, Stdio};
use std::task::Poll;
use std::time::Duration;

use anyhow::{Context, bail};
use rustix::process::{Pid, Signal, kill_process, set_parent_process_death_signal};
use slotmesh_protocol::topology::Address;
use tokio::process::{Child, Command};

use crate::logging::append_to;

const READY_RETRY: Duration = Duration::from_millis(20);
const LOG_TAIL_BYTES: u64 = 4096;
const LOG_TAIL_LINES: usize = 5;

pub struct Process {
    pub name: String,
    pub address: Address,
    child: Child,
    command_line: String,
    log: PathBuf,
}

impl Process {
    pub fn start(
        role: &str,
        name: &str,
        address: Address,
        flags: &[(&str, String)],
        dir: &Path,
    ) -> anyhow::Result<Self> {
        let log = dir.join(format!("{name}.log"));
        let output = append_to(&log).with_context(|| format!("cannot open {}", log.display()))?;
        let program = std::env::current_exe()?;
        let args = [role].into_iter().chain(flags.iter().flat_map(|(flag, value)| [*flag, value]));
        let words = [program.to_string_lossy()].into_iter().chain(args.clone().map(Into::into));
        let command_line = words.map(|word| shell_quote(&word)).collect::<Vec<_>>().join(" ");
        let mut command = Command::new(&program);
        // In a group of its own, Ctrl-C reaches `up` alone, which then stops the parts in order.
        command
            .args(args)
            .stdin(Stdio::null())
            .stdout(output.try_clone()?)
            .stderr(output)
            .process_group(0);
        stop_with_parent(&mut command);
        let child = command.spawn().with_context(|| format!("cannot start {name}"))?;
        Ok(Self { name: name.into(), address, child, command_line, log })
    }

    pub fn pid(&self) -> u32 {
        self.child.id().unwrap_or_default()
    }

    pub fn is_running(&self) -> bool {
        self.child.id().is_some()
    }

    /// Waits for as long as the process lives, since loading much data takes long.
    pub async fn await_ready(
        &mut self,
        is_ready: impl AsyncFn(&Address) -> bool,
    ) -> anyhow::Result<()> {
        while !is_ready(&self.address).await {
            if let Some(status) = self.child.try_wait()? {
                bail!("{}", self.epitaph(status));
            }
            tokio::time::sleep(READY_RETRY).await;
        }
        Ok(())
    }

    fn signal(&self, signal: Signal) {
        if let Some(pid) = self.child.id().and_then(|id| Pid::from_raw(id.cast_signed())) {
            // It may have ended just now, which is what was wanted.
            let _ = kill_process(pid, signal);
        }
    }

    fn epitaph(&self, status: ExitStatus) -> String {
        let tail = log_tail(&self.log).unwrap_or_default();
        format!(
            "{} ({}) ended with {status}. The end of {}:\n{tail}",
            self.name,
            self.address,
            self.log.display()
        )
    }
}

/// Even if `up` is killed outright, its children save and stop.
#[allow(unsafe_code)]
fn stop_with_parent(command: &mut Command) {
    // SAFETY: between fork and exec the closure makes one system call, and neither allocates nor
    // locks. The kernel watches the spawning thread, which is the main one.
    unsafe { command.pre_exec(|| Ok(set_parent_process_death_signal(Some(Signal::TERM))?)) };
}

/// Waits for one of the running processes to end, and says so. `None` if none is running.
pub async fn next_exit(processes: impl Iterator<Item = &mut Process>) -> Option<String> {
    let exit = async |process: &mut Process| {
        let status = process
            .child
            .wait()
            .await
            .map_or_else(|error| error.to_string(), |status| status.to_string());
        let Process { name, address, log, command_line, .. } = process;
        format!(
            "\n{name} ({address}) ended with {status}; its log is {}. To start it again:\n  {command_line}",
            log.display()
        )
    };
    let mut exits: Vec<_> = processes
        .filter(|process| process.is_running())
        .map(|process| Box::pin(exit(process)))
        .collect();
    if exits.is_empty() {
        return None;
    }
    poll_fn(|cx| {
        let mut polled = exits.iter_mut().map(|exit| exit.as_mut().poll(cx));
        polled.find(Poll::is_ready).unwrap_or(Poll::Pending).map(Some)
    })
    .await
}

/// Asks the processes to stop, and waits. None is killed: a node may be saving.
pub async fn stop_all(processes: impl Iterator<Item = &mut Process>) -> anyhow::Result<()> {
    const SLOW: Duration = Duration::from_secs(15);
    let running: Vec<&mut Process> = processes.filter(|process| process.is_running()).collect();
    for process in &running {
        process.signal(Signal::TERM);
        process.signal(Signal::CONT);
    }
    let mut outcome = Ok(());
    for process in running {
        if tokio::time::timeout(SLOW, process.child.wait()).await.is_err() {
            super::say(&format!(
                "Waiting for {} (pid {}); see {}.",
                process.name,
                process.pid(),
                process.log.display()
            ));
        }
        let status = process.child.wait().await?;
        // A process that was still starting has no handler yet, and nothing to save.
        if !status.success() && status.signal() != Some(Signal::TERM.as_raw()) {
            outcome = Err(anyhow::anyhow!(process.epitaph(status)));
        }
    }
    outcome
}

fn log_tail(path: &Path) -> std::io::Result<String> {
    let mut file = std::fs::File::open(path)?;
    file.seek(SeekFrom::Start(file.metadata()?.len().saturating_sub(LOG_TAIL_BYTES)))?;
    let mut bytes = Vec::new();
    file.read_to_end(&mut bytes)?;
    let text = String::from_utf8_lossy(&bytes);
    let lines: Vec<String> = text.lines().map(|line| format!("  {line}")).collect();
    Ok(lines[lines.len().saturating_sub(LOG_TAIL_LINES)..].join("\n"))
}

fn shell_quote(word: &str) -> String {
    let is_plain = word.chars().all(|c| c.is_ascii_alphanumeric() || "-_./:,".contains(c));
    if is_plain { word.into() } else { format!("'{}'", word.replace('\'', r"'\''")) }
}
