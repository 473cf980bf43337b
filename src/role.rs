//! How every role starts: its command line, `--check`, its log, and its last words.

use std::path::{Path, PathBuf};
use std::process::ExitCode;

use anyhow::Context;
use clap::Args;
use rustix::fs::Access;
use slotmesh_config::{LogFormat, LogLevel};
use slotmesh_protocol::tls;
use tokio::signal::unix::{SignalKind, signal};

use crate::logging::{self, Log};

/// A role, by its settings.
pub trait Role: Sized {
    const NAME: &str;

    fn load(args: &[String]) -> Result<Self, slotmesh_config::Error>;

    fn log(&self) -> Log;

    /// The directives that were given and have no effect.
    fn without_effect(&self) -> &[&str] {
        &[]
    }

    fn tls(&self) -> tls::Options;

    fn tls_peers(&self) -> tls::Peers {
        tls::Peers::Others
    }

    /// Finds what would stop [`Role::serve`], as far as that takes no port and changes no file.
    fn check(&self) -> anyhow::Result<()>;

    /// `args` are those that the settings were loaded from.
    fn serve(self, args: &[String]) -> anyhow::Result<()>;
}

#[derive(Args)]
pub struct Invocation {
    /// Check the settings and the files that they name, and exit with 0 or 1
    #[arg(long)]
    check: bool,
    /// A settings file, then settings as flags, which win over it
    #[arg(trailing_var_arg = true, allow_hyphen_values = true)]
    settings: Vec<String>,
}

impl Invocation {
    pub fn run<R: Role>(mut self) -> anyhow::Result<ExitCode> {
        self.check |= slotmesh_config::take_switch(&mut self.settings, "--check");
        let role = R::load(&self.settings)?;
        if self.check { check(&role) } else { serve(role, &self.settings) }
    }
}

fn check<R: Role>(role: &R) -> anyhow::Result<ExitCode> {
    if let Some(warning) = warning(role) {
        eprintln!("slotmesh: warning: {warning}");
    }
    if let Some(path) = role.log().file {
        check_appendable(&path)
            .with_context(|| format!("cannot open the logfile {}", path.display()))?;
    }
    // Before the role's own check, which may change the working directory.
    check_handshakes(&role.tls(), role.tls_peers())?;
    role.check()?;
    println!("The {}'s settings are valid.", R::NAME);
    Ok(ExitCode::SUCCESS)
}

fn check_handshakes(options: &tls::Options, peers: tls::Peers) -> anyhow::Result<()> {
    let mut certain = Vec::new();
    for tls::Finding { problem, is_certain } in options.review(peers)? {
        match is_certain {
            true => certain.push(problem.to_string()),
            false => eprintln!("slotmesh: warning: TLS handshakes may fail: {problem}"),
        }
    }
    anyhow::ensure!(certain.is_empty(), "TLS handshakes will fail: {}", certain.join("; "));
    Ok(())
}

fn check_appendable(path: &Path) -> std::io::Result<()> {
    let created_in = std::path::absolute(path)?.parent().map(PathBuf::from).unwrap_or_default();
    if path.is_dir() {
        return Err(std::io::ErrorKind::IsADirectory.into());
    }
    Ok(rustix::fs::access(if path.exists() { path } else { &created_in }, Access::WRITE_OK)?)
}

fn serve<R: Role>(role: R, args: &[String]) -> anyhow::Result<ExitCode> {
    survive_hangups()?;
    crate::memory::keep_returning()?;
    let log = role.log();
    let logs_to_file = log.file.is_some();
    logging::start(R::NAME, log)?;
    if let Some(warning) = warning(&role) {
        tracing::warn!("{warning}");
    }
    let Err(error) = role.serve(args) else { return Ok(ExitCode::SUCCESS) };
    let is_json = LogFormat::current() == LogFormat::Json && LogLevel::Warning.is_logged();
    if logs_to_file || is_json {
        tracing::error!("{}", crate::describe(&error));
    }
    // Collectors merge standard error into the log, where a line of text would not parse.
    if is_json && !logs_to_file { Ok(ExitCode::FAILURE) } else { Err(error) }
}

/// SIGHUP would end a role that has no use for it. A handler stays when its listener is dropped.
fn survive_hangups() -> std::io::Result<()> {
    let runtime = tokio::runtime::Builder::new_current_thread().enable_io().build()?;
    runtime.block_on(async { signal(SignalKind::hangup()).map(drop) })
}

/// For [`Role::without_effect`].
pub fn unused_certificate(tls: &tls::Options) -> &'static [&'static str] {
    if tls.cert_file.is_some() && !tls.is_on() { &["tls-cert-file"] } else { &[] }
}

fn warning(role: &impl Role) -> Option<String> {
    let names = role.without_effect().join(", ");
    (!names.is_empty()).then(|| format!("these directives have no effect here: {names}"))
}
