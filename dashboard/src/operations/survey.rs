//! Asks every node of a cluster how things stand.

use std::collections::BTreeMap;
use std::time::Duration;

use futures_util::future::join_all;
use slotmesh_protocol::slot::SlotSet;
use slotmesh_protocol::topology::{Address, Node, NodeFlags, NodeId, Topology, settle_claims};

use super::control::Wait;
use super::move_record::{MoveRecord, moves_of};
use super::{Error, ProblemKind, refuse};
use crate::member::{Access, Info, Member, MemberError};

/// A frozen node holds a survey up for no longer than this.
const ANSWER_TIMEOUT: Duration = Duration::from_secs(5);
/// Disagreement that ends within this time was only gossip on its way.
const GOSSIP_PATIENCE: Duration = Duration::from_secs(10);
const MIN_ID_PREFIX: usize = 4;

/// What each node of a cluster said, at about one moment.
pub struct Survey {
    pub(super) access: Access,
    /// By address. A node that answered is described in its own words.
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
    /// The whole move that it is the source of.
    pub(super) running: Option<MoveRecord>,
}

impl Survey {
    /// Finds the cluster through the first of the seeds that answers.
    pub async fn take(seeds: &[Address], access: &Access) -> Result<Survey, Error> {
        let brisk = Access { timeout: access.timeout.min(ANSWER_TIMEOUT), ..access.clone() };
        let mut latest = vec![ask_first(seeds, &brisk).await?];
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
        Ok(survey)
    }

    /// As [`Self::take`], but gives nodes that disagree a few seconds to stop.
    pub async fn take_agreed(seeds: &[Address], access: &Access) -> Result<Survey, Error> {
        let wait = Wait::up_to(GOSSIP_PATIENCE);
        loop {
            let survey = Survey::take(seeds, access).await?;
            let agree = survey.problems().iter().all(|it| it.kind != ProblemKind::Disagreement);
            if agree || wait.pause(String::new()).await.is_err() {
                return Ok(survey);
            }
        }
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

    /// The masters that answered and belong, which one that is half removed does not.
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
        Member::connect(&node.address, &self.access).await
    }
}

impl Surveyed {
    /// What it said; a refusal if it did not answer.
    pub(super) fn answered(&self) -> Result<&Answer, Error> {
        self.answer.as_ref().map_err(|error| Error::Refused(format!("cannot reach {error}")))
    }
}

async fn ask_first(seeds: &[Address], access: &Access) -> Result<Surveyed, Error> {
    let mut failures = Vec::new();
    for seed in seeds {
        match ask(seed, access).await {
            Ok((node, answer)) => return Ok(Surveyed { node, answer: Ok(answer) }),
            Err(error) => failures.push(error.to_string()),
        }
    }
    refuse!("cannot read the cluster from {}", failures.join("; "))
}

/// Asks a node that another has told of.
async fn ask_known(mut rumour: Node, access: &Access) -> Surveyed {
    let failure = |problem| MemberError { address: rumour.address.clone(), problem };
    let outcome = match rumour.is_addressable() {
        true => ask(&rumour.address, access).await,
        false => Err(failure(format!("the address of {} is not known", rumour.id))),
    };
    let error = match outcome {
        Ok((mut node, answer)) if node.id == rumour.id => {
            node.address = rumour.address;
            return Surveyed { node, answer: Ok(answer) };
        }
        Ok(_) => failure(format!("another node has taken the place of {}", rumour.id)),
        Err(error) => error,
    };
    rumour.flags.remove(NodeFlags::MYSELF);
    Surveyed { node: rumour, answer: Err(error) }
}

pub(super) async fn ask(address: &Address, access: &Access) -> Result<(Node, Answer), MemberError> {
    let mut member = Member::connect(address, access).await?;
    let info = member.info().await?;
    // Asked before the slots, so that a move which ends in between shows in one or the other.
    let moves = moves_of(&mut member).await?;
    let (view, node) = member.topology().await?;
    let running = moves.into_iter().find(|it| it.source == node.id && !it.has_ended());
    Ok((node, Answer { view, info, running }))
}
