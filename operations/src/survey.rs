//! Asks every node of a cluster for its state and its view of the others.

use std::cmp::Reverse;
use std::collections::BTreeMap;
use std::time::Duration;

use futures_util::future::join_all;
use slotmesh_protocol::slot::SlotSet;
use slotmesh_protocol::topology::{Address, Node, NodeFlags, NodeId, Topology, settle_claims};

use super::control::Wait;
use super::move_record::{MoveRecord, moves_of};
use super::{Error, Peer, ProblemKind, refuse};
use crate::member::{Access, Info, Member, MemberError};
use crate::refusal::WriteRefusal;

/// Nodes get this long to agree, because a recent change may still be spreading by gossip.
const GOSSIP_PATIENCE: Duration = Duration::from_secs(10);
const MIN_ID_PREFIX: usize = 4;

/// What each node of a cluster said, at about one moment.
pub struct Survey {
    pub(super) access: Access,
    /// Sorted by address. For a node that answered, the entry is what it reports about itself.
    pub(super) nodes: Vec<Surveyed>,
}

/// Each node's master and slots.
pub(super) type Layout = BTreeMap<NodeId, (Option<NodeId>, SlotSet)>;

pub(super) struct Surveyed {
    pub(super) node: Node,
    pub(super) answer: Result<Answer, MemberError>,
}

pub(super) struct Answer {
    pub(super) view: Topology,
    pub(super) info: Info,
    /// The running `CLUSTER MOVESLOTS` move that it is the source of.
    pub(super) running: Option<MoveRecord>,
    /// `None` on a replica.
    pub(super) refusal: Option<WriteRefusal>,
}

/// Where a survey begins.
#[derive(Clone, Copy)]
pub enum Seeds<'a> {
    /// Whichever cluster answers at these is the one that is meant.
    Addresses(&'a [Address]),
    /// Nodes that are known already. Another server at the address of one is passed over.
    Nodes(&'a [Peer]),
}

impl Survey {
    /// Finds the cluster through the first of the seeds that answers. It refuses seeds that lead
    /// to different clusters.
    pub async fn take(seeds: &[Address], access: &Access) -> Result<Survey, Error> {
        Self::begin_at(Seeds::Addresses(seeds), access).await
    }

    pub(super) async fn begin_at(seeds: Seeds<'_>, access: &Access) -> Result<Survey, Error> {
        let brisk = access.brisk();
        let candidates = match seeds {
            Seeds::Addresses(addresses) => Vec::from_iter(addresses.iter().map(|it| (it, None))),
            Seeds::Nodes(peers) => {
                Vec::from_iter(peers.iter().map(|it| (&it.address, Some(it.id))))
            }
        };
        let (index, first) = ask_first(&candidates, &brisk).await?;
        let mut survey = Self::spread_from(first, access).await;
        let Seeds::Addresses(addresses) = seeds else { return Ok(survey) };

        let (mut used, found) = (&addresses[index], survey.addresses());
        let others = Vec::from_iter(addresses[index + 1..].iter().filter(|it| !found.contains(it)));
        let answers = join_all(Vec::from_iter(others.iter().map(|it| ask(it, None, &brisk)))).await;
        for (seed, outcome) in others.into_iter().zip(answers) {
            let Ok((node, answer)) = outcome else { continue };
            if is_blank(&answer.view) {
                continue;
            } else if survey.live().all(|(_, it)| is_blank(&it.view)) {
                let first = Surveyed { node, answer: Ok(answer) };
                (used, survey) = (seed, Self::spread_from(first, access).await);
            } else if answer.view.nodes.iter().all(|it| survey.get(it.id).is_none()) {
                refuse!("{used} and {seed} belong to different clusters: name the nodes of one");
            }
        }
        Ok(survey)
    }

    /// Asks the nodes that this one knows, those that they know, and so on.
    async fn spread_from(first: Surveyed, access: &Access) -> Survey {
        let (brisk, mut latest) = (access.brisk(), vec![first]);
        let mut nodes = BTreeMap::new();
        while !latest.is_empty() {
            let ids = Vec::from_iter(latest.iter().map(|it| it.node.id));
            nodes.extend(ids.iter().copied().zip(latest));
            let named = ids.iter().flat_map(|id| &nodes[id].answer).flat_map(|it| &it.view.nodes);
            let new = named.filter(|it| {
                !it.flags.contains(NodeFlags::HANDSHAKE) && !nodes.contains_key(&it.id)
            });
            let new = BTreeMap::from_iter(new.map(|node| (node.id, node.clone())));
            latest = join_all(new.into_values().map(|node| ask_known(node, &brisk))).await;
        }
        let mut nodes = Vec::from_iter(nodes.into_values());
        nodes.sort_by(|a, b| a.node.address.cmp(&b.node.address));
        let mut survey = Survey { access: access.clone(), nodes };
        settle_claims(survey.nodes.iter_mut().map(|it| &mut it.node));
        survey
    }

    /// As [`Self::take`], but waits a few seconds for nodes that disagree to converge.
    pub async fn take_agreed(seeds: &[Address], access: &Access) -> Result<Survey, Error> {
        Survey::take(seeds, access).await?.agreed().await
    }

    pub(super) async fn agreed(mut self) -> Result<Survey, Error> {
        let wait = Wait::up_to(GOSSIP_PATIENCE);
        while self.problems().iter().any(|it| it.kind == ProblemKind::Disagreement)
            && wait.pause(String::new()).await.is_ok()
        {
            self = self.again().await?;
        }
        Ok(self)
    }

    /// A new survey of the same cluster.
    pub(super) async fn again(&self) -> Result<Survey, Error> {
        Self::begin_at(Seeds::Nodes(&self.peers()), &self.access).await
    }

    /// The nodes, as seeds: first the one that knows the most others, and last the silent ones.
    pub(super) fn peers(&self) -> Vec<Peer> {
        let mut nodes = Vec::from_iter(&self.nodes);
        nodes.sort_by_key(|it| Reverse(it.answer.as_ref().map_or(0, |it| it.view.nodes.len())));
        nodes.into_iter().map(|it| Peer::from(&it.node)).collect()
    }

    pub(super) fn layout(&self) -> Layout {
        let nodes = self.nodes.iter().map(|it| &it.node);
        nodes.map(|node| (node.id, (node.master_id, node.slots.clone()))).collect()
    }

    pub(super) fn get(&self, id: NodeId) -> Option<&Surveyed> {
        self.nodes.iter().find(|it| it.node.id == id)
    }

    /// The node with this ID, start of an ID, or address.
    pub(super) fn find(&self, name: &str) -> Result<&Surveyed, Error> {
        let address = Address::parse(name);
        let is_named = |it: &&Surveyed| match &address {
            Some(Address { host, port }) => {
                let has_host =
                    it.node.address.host == *host || it.node.hostname.as_ref() == Some(host);
                has_host && it.node.address.port == *port
            }
            None => name.len() >= MIN_ID_PREFIX && it.node.id.as_str().starts_with(name),
        };
        match Vec::from_iter(self.nodes.iter().filter(is_named))[..] {
            [node] => Ok(node),
            [] => refuse!("unknown node {name}: `slotmesh cluster status` lists the nodes"),
            _ => refuse!("{name} names several nodes: give a whole ID"),
        }
    }

    /// The nodes that answered.
    pub(super) fn live(&self) -> impl Iterator<Item = (&Node, &Answer)> {
        self.nodes.iter().filter_map(|it| Some((&it.node, it.answer.as_ref().ok()?)))
    }

    /// The masters that answered. One that has been reset but not yet forgotten is left out.
    pub(super) fn masters(&self) -> impl Iterator<Item = &Surveyed> {
        let belongs = |answer: &Answer| answer.view.nodes.len() > 1 || self.nodes.len() == 1;
        self.nodes
            .iter()
            .filter(move |it| it.node.is_master() && it.answer.as_ref().is_ok_and(belongs))
    }

    pub(super) fn replicas_of(&self, master: NodeId) -> impl Iterator<Item = &Surveyed> {
        self.nodes.iter().filter(move |it| it.node.master_id == Some(master))
    }

    /// Seeds for a later survey.
    pub fn addresses(&self) -> Vec<Address> {
        self.nodes.iter().map(|it| it.node.address.clone()).collect()
    }

    pub(super) async fn connect(&self, node: &Node) -> Result<Member, MemberError> {
        Member::connect_to(&node.address, node.id, &self.access).await
    }
}

impl Surveyed {
    /// Whether it answered, as a replica that is in sync.
    pub(super) fn is_in_sync(&self) -> bool {
        self.answer.as_ref().is_ok_and(|it| it.info.is_in_sync())
    }

    /// What it said; a refusal if it did not answer.
    pub(super) fn answered(&self) -> Result<&Answer, Error> {
        self.answer.as_ref().map_err(|error| Error::Refused(format!("cannot reach {error}")))
    }
}

/// Whether it is the view of a node that is new or was reset.
fn is_blank(view: &Topology) -> bool {
    matches!(&view.nodes[..], [alone] if alone.slots.is_empty())
}

/// Gives the index of the seed that answered, too.
async fn ask_first(
    seeds: &[(&Address, Option<NodeId>)],
    access: &Access,
) -> Result<(usize, Surveyed), Error> {
    let mut failures = Vec::new();
    for (index, &(seed, id)) in seeds.iter().enumerate() {
        match ask(seed, id, access).await {
            Ok((node, answer)) => return Ok((index, Surveyed { node, answer: Ok(answer) })),
            Err(error) => failures.push(error.to_string()),
        }
    }
    refuse!("cannot read the cluster from {}", failures.join("; "))
}

/// Asks a node that another has told of.
async fn ask_known(mut rumour: Node, access: &Access) -> Surveyed {
    let outcome = match rumour.is_addressable() {
        true => ask(&rumour.address, Some(rumour.id), access).await,
        false => Err(MemberError {
            address: rumour.address.clone(),
            problem: format!(
                "the address of {} is not known; nodes drop it when another node answers there",
                rumour.id
            ),
        }),
    };
    match outcome {
        Ok((node, answer)) => {
            Surveyed { node: Node { address: rumour.address, ..node }, answer: Ok(answer) }
        }
        Err(error) => {
            rumour.flags.remove(NodeFlags::MYSELF);
            Surveyed { node: rumour, answer: Err(error) }
        }
    }
}

/// `id` is that of the node which must answer, if it is known.
pub(super) async fn ask(
    address: &Address,
    id: Option<NodeId>,
    access: &Access,
) -> Result<(Node, Answer), MemberError> {
    let mut member = Member::connect(address, access).await?;
    if let Some(id) = id {
        member.confirm(id).await?;
    }
    let info = member.info().await?;
    // Asked before the slots, so that a move which ends in between shows in one or the other.
    let moves = moves_of(&mut member).await?;
    let (view, node) = member.topology().await?;
    let running = moves.into_iter().find(|it| it.source == node.id && !it.has_ended());
    let refusal = if node.is_master() { WriteRefusal::of(&mut member, &info).await? } else { None };
    Ok((node, Answer { view, info, running, refusal }))
}
