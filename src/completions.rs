//! `slotmesh completions`: the script that completes this program's words in a shell.

use std::io::{Write, stdout};

use clap::{Arg, Args, Command};
use clap_complete::Shell;
use slotmesh_config::{DashboardSettings, NodeSettings, ProxySettings, SentinelSettings};

#[derive(Args)]
pub struct Options {
    shell: Shell,
}

pub fn run(options: &Options, program: Command) -> anyhow::Result<()> {
    // The roles read their flags themselves, so clap has to be told of them.
    let roles = [
        ("node", NodeSettings::honoured_names()),
        ("proxy", ProxySettings::honoured_names()),
        ("dashboard", DashboardSettings::honoured_names()),
        ("sentinel", SentinelSettings::honoured_names()),
    ];
    let mut program = roles.into_iter().fold(program, |program, (role, names)| {
        let flags = names.into_iter().map(|name| Arg::new(name).long(name));
        program.mut_subcommand(role, |command| command.args(flags))
    });
    let mut script = Vec::new();
    clap_complete::generate(options.shell, &mut program, "slotmesh", &mut script);
    Ok(stdout().write_all(&script)?)
}
