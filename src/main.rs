//! The command line of slotmesh: a file per subcommand, and none of the work itself.

mod cluster;
mod completions;
mod dashboard;
mod logging;
mod memory;
mod node;
mod proxy;
mod role;
mod sentinel;
mod up;

use std::process::ExitCode;

use clap::{CommandFactory, Parser, Subcommand};
use slotmesh_config::{DashboardSettings, NodeSettings, ProxySettings, SentinelSettings};

#[global_allocator]
static ALLOCATOR: slotmesh_node::Allocator = slotmesh_node::Allocator;

/// A Redis cluster that plain Redis clients use as one server.
#[derive(Parser)]
#[command(name = "slotmesh", version, propagate_version = true)]
struct Cli {
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Run a whole cluster on this machine: nodes, a proxy and the dashboard
    Up(up::Options),
    /// Run a data node, standalone or as a member of a cluster
    Node(node::Options),
    /// Run a proxy, which plain Redis clients use as one server
    Proxy(proxy::Options),
    /// Run the web page and API that show a cluster
    Dashboard(dashboard::Options),
    /// Run a sentinel, which fails over masters that are not in cluster mode
    Sentinel(sentinel::Options),
    /// Look at, change or fill a running cluster
    Cluster(cluster::Options),
    /// Print the script that completes these words in a shell
    Completions(completions::Options),
}

fn main() -> ExitCode {
    let outcome = match Cli::parse().command {
        Command::Up(options) => block_on(up::run(options)).map(|()| ExitCode::SUCCESS),
        Command::Node(options) => options.invocation.run::<NodeSettings>(),
        Command::Proxy(options) => options.invocation.run::<ProxySettings>(),
        Command::Dashboard(options) => options.invocation.run::<DashboardSettings>(),
        Command::Sentinel(options) => options.invocation.run::<SentinelSettings>(),
        Command::Cluster(options) => block_on(async { Ok(cluster::run(options).await) }),
        Command::Completions(options) => {
            completions::run(&options, Cli::command()).map(|()| ExitCode::SUCCESS)
        }
    };
    outcome.unwrap_or_else(|error| {
        eprintln!("slotmesh: {}", describe(&error));
        ExitCode::FAILURE
    })
}

fn block_on<T>(work: impl Future<Output = anyhow::Result<T>>) -> anyhow::Result<T> {
    tokio::runtime::Builder::new_current_thread().enable_all().build()?.block_on(work)
}

/// The error and its causes, without those that an outer message already spells out.
fn describe(error: &anyhow::Error) -> String {
    error.chain().skip(1).fold(error.to_string(), |text, cause| {
        if text.contains(&cause.to_string()) { text } else { format!("{text}: {cause}") }
    })
}
