//! Makes one routing table of the nodes' views, which may disagree and may be stale.
//!
//! The rules are the cluster's own: the higher config epoch wins, and at equal epochs a node knows
//! best about itself.

use std::collections::BTreeMap;
use std::net::SocketAddr;

use slotmesh_protocol::slot::{Slot, SlotSet};
use slotmesh_protocol::topology::{Address, Node, NodeFlags, NodeId, Topology};

use super::watcher::{Report, Traits};
use crate::routes::{Backend, BackendId, Dialect, HUB, Occupant, Role, Routes};

/// Beyond this many places, those of nodes that have left are used again.
const MAX_BACKENDS: usize = 4096;

/// What is known of the node at one address.
#[derive(Clone, Debug, Default)]
pub(super) struct Knowledge {
    /// Its latest report, while it answers.
    pub(super) report: Option<Report>,
    /// Kept when it stops answering.
    pub(super) traits: Option<Traits>,
    /// Whether a first attempt to reach it has ended.
    pub(super) tried: bool,
}

impl Knowledge {
    /// Its latest view, if it answers and is in cluster mode.
    pub(super) fn view(&self) -> Option<&Topology> {
        self.report.as_ref()?.topology.as_ref()
    }
}

pub(super) type Survey = BTreeMap<Address, Knowledge>;

/// Who answers at the address of `node`.
fn occupant(survey: &Survey, address: &Address, node: Option<NodeId>) -> Occupant {
    match survey.get(address).and_then(|known| known.report.as_ref()) {
        None => Occupant::Nobody,
        Some(report) if report.traits.node == node => Occupant::Itself,
        Some(_) => Occupant::Stranger,
    }
}

/// The best line about each node, with `FAIL` set if any view has it.
pub(super) fn best_lines(views: &[&Topology]) -> Vec<Node> {
    let rank = |node: &Node| (node.config_epoch, node.flags.contains(NodeFlags::MYSELF));
    let mut best = BTreeMap::<NodeId, (&Node, bool)>::new();
    for line in views.iter().flat_map(|view| &view.nodes).filter(|line| line.is_addressable()) {
        let (chosen, failed) = best.entry(line.id).or_insert((line, false));
        *failed |= line.has_failed();
        if rank(line) > rank(chosen) {
            *chosen = line;
        }
    }
    let lines = best.into_values().map(|(line, failed)| {
        let mut line = line.clone();
        line.flags.set(NodeFlags::FAIL, failed);
        line
    });
    let mut lines: Vec<Node> = lines.collect();
    lines.sort_by_key(|line| std::cmp::Reverse(rank(line)));
    lines
}

/// The table for `lines`, which are in falling order of epoch. Nodes keep their places.
pub(super) fn cluster_routes(lines: &[Node], survey: &Survey, current: &Routes) -> Routes {
    let mut routes = emptied(current);
    let mut taken = SlotSet::new();
    let mut placed = BTreeMap::new();
    let mut owners_traits = Vec::new();
    for line in lines {
        let occupant_for = |node: &Node| occupant(survey, &node.address, Some(node.id));
        let occupant = occupant_for(line);
        let has_taken_over =
            |other: &Node| other.address == line.address && occupant_for(other) == Occupant::Itself;
        if occupant == Occupant::Stranger && lines.iter().any(has_taken_over) {
            continue;
        }
        let traits = survey.get(&line.address).and_then(|known| known.traits);
        let literal = line.address.host.parse().map(|ip| SocketAddr::new(ip, line.address.port));
        let Some(socket) = literal.ok().or(traits.map(|traits| traits.socket)) else { continue };
        let Some(id) = place(&mut routes, current, &line.address, socket) else { continue };
        let traits = traits.filter(|traits| traits.node == Some(line.id));
        let won: Vec<Slot> =
            line.slots.iter().filter(|&slot| line.is_master() && taken.insert(slot)).collect();
        won.iter().for_each(|&slot| routes.assign(slot, id));
        owners_traits.extend(traits.filter(|_| !won.is_empty()));
        placed.insert(line.id, id);

        let backend = &mut routes.backends[id.index()];
        backend.node = Some(line.id);
        backend.is_ours = traits.is_some_and(|traits| traits.speaks_mesh);
        backend.hostname = line.hostname.clone();
        backend.occupant = occupant;
        backend.healthy = !line.has_failed() && occupant == Occupant::Itself;
        backend.role = match won.first() {
            Some(&slot) => Role::Owner(slot),
            None if line.is_master() && line.slots.is_empty() => Role::Spare,
            None => Role::Replica,
        };
    }
    for line in lines.iter().filter(|line| !line.has_failed()) {
        let report = survey.get(&line.address).and_then(|known| known.report.as_ref());
        if report.is_some_and(|report| report.readable && report.traits.node == Some(line.id))
            && let Some(&replica) = placed.get(&line.id)
            && let Some(master) = line.master_id.and_then(|master| placed.get(&master))
        {
            routes.backends[master.index()].readers.push(replica);
        }
    }
    if owners_traits.is_empty() {
        let is_member = |traits: &Traits| lines.iter().any(|line| Some(line.id) == traits.node);
        owners_traits.extend(survey.values().filter_map(|known| known.traits).filter(is_member));
    }
    let all_ours = owners_traits.iter().all(|traits| traits.speaks_mesh);
    routes.dialect = if all_ours { Dialect::Mesh } else { Dialect::Cluster };
    routes.databases = owners_traits.iter().map(|traits| traits.databases).min().unwrap_or(1);
    routes
}

/// The table for one server that is not in cluster mode.
pub(super) fn standalone_routes(address: &Address, traits: Traits, current: &Routes) -> Routes {
    let mut routes = emptied(current);
    (routes.dialect, routes.databases) = (Dialect::Standalone, traits.databases);
    if let Some(id) = place(&mut routes, current, address, traits.socket) {
        let backend = &mut routes.backends[id.index()];
        (backend.role, backend.healthy) = (Role::Owner(HUB), true);
        backend.occupant = Occupant::Itself;
        Slot::all().for_each(|slot| routes.assign(slot, id));
    }
    routes
}

/// The last table, which is the best guess when no member is left to ask.
pub(super) fn unanswered(survey: &Survey, current: &Routes) -> Routes {
    let mut routes = current.clone();
    for backend in &mut routes.backends {
        backend.occupant = occupant(survey, &backend.address, backend.node);
        backend.healthy = false;
    }
    routes
}

/// A table with the same places, and nobody in them.
pub(super) fn emptied(current: &Routes) -> Routes {
    let mut routes = Routes::default();
    routes.backends.clone_from(&current.backends);
    for backend in &mut routes.backends {
        (backend.role, backend.healthy, backend.readers) = (Role::Gone, false, Vec::new());
    }
    routes
}

/// The place for the node at `address`; `None` if a line of higher rank has that address.
fn place(
    routes: &mut Routes,
    current: &Routes,
    address: &Address,
    socket: SocketAddr,
) -> Option<BackendId> {
    if let Some(known) = routes.backends.iter_mut().find(|backend| backend.address == *address) {
        known.socket = socket;
        return (known.role == Role::Gone).then_some(known.id);
    }
    let vacant = |id| Backend {
        id,
        node: None,
        address: address.clone(),
        hostname: None,
        socket,
        role: Role::Gone,
        occupant: Occupant::Nobody,
        is_ours: false,
        healthy: false,
        readers: Vec::new(),
    };
    if routes.backends.len() < MAX_BACKENDS {
        let id = BackendId(routes.backends.len() as u16);
        routes.backends.push(vacant(id));
        return Some(id);
    }
    let mut places = routes.backends.iter_mut().zip(&current.backends);
    let (unused, _) =
        places.find(|(now, before)| now.role == Role::Gone && before.role == Role::Gone)?;
    *unused = vacant(unused.id);
    Some(unused.id)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::control::membership::{Membership, Undecided};

    /// Lines are `port flags epoch slots`, and a node's ID follows from its port.
    fn survey(views: &[(u16, bool, &[&str])]) -> Survey {
        let line = |line: &&str| {
            let mut fields = line.splitn(4, ' ');
            let [port, flags, epoch, slots] = [(); 4].map(|()| fields.next().unwrap_or(""));
            format!("{port:0>40} 127.0.0.1:{port}@0 {flags} - 0 0 {epoch} connected {slots}\n")
        };
        let known = |&(port, speaks_mesh, lines): &(u16, bool, &[&str])| {
            let socket = SocketAddr::from(([127, 0, 0, 1], port));
            let topology = Topology::parse(&lines.iter().map(line).collect::<String>()).ok();
            let node = topology.as_ref().and_then(|view| Some(view.myself()?.id));
            let traits = Traits { node, socket, speaks_mesh, databases: 16 };
            let report = Some(Report { traits, topology, readable: false });
            let address = Address::parse(&socket.to_string()).unwrap();
            (address, Knowledge { report, traits: Some(traits), tried: true })
        };
        views.iter().map(known).collect()
    }

    fn merged(survey: &Survey, current: &Routes) -> Routes {
        let (mut membership, seeds) =
            (Membership::default(), Vec::from_iter(survey.keys().cloned()));
        membership.remember(current, survey, &seeds);
        cluster_routes(&best_lines(&membership.own_views(survey, &seeds).unwrap()), survey, current)
    }

    fn hub_port(routes: &Routes) -> u16 {
        routes.backend(routes.owner(HUB).unwrap()).address.port
    }

    #[test]
    fn the_higher_epoch_wins_over_a_stale_master() {
        let stale = (1, true, &["1 myself,master 1 0-16383", "2 slave 1"][..]);
        let before = merged(&survey(&[stale]), &Routes::default());
        let promoted = (2, true, &["1 master,fail 1", "2 myself,master 2 0-16383"][..]);
        let after = merged(&survey(&[stale, promoted]), &before);
        assert_eq!((hub_port(&before), hub_port(&after)), (1, 2));
        assert!(after.backend(before.owner(HUB).unwrap()).is_written_off());
    }

    #[test]
    fn a_node_of_another_cluster_is_ignored() {
        let ours = (1, true, &["1 myself,master 1 0-16383"][..]);
        let before = merged(&survey(&[ours]), &Routes::default());
        let after = merged(&survey(&[ours, (2, true, &["2 myself,master 9 0-16383"])]), &before);
        assert_eq!((hub_port(&after), after.members().count()), (1, 1));
    }

    #[test]
    fn a_new_proxy_serves_the_cluster_that_most_seeds_belong_to() {
        let stranger = (3, true, &["3 myself,master 9 0-16383"][..]);
        let ours = (1, true, &["1 myself,master 1 0-16383", "2 slave 1"][..]);
        let mut survey = survey(&[ours, stranger]);
        let choose = |survey: &Survey| {
            let seeds = Vec::from_iter(survey.keys().cloned());
            Membership::default().own_views(survey, &seeds).map(|views| views.len())
        };
        assert_eq!(choose(&survey), Err(Undecided::Tied));
        let address = |port| Address { host: "127.0.0.1".into(), port };
        survey.insert(address(2), Knowledge::default());
        assert_eq!(hub_port(&merged(&survey, &Routes::default())), 1);
        survey.insert(address(1), Knowledge::default());
        assert_eq!(choose(&survey), Err(Undecided::TooEarly));
    }

    #[test]
    fn one_stock_master_makes_the_cluster_stock() {
        let ours = (1, true, &["1 myself,master 1 0-9"][..]);
        let dialect = |stock_line: &str| {
            let stock = (2, false, &[stock_line, "1 master 1 0-9"][..]);
            merged(&survey(&[ours, stock]), &Routes::default()).dialect
        };
        assert_eq!(dialect("2 myself,master 2 10-16383"), Dialect::Cluster);
        assert_eq!(dialect("2 myself,slave 1"), Dialect::Mesh);
    }
}
