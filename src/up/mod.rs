//! `slotmesh up`: a whole cluster on this machine, each part in a process of its own.

mod data;
mod ports;
mod process;

use std::io::{self, Write};
use std::path::PathBuf;
use std::time::Duration;

use anyhow::bail;
use clap::{Args, value_parser};
use slotmesh_operations::member::{Access, Member};
use slotmesh_operations::{CreatePlan, await_caught_up, await_settled, connect_all, introduce};
use slotmesh_protocol::topology::Address;
use tokio::signal::unix::{Signal, SignalKind, signal};

use self::data::DataDir;
use self::ports::{Ports, loopback};
use self::process::Process;

/// How long a cluster that existed before gets to find itself, before clients are let in anyway.
const REJOIN_PATIENCE: Duration = Duration::from_secs(60);
/// How long a node gets at shutdown to answer, or a replica to catch up.
const STOP_PATIENCE: Duration = Duration::from_secs(5);

#[derive(Args)]
pub struct Options {
    /// Masters, which share the slots [default: 3, or what --dir holds]
    #[arg(long, value_parser = value_parser!(u16).range(data::SHARDS))]
    shards: Option<u16>,
    /// Replicas for each master [default: 1, or what --dir holds]
    #[arg(long, value_parser = value_parser!(u16).range(data::REPLICAS))]
    replicas: Option<u16>,
    /// The proxy's port, which clients connect to
    #[arg(long, default_value_t = 6379, value_parser = value_parser!(u16).range(1..))]
    port: u16,
    /// The dashboard's port
    #[arg(long, default_value_t = 8080, value_parser = value_parser!(u16).range(1..))]
    dashboard_port: u16,
    /// The port of the proxy's metrics
    #[arg(long, default_value_t = 9121, value_parser = value_parser!(u16).range(1..))]
    metrics_port: u16,
    /// The first node's port; the others follow. Each also uses its port plus 10000
    #[arg(long, default_value_t = 7000, value_parser = value_parser!(u16).range(1..))]
    base_port: u16,
    /// Where data and logs are kept
    #[arg(long, default_value = "slotmesh-data")]
    dir: PathBuf,
    /// The format of those logs
    #[arg(long, default_value = "text", value_parser = ["text", "json"], ignore_case = true)]
    log_format: String,
}

pub async fn run(options: Options) -> anyhow::Result<()> {
    let mut interrupt = Interrupt::listen()?;
    let mut data = DataDir::open(&options.dir, options.shards, options.replicas)?;
    let ports = Ports::check(&options, data.node_count())?;
    let mut cluster = LocalCluster { log_format: options.log_format.clone(), ..Default::default() };
    let outcome = tokio::select! {
        outcome = cluster.run(&mut data, &ports) => outcome,
        () = interrupt.next() => Ok(()),
    };
    say("Stopping...");
    let stopped = tokio::select! {
        stopped = cluster.stop() => stopped,
        () = interrupt.insist() => bail!("not waiting; the nodes save and stop by themselves"),
    };
    outcome.and(stopped)?;
    say(&format!("Stopped. The data is in {}.", options.dir.display()));
    Ok(())
}

/// Prints a line. A closed terminal or pipe must not keep the nodes from being stopped in order.
fn say(line: &str) {
    let _ = writeln!(io::stdout(), "{line}");
}

/// The signals that end `up`.
struct Interrupt {
    ctrl_c: Signal,
    terminate: Signal,
}

impl Interrupt {
    fn listen() -> io::Result<Self> {
        Ok(Self {
            ctrl_c: signal(SignalKind::interrupt())?,
            terminate: signal(SignalKind::terminate())?,
        })
    }

    async fn next(&mut self) {
        tokio::select! {
            _ = self.ctrl_c.recv() => {}
            _ = self.terminate.recv() => {}
        }
    }

    /// One more signal may be an echo of the first, sent to the process and to its group.
    async fn insist(&mut self) {
        self.next().await;
        say("Still stopping; interrupt once more to leave at once.");
        self.next().await;
    }
}

#[derive(Default)]
struct LocalCluster {
    nodes: Vec<Process>,
    /// The proxy and the dashboard.
    fronts: Vec<Process>,
    log_format: String,
}

impl LocalCluster {
    /// Starts everything, then reports each process that ends. A node is not started again,
    /// because the cluster heals without it and that is worth seeing.
    async fn run(&mut self, data: &mut DataDir, ports: &Ports) -> anyhow::Result<()> {
        self.start_nodes(data, ports).await?;
        self.form(data).await?;
        self.start_fronts(data, ports).await?;
        say(&format!(
            "\nslotmesh is up.\n\n  \
             Clients    redis-cli -p {}   (redis://{})\n  \
             Dashboard  http://{}\n  \
             Metrics    http://{}/metrics\n",
            ports.proxy,
            loopback(ports.proxy),
            loopback(ports.dashboard),
            loopback(ports.metrics),
        ));
        for (node, port) in self.nodes.iter().zip(&ports.nodes) {
            say(&format!(
                "  {:<10} {}   pid {}   metrics on {}",
                node.name,
                node.address,
                node.pid(),
                port.metrics
            ));
        }
        say(&format!("\nData and logs are in {}. Ctrl-C stops everything.", data.path().display()));
        while let Some(news) =
            process::next_exit(self.nodes.iter_mut().chain(&mut self.fronts)).await
        {
            say(&news);
        }
        bail!("every process has ended")
    }

    async fn start_nodes(&mut self, data: &DataDir, ports: &Ports) -> anyhow::Result<()> {
        say(&format!("Starting {} nodes...", ports.nodes.len()));
        for (index, port) in ports.nodes.iter().enumerate() {
            let (name, dir) = data.prepare_node(index)?;
            let flags = [
                ("--port", port.client.to_string()),
                ("--bind", "127.0.0.1".into()),
                ("--cluster-enabled", "yes".into()),
                ("--metrics-listen", loopback(port.metrics).to_string()),
                ("--log-format", self.log_format.clone()),
                ("--dir", dir.display().to_string()),
            ];
            self.nodes.push(Process::start(
                "node",
                &name,
                loopback(port.client),
                &flags,
                data.path(),
            )?);
        }
        for node in &mut self.nodes {
            node.await_ready(answers_ping).await?;
        }
        Ok(())
    }

    async fn form(&self, data: &mut DataDir) -> anyhow::Result<()> {
        let addresses: Vec<Address> = self.nodes.iter().map(|node| node.address.clone()).collect();
        if !data.is_formed() {
            say("Forming the cluster...");
            CreatePlan::new(&addresses, data.replicas())?.run(&Access::default()).await?;
            return data.mark_formed();
        }
        say("Waiting for the nodes to find each other...");
        let mut members = Vec::new();
        for mut member in connect_all(&addresses, &Access::default()).await? {
            // A node that `cluster del-node` has removed stays out.
            let (view, myself) = member.topology().await?;
            if view.nodes.len() > 1 || !myself.slots.is_empty() {
                members.push(member);
            }
        }
        introduce(&mut members).await?;
        if let Err(error) = await_settled(&mut members, REJOIN_PATIENCE).await {
            say(&format!("Warning: {error}. The dashboard will say more."));
        }
        Ok(())
    }

    async fn start_fronts(&mut self, data: &DataDir, ports: &Ports) -> anyhow::Result<()> {
        let seeds =
            self.nodes.iter().map(|node| node.address.to_string()).collect::<Vec<_>>().join(",");
        let flags = |port| {
            vec![
                ("--listen", loopback(port).to_string()),
                ("--seeds", seeds.clone()),
                ("--log-format", self.log_format.clone()),
            ]
        };
        let proxy_flags =
            [flags(ports.proxy), vec![("--metrics-listen", loopback(ports.metrics).to_string())]]
                .concat();
        let mut proxy =
            Process::start("proxy", "proxy", loopback(ports.proxy), &proxy_flags, data.path())?;
        proxy.await_ready(answers_ping).await?;
        self.fronts.push(proxy);
        let address = loopback(ports.dashboard);
        let mut dashboard = Process::start(
            "dashboard",
            "dashboard",
            address,
            &flags(ports.dashboard),
            data.path(),
        )?;
        dashboard.await_ready(accepts_connections).await?;
        self.fronts.push(dashboard);
        Ok(())
    }

    /// Stops the writes, then the replicas once they have them all, then the masters. In that
    /// order nothing fails over, and the next start finds each shard as it was.
    async fn stop(&mut self) -> anyhow::Result<()> {
        let fronts = process::stop_all(self.fronts.iter_mut()).await;
        let replicas = self.quiesce().await;
        let (first, last): (Vec<_>, Vec<_>) =
            self.nodes.iter_mut().partition(|node| replicas.contains(&node.address));
        let first = process::stop_all(first.into_iter()).await;
        process::stop_all(last.into_iter()).await.and(first).and(fronts)
    }

    /// Lets the replicas catch up, and returns their addresses.
    async fn quiesce(&self) -> Vec<Address> {
        let access = Access { timeout: STOP_PATIENCE, ..Access::default() };
        let (mut members, mut replicas) = (Vec::new(), Vec::new());
        for node in self.nodes.iter().filter(|node| node.is_running()) {
            if let Ok(mut member) = Member::connect(&node.address, &access).await
                && let Ok((_, myself)) = member.topology().await
            {
                replicas.extend((!myself.is_master()).then(|| node.address.clone()));
                members.push(member);
            }
        }
        if let Err(error) = await_caught_up(&mut members, STOP_PATIENCE).await {
            say(&format!("Warning: {error}."));
        }
        replicas
    }
}

async fn answers_ping(address: &Address) -> bool {
    let Ok(mut member) = Member::connect(address, &Access::default()).await else { return false };
    member.run(&["PING"]).await.is_ok()
}

async fn accepts_connections(address: &Address) -> bool {
    tokio::net::TcpStream::connect((address.host.as_str(), address.port)).await.is_ok()
}
