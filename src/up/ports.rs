//! The ports of `up`, checked before anything starts so that a clash names the flag to change.

use std::io::ErrorKind;
use std::net::{Ipv4Addr, TcpListener};

use anyhow::bail;
use slotmesh_config::BUS_PORT_OFFSET;
use slotmesh_protocol::topology::Address;

use super::Options;

pub struct NodePorts {
    pub client: u16,
    /// Chosen by the system.
    pub metrics: u16,
}

pub struct Ports {
    pub proxy: u16,
    pub metrics: u16,
    pub dashboard: u16,
    pub nodes: Vec<NodePorts>,
}

pub fn loopback(port: u16) -> Address {
    Address { host: Ipv4Addr::LOCALHOST.to_string(), port }
}

impl Ports {
    pub fn check(options: &Options, node_count: u16) -> anyhow::Result<Self> {
        let highest_base = u16::MAX - BUS_PORT_OFFSET - (node_count - 1);
        if options.base_port > highest_base {
            bail!(
                "--base-port must be at most {highest_base}, to leave room for {node_count} nodes and their bus ports"
            );
        }
        let mut held = Held::default();
        let proxy = held.take(options.port, "the proxy", "--port")?;
        let metrics = held.take(options.metrics_port, "the proxy's metrics", "--metrics-port")?;
        let dashboard = held.take(options.dashboard_port, "the dashboard", "--dashboard-port")?;
        let clients = options.base_port..options.base_port + node_count;
        for port in clients.clone() {
            held.take(port, "a node", "--base-port")?;
            held.take(
                port + BUS_PORT_OFFSET,
                &format!("the bus of the node on {port}"),
                "--base-port",
            )?;
        }
        let node = |client| Ok(NodePorts { client, metrics: held.take_any()? });
        Ok(Self {
            proxy,
            metrics,
            dashboard,
            nodes: clients.map(node).collect::<anyhow::Result<_>>()?,
        })
    }
}

/// The ports checked so far, each with what it is for.
#[derive(Default)]
struct Held {
    named: Vec<(u16, String)>,
    chosen: Vec<TcpListener>,
}

impl Held {
    fn take(&mut self, port: u16, purpose: &str, flag: &str) -> anyhow::Result<u16> {
        if let Some((_, other)) = self.named.iter().find(|(taken, _)| *taken == port) {
            bail!("port {port} is wanted for both {other} and {purpose} ({flag})");
        }
        match TcpListener::bind((Ipv4Addr::LOCALHOST, port)) {
            Ok(_) => self.named.push((port, format!("{purpose} ({flag})"))),
            Err(error) if error.kind() == ErrorKind::AddrInUse => {
                bail!("port {port}, for {purpose}, is already in use; choose another with {flag}")
            }
            Err(error) => bail!(
                "cannot listen on port {port}, for {purpose}: {error}; choose another with {flag}"
            ),
        }
        Ok(port)
    }

    fn take_any(&mut self) -> anyhow::Result<u16> {
        loop {
            let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, 0))?;
            let port = listener.local_addr()?.port();
            self.chosen.push(listener);
            if self.named.iter().all(|(taken, _)| *taken != port) {
                return Ok(port);
            }
        }
    }
}
