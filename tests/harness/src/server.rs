//! A server of any role with its own ports and directory, which can be stopped and restarted.

use std::fs::{self, DirEntry};
use std::io;
use std::net::{SocketAddr, TcpStream};
use std::path::{Path, PathBuf};
use std::process::{Command, ExitStatus};
use std::time::Duration;

use rustix::process::Signal;
use slotmesh_protocol::client::BlockingConnection;
use slotmesh_protocol::resp::Value;
use slotmesh_protocol::tls::Tls;
use tempfile::TempDir;

use crate::{Client, Identity, PATIENCE, Port, Process, binary, http_get, wait_for, wait_until};

/// One server. Its working directory is [`Self::dir`].
pub struct Server {
    /// Every run so far, the current one last.
    runs: Vec<Process>,
    role: &'static str,
    /// The arguments of the next start: a settings file, flags, or both. The ports are added.
    pub args: Vec<String>,
    /// Variables to add to the environment of the next start.
    pub env: Vec<(&'static str, PathBuf)>,
    port: Port,
    metrics_port: Port,
    dir: TempDir,
    /// How to connect, if its port is TLS.
    tls: Option<Tls>,
}

impl Server {
    /// Starts a node with Redis's defaults and these flags, and waits until it has loaded its data.
    #[track_caller]
    pub fn node(args: &[&str]) -> Self {
        Self::stopped_node(args).started()
    }

    /// A node that is yet to be started, so that files can be put in its directory first.
    pub fn stopped_node(args: &[&str]) -> Self {
        Self::new("node", args)
    }

    /// Starts a proxy, with two threads unless `args` says otherwise.
    #[track_caller]
    pub fn proxy(seeds: &[SocketAddr], args: &[&str]) -> Self {
        Self::new("proxy", &[&["--seeds", &join(seeds), "--threads", "2"], args].concat()).started()
    }

    /// A proxy that is yet to be started, with just these arguments.
    pub fn stopped_proxy(args: &[&str]) -> Self {
        Self::new("proxy", args)
    }

    #[track_caller]
    pub fn dashboard(seeds: &[SocketAddr], args: &[&str]) -> Self {
        Self::new("dashboard", &[&["--seeds", &join(seeds)], args].concat()).started()
    }

    /// A sentinel that is yet to be started, with this text in `file` in its directory.
    pub fn stopped_sentinel(file: &str, text: &str) -> Self {
        let sentinel = Self::new("sentinel", &[file]);
        fs::write(sentinel.dir().join(file), text).unwrap();
        sentinel
    }

    /// Starts a proxy that takes the master called `name` from sentinels.
    #[track_caller]
    pub fn proxy_of_sentinels(sentinels: &[SocketAddr], name: &str, args: &[&str]) -> Self {
        Self::proxy(
            &[],
            &[&["--sentinels", &join(sentinels), "--master-name", name], args].concat(),
        )
    }

    /// Makes a stopped server take only TLS on its port, with these files.
    pub fn secured(mut self, identity: &Identity) -> Self {
        self.args.extend(identity.flags());
        self.tls = Some(identity.client());
        self
    }

    /// A server of any role that is yet to be started.
    pub fn new(role: &'static str, args: &[&str]) -> Self {
        let args = args.iter().map(|arg| (*arg).into()).collect();
        let (port, metrics_port) = (Port::reserve(), Port::reserve());
        Self {
            runs: Vec::new(),
            role,
            args,
            env: Vec::new(),
            port,
            metrics_port,
            dir: TempDir::new().unwrap(),
            tls: None,
        }
    }

    #[track_caller]
    pub fn started(mut self) -> Self {
        self.start();
        self
    }

    /// Starts the server, for the first time or again, and waits until it answers.
    #[track_caller]
    pub fn start(&mut self) {
        self.launch();
        self.wait_ready();
    }

    /// Starts a server that must refuse to, and returns what it printed.
    #[track_caller]
    pub fn start_expecting_failure(&mut self) -> String {
        self.launch();
        assert_eq!(self.wait().code(), Some(1), "expected start-up to be refused");
        self.process().output()
    }

    /// Starts the process without waiting for it.
    pub fn launch(&mut self) {
        assert!(!self.is_running(), "already running");
        let mut command = Command::new(binary());
        command.arg(self.role).args(&self.args).envs(self.env.clone()).current_dir(self.dir());
        let (port, address) = (&*self.port.to_string(), &*self.address().to_string());
        match (self.role, self.tls.is_some()) {
            ("node" | "sentinel", false) => command.args(["--port", port]),
            ("node" | "sentinel", true) => command.args(["--port", "0", "--tls-port", port]),
            ("proxy", true) => command.args(["--listen", "", "--tls-listen", address]),
            (_, true) => command.args(["--listen", address, "--https", "yes"]),
            (_, false) => command.args(["--listen", address]),
        };
        if self.role != "dashboard" {
            command.args(["--metrics-listen", &self.metrics_address().to_string()]);
        }
        self.runs.push(Process::spawn(command));
    }

    #[track_caller]
    pub fn wait_ready(&mut self) {
        wait_until("the server to start", || {
            assert!(self.is_running(), "the {} ended while starting", self.role);
            if self.role == "dashboard" {
                return TcpStream::connect(self.address()).is_ok();
            }
            let reply = self.connect(PATIENCE).and_then(|mut link| link.call(&["PING"]));
            reply.is_ok_and(
                |reply| !matches!(reply, Value::Error(error) if error.starts_with("LOADING")),
            )
        });
    }

    pub fn port(&self) -> u16 {
        self.port.get()
    }

    pub fn address(&self) -> SocketAddr {
        self.port.address()
    }

    /// Where `/metrics`, `/healthz` and `/readyz` are.
    pub fn metrics_address(&self) -> SocketAddr {
        if self.role == "dashboard" { self.address() } else { self.metrics_port.address() }
    }

    pub fn dir(&self) -> &Path {
        self.dir.path()
    }

    #[track_caller]
    pub fn client(&self) -> Client {
        Client { connection: self.connect(PATIENCE).expect("cannot connect") }
    }

    pub(crate) fn connect(&self, timeout: Duration) -> io::Result<BlockingConnection> {
        let host = self.address().ip().to_string();
        BlockingConnection::open((&host, self.port()), self.tls.as_ref(), timeout)
    }

    /// The sum of a metric's samples that begin with `prefix`: a name, perhaps with `{labels`.
    #[track_caller]
    pub fn metric(&self, prefix: &str) -> f64 {
        wait_for("the metrics port", || TcpStream::connect(self.metrics_address()).ok());
        let text = http_get(self.metrics_address(), "/metrics").body;
        let is_wanted = |line: &&str| {
            line.strip_prefix(prefix)
                .is_some_and(|rest| prefix.contains('{') || rest.starts_with([' ', '{']))
        };
        text.lines()
            .filter(is_wanted)
            .map(|line| line.rsplit(' ').next().unwrap().parse::<f64>().unwrap())
            .sum()
    }

    /// The output of every run so far.
    pub fn log(&self) -> String {
        self.runs.iter().map(Process::output).collect()
    }

    /// The latest run.
    pub fn process(&mut self) -> &mut Process {
        self.runs.last_mut().expect("never started")
    }

    pub fn is_running(&mut self) -> bool {
        self.runs.last_mut().is_some_and(Process::is_running)
    }

    /// Waits for the process to end by itself, as after `SHUTDOWN`.
    #[track_caller]
    pub fn wait(&mut self) -> ExitStatus {
        self.process().wait()
    }

    /// SIGKILL, and waits for the end.
    pub fn kill(&mut self) {
        self.process().signal(Signal::KILL);
        self.wait();
    }

    /// SIGTERM, and waits for a clean exit.
    #[track_caller]
    pub fn stop(&mut self) {
        self.process().signal(Signal::TERM);
        let status = self.wait();
        assert!(status.success(), "SIGTERM ended the {} with {status}", self.role);
    }

    /// A clean stop, then a start.
    #[track_caller]
    pub fn restart(&mut self) {
        self.stop();
        self.start();
    }

    /// SIGSTOP, and waits until it has taken hold.
    pub fn freeze(&mut self) {
        self.process().signal(Signal::STOP);
        let threads = format!("/proc/{}/task", self.process().pid());
        let runs = |thread: DirEntry| {
            fs::read_to_string(thread.path().join("stat")).is_ok_and(|stat| !stat.contains(") T "))
        };
        wait_until("the process to freeze", || {
            !fs::read_dir(&threads).unwrap().flatten().any(runs)
        });
    }

    pub fn thaw(&mut self) {
        self.process().signal(Signal::CONT);
    }
}

fn join(addresses: &[SocketAddr]) -> String {
    addresses.iter().map(SocketAddr::to_string).collect::<Vec<_>>().join(",")
}
