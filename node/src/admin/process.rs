//! The node as a process: what it is, how long it has run and what it has cost.

use std::path::PathBuf;
use std::time::Instant;

use slotmesh_commands::CommandResult;
use slotmesh_config::NodeSettings;
use slotmesh_host::fs;
use slotmesh_host::process::enter_directory;
use slotmesh_host::time;
use slotmesh_protocol::REDIS_VERSION;
use slotmesh_protocol::clock::unix_time;
use slotmesh_protocol::command::describe;
use slotmesh_protocol::monitoring::CpuTime;

use super::{Info, Part, Section};
use crate::dispatch::Call;
use crate::host;
use crate::node::Node;

pub(super) const PART: Part = Part { info, reconfigure, ..Part::NONE };

pub(super) struct Process {
    started: Instant,
    /// Tells this run from every other.
    run_id: String,
    pid_file: Option<PathBuf>,
}

impl Default for Process {
    fn default() -> Self {
        Process { started: time::now(), run_id: String::new(), pid_file: None }
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        if let Some(path) = &self.pid_file {
            let _ = fs::remove_file(path);
        }
    }
}

pub(super) fn start(node: &mut Node) {
    node.admin.process.run_id = (0..40).map(|_| node.rng.digit(16)).collect();
    if let Some(path) = &node.settings.pidfile {
        match fs::write(path, format!("{}\n", slotmesh_host::process::id())) {
            Ok(()) => node.admin.process.pid_file = Some(node.settings.dir.join(path)),
            Err(cause) => tracing::warn!(?path, %cause, "Cannot write the pidfile"),
        }
    }
}

pub(super) fn mode(node: &Node) -> &'static str {
    if node.settings.cluster_enabled { "cluster" } else { "standalone" }
}

/// `TIME`
pub(super) fn time(_: &mut Node, call: &mut Call) -> CommandResult {
    let now = unix_time();
    call.reply.array(2);
    call.reply.bulk_integer(now.as_secs() as i64);
    call.reply.bulk_integer(now.subsec_micros().into());
    Ok(())
}

/// `COMMAND` and its subcommands.
pub(super) fn command(_: &mut Node, call: &mut Call) -> CommandResult {
    describe(call.args.spec().id, call.args.argv(), call.reply);
    Ok(())
}

/// `MODULE LIST`. Modules cannot be loaded.
pub(super) fn modules(_: &mut Node, call: &mut Call) -> CommandResult {
    call.reply.array(0);
    Ok(())
}

/// `LOLWUT [VERSION version]`: a mesh, woven anew each time.
pub(super) fn lolwut(node: &mut Node, call: &mut Call) -> CommandResult {
    if call.args.len() >= 2 && call.args.accept("VERSION") {
        call.args.integer()?;
    }
    let mut row = || String::from_iter((0..48).map(|_| if node.rng.bool() { '/' } else { '\\' }));
    let picture = Vec::from_iter((0..8).map(|_| row())).join("\n");
    let version = env!("CARGO_PKG_VERSION");
    call.reply.verbatim(format!("{picture}\nslotmesh {version}. Redis ver. {REDIS_VERSION}\n"));
    Ok(())
}

fn reconfigure(node: &mut Node, name: &str) -> Result<(), String> {
    match name {
        "loglevel" => node.settings.loglevel.make_current(),
        "log-format" => node.settings.log_format.make_current(),
        "dir" => {
            let dir = enter_directory(&node.settings.dir);
            node.settings.dir = dir.map_err(|cause| cause.to_string())?;
        }
        _ => {}
    }
    Ok(())
}

fn info(node: &Node, section: Section, info: &mut Info) {
    match section {
        Section::Server => server_info(node, info),
        Section::Cpu => cpu_info(info),
        Section::Cluster => info.flag("cluster_enabled", node.settings.cluster_enabled),
        _ => {}
    }
}

fn server_info(node: &Node, info: &mut Info) {
    let (settings, process) = (&node.settings, &node.admin.process);
    let now = unix_time();
    let uptime = time::since(process.started).as_secs();
    info.field("redis_version", REDIS_VERSION);
    info.field("slotmesh_version", env!("CARGO_PKG_VERSION"));
    info.field("redis_git_sha1", "00000000");
    info.field("redis_git_dirty", 0);
    info.field("redis_build_id", 0);
    info.field("redis_mode", mode(node));
    info.field("os", host::system_name());
    info.field("arch_bits", usize::BITS);
    info.field("monotonic_clock", "POSIX clock_gettime");
    info.field("multiplexing_api", "epoll");
    info.field("atomicvar_api", "rust-std");
    // What Redis says when another compiler built it.
    info.field("gcc_version", "0.0.0");
    info.field("process_id", slotmesh_host::process::id());
    info.field("process_supervised", "no");
    info.field("run_id", &process.run_id);
    info.field("tcp_port", if settings.port == 0 { settings.tls_port } else { settings.port });
    info.field("server_time_usec", now.as_micros());
    info.field("uptime_in_seconds", uptime);
    info.field("uptime_in_days", uptime / 86_400);
    info.field("hz", settings.ticks_per_second());
    info.field("configured_hz", settings.ticks_per_second());
    info.field("lru_clock", now.as_secs() % (1 << 24));
    info.field("executable", slotmesh_host::process::executable().display());
    info.field("config_file", settings.file.clone().unwrap_or_default().display());
    info.field("io_threads_active", 0);
    if let Some(left) = node.shutdown.time_left(node.clock.now()) {
        info.field("shutdown_in_milliseconds", left.as_millis());
    }
    listeners_info(settings, info);
    if let Some(address) = node.admin.metrics_address {
        info.field("metrics_listen", address);
    }
}

/// Each kind of listener has the number that it has in Redis.
fn listeners_info(settings: &NodeSettings, info: &mut Info) {
    let binds = String::from_iter(settings.bind.iter().map(|bind| format!(",bind={}", bind.ip)));
    let on_port = |name, port: u16| (port != 0).then(|| format!("name={name}{binds},port={port}"));
    let unix =
        settings.unixsocket.as_ref().map(|path| format!("name=unix,bind={}", path.display()));
    let listeners = [on_port("tcp", settings.port), unix, on_port("tls", settings.tls_port)];
    for (number, listener) in listeners.into_iter().enumerate() {
        listener.into_iter().for_each(|it| info.field(format_args!("listener{number}"), it));
    }
}

fn cpu_info(info: &mut Info) {
    let (process, thread) = (CpuTime::of("self"), CpuTime::of("thread-self"));
    for (suffix, time) in
        [("", process), ("_children", CpuTime::default()), ("_main_thread", thread)]
    {
        info.field(format_args!("used_cpu_sys{suffix}"), format_args!("{:.6}", time.system));
        info.field(format_args!("used_cpu_user{suffix}"), format_args!("{:.6}", time.user));
    }
}
