//! The arguments of `slotmesh cluster`, and the request that they stand for.

use clap::{ArgGroup, Args, Subcommand, ValueEnum};
use slotmesh_operations::{Error, Measure, Request, Urgency};
use slotmesh_protocol::topology::Address;

const NOTES: &str = "\
A NODE is an ID, the start of one, or HOST:PORT. The nodes' password is read from SLOTMESH_PASSWORD
or the file that SLOTMESH_PASSWORD_FILE names, and the user, if not the default one, from SLOTMESH_USER.
A command that was interrupted can be run again to finish.

Exit codes: 0 done, 1 failed part-way, 2 bad usage, 3 refused, 4 problems found, 5 declined, 130 cancelled.";

const STAGES: [&str; 7] =
    ["connecting", "copying", "following", "paused", "switching", "cleaning", "none"];

#[derive(Args)]
#[command(after_help = NOTES)]
pub struct Options {
    #[command(subcommand)]
    pub(super) command: Command,
    /// Print the result as one JSON object, and progress as JSON lines on standard error
    #[arg(long, global = true)]
    pub(super) json: bool,
    #[command(flatten)]
    pub(super) tls: Box<super::tls::Nodes>,
}

#[derive(Subcommand)]
pub(super) enum Command {
    /// List the nodes with their roles, slots, keys and memory
    Status {
        #[command(flatten)]
        seed: Seed,
    },
    /// Look for unserved slots, refused writes, lost nodes and the like; exit with 4 if there are any
    Check {
        #[command(flatten)]
        seed: Seed,
    },
    #[command(flatten)]
    Change(Change),
    /// Bring in the data of a running standalone Redis or Valkey, or of an RDB file
    Import(super::import::Options),
}

#[derive(Subcommand)]
pub(super) enum Change {
    /// Form a cluster out of empty, running nodes
    Create {
        /// The nodes, as HOST:PORT
        #[arg(required = true, value_name = "ADDR", value_parser = parse_address)]
        nodes: Vec<Address>,
        /// Replicas for each master
        #[arg(long, default_value_t = 0)]
        replicas: usize,
        #[command(flatten)]
        consent: Consent,
    },
    /// Finish half-moved slots, give unserved ones an owner, and have strangers meet
    Fix {
        #[command(flatten)]
        target: Target,
        /// Give up the keys of masters that are gone and have no replica
        #[arg(long)]
        abandon_failed: bool,
    },
    /// Add an empty node, as a master without slots or as a replica
    AddNode {
        #[command(flatten)]
        target: Target,
        /// The new node, as HOST:PORT
        #[arg(value_name = "NEW_ADDR", value_parser = parse_address)]
        node: Address,
        /// Replicate the master that has the fewest replicas
        #[arg(long, conflicts_with = "replica_of")]
        replica: bool,
        /// Replicate this master
        #[arg(long, value_name = "NODE")]
        replica_of: Option<String>,
    },
    /// Move a node's slots and replicas to the other masters, and remove it
    DelNode {
        #[command(flatten)]
        target: Target,
        /// The node to remove: an ID, the start of one, or HOST:PORT
        node: String,
        #[command(flatten)]
        pace: Pace,
    },
    /// Move slots to a master, from whoever owns them
    Move {
        #[command(flatten)]
        target: Target,
        /// Slots and ranges, such as 0-2729,5000
        #[arg(long)]
        slots: String,
        /// Their new owner: an ID, the start of one, or HOST:PORT
        #[arg(long, value_name = "NODE")]
        to: String,
        #[command(flatten)]
        pace: Pace,
    },
    /// Even out the masters, new ones too, moving as little as it can
    Rebalance {
        #[command(flatten)]
        target: Target,
        /// What to even out
        #[arg(long, value_enum, default_value_t = By::Slots)]
        by: By,
        /// A master's share, where the others have 1; 0 drains it
        #[arg(long, value_name = "NODE=WEIGHT", value_parser = parse_weight)]
        weight: Vec<(String, f64)>,
        /// Do nothing if every master is this close to its share [default: 0 by slots, else 5]
        #[arg(long, value_name = "PERCENT")]
        threshold: Option<f64>,
        #[command(flatten)]
        pace: Pace,
    },
    /// Promote a replica in place of its master
    #[command(group(ArgGroup::new("who").required(true)))]
    Failover {
        #[command(flatten)]
        target: Target,
        /// The master to step down, for its most complete replica
        #[arg(long, value_name = "NODE", group = "who")]
        from: Option<String>,
        /// The replica to promote
        #[arg(long, value_name = "NODE", group = "who")]
        to: Option<String>,
        /// Do without the master; its last writes may be lost
        #[arg(long, conflicts_with = "takeover")]
        force: bool,
        /// Do without an election too, when most masters are gone
        #[arg(long)]
        takeover: bool,
    },
}

#[derive(Clone, Copy, ValueEnum)]
pub(super) enum By {
    Slots,
    Memory,
    Traffic,
}

#[derive(Args)]
pub(super) struct Seed {
    /// Any node of the cluster, as HOST:PORT; or several, with commas between
    #[arg(value_name = "ADDR", value_parser = parse_addresses)]
    pub(super) addresses: ::std::vec::Vec<Address>,
}

#[derive(Args)]
pub(super) struct Target {
    #[command(flatten)]
    pub(super) seed: Seed,
    #[command(flatten)]
    pub(super) consent: Consent,
}

#[derive(Args)]
pub(super) struct Consent {
    /// Do not ask before changing anything
    #[arg(long)]
    pub(super) yes: bool,
    /// Show the plan and change nothing
    #[arg(long)]
    pub(super) dry_run: bool,
}

#[derive(Args, Clone, Default)]
pub(super) struct Pace {
    /// Move no more than this in a second, such as 50mb
    #[arg(long, value_name = "BYTES", value_parser = parse_rate)]
    pub(super) rate: Option<u64>,
    /// Have each move wait at a stage, to rehearse a fault
    #[arg(long, value_name = "STAGE", hide_short_help = true, value_parser = STAGES, ignore_case = true)]
    pub(super) hold: Option<String>,
}

/// A request, with what the command line says about running it.
pub(super) struct Order<'a> {
    pub(super) request: Request,
    pub(super) seeds: &'a [Address],
    pub(super) consent: &'a Consent,
    pub(super) pace: Pace,
}

impl Target {
    fn order(&self, request: Request, pace: Option<&Pace>) -> Order<'_> {
        let pace = pace.cloned().unwrap_or_default();
        Order { request, seeds: &self.seed.addresses, consent: &self.consent, pace }
    }
}

impl Change {
    pub(super) fn order(&self) -> Result<Order<'_>, Error> {
        Ok(match self {
            Change::Create { nodes, replicas, consent } => {
                let nodes = nodes.iter().map(Address::to_string).collect();
                let request = Request::Create { nodes, replicas: *replicas };
                Order { request, seeds: &[], consent, pace: Pace::default() }
            }
            &Change::Fix { ref target, abandon_failed } => {
                target.order(Request::Fix { abandon_failed }, None)
            }
            Change::AddNode { target, node, replica, replica_of } => {
                let (addr, replica_of) = (node.to_string(), replica_of.clone());
                target.order(Request::AddNode { addr, replica: *replica, replica_of }, None)
            }
            Change::DelNode { target, node, pace } => {
                target.order(Request::DelNode { node: node.clone() }, Some(pace))
            }
            Change::Move { target, slots, to, pace } => {
                let slots = slots.parse().map_err(Error::Refused)?;
                target.order(Request::Move { slots, to: to.clone() }, Some(pace))
            }
            Change::Rebalance { target, by, weight, threshold, pace } => {
                let by = match by {
                    By::Slots => Measure::Slots,
                    By::Memory => Measure::Memory,
                    By::Traffic => Measure::Traffic,
                };
                let weights = weight.iter().cloned().collect();
                let request = Request::Rebalance { by, weights, threshold_percent: *threshold };
                target.order(request, Some(pace))
            }
            Change::Failover { target, from, to, force, takeover } => {
                let urgency = match (force, takeover) {
                    (_, true) => Urgency::Takeover,
                    (true, _) => Urgency::Force,
                    _ => Urgency::Orderly,
                };
                target
                    .order(Request::Failover { from: from.clone(), to: to.clone(), urgency }, None)
            }
        })
    }
}

pub(super) fn parse_address(text: &str) -> Result<Address, &'static str> {
    Address::parse(text).filter(|address| !address.host.is_empty()).ok_or("expected HOST:PORT")
}

fn parse_addresses(text: &str) -> Result<Vec<Address>, &'static str> {
    text.split(',').map(parse_address).collect()
}

fn parse_weight(text: &str) -> Result<(String, f64), &'static str> {
    let parsed = text.split_once('=').and_then(|(node, it)| Some((node.into(), it.parse().ok()?)));
    parsed.ok_or("expected NODE=WEIGHT")
}

fn parse_rate(text: &str) -> Result<u64, &'static str> {
    slotmesh_config::parse_size(text)
        .filter(|&rate| rate > 0)
        .ok_or("expected a size, such as 50mb")
}
