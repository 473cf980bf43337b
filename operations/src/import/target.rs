//! Runs commands on the cluster, following its slots as they move.

use std::collections::HashMap;
use std::collections::hash_map::Entry;

use slotmesh_protocol::resp::{Value, is_refusal};
use slotmesh_protocol::slot::{SLOT_COUNT, Slot};
use slotmesh_protocol::topology::NodeId;

use super::batch::{Batch, Command, Lane};
use super::link::ImportLink;
use super::quoted;
use crate::control::{PATIENCE, Wait};
use crate::member::Access;
use crate::{Error, Peer, Seeds, Survey};

pub(super) struct Target {
    access: Access,
    nodes: Vec<Peer>,
    /// For each slot, an index into `nodes`.
    owners: Vec<usize>,
    links: HashMap<NodeId, ImportLink>,
    batch: Batch,
    /// The commands that have run since the last [`Self::flush`], with their replies.
    replies: Vec<(Command, Value)>,
}

impl Target {
    pub(super) fn new(survey: &Survey) -> Self {
        let (nodes, owners, links, batch, replies) = Default::default();
        let mut target =
            Target { access: survey.access.clone(), nodes, owners, links, batch, replies };
        target.route_by(survey);
        target
    }

    fn route_by(&mut self, survey: &Survey) {
        self.nodes = survey.nodes.iter().map(|it| Peer::from(&it.node)).collect();
        self.owners = vec![0; SLOT_COUNT];
        for (index, surveyed) in survey.nodes.iter().enumerate() {
            surveyed.node.slots.iter().for_each(|slot| self.owners[slot.index()] = index);
        }
    }

    /// Queues commands that run as one, after all earlier ones on the same keys.
    pub(super) async fn push(&mut self, mut commands: Vec<Command>) -> Result<(), Error> {
        while let Some(waiting) = self.batch.add(commands, |slot| self.owners[slot.index()])? {
            self.send_batch().await?;
            commands = waiting;
        }
        Ok(())
    }

    /// Returns once all that was queued has run.
    pub(super) async fn flush(&mut self) -> Result<Vec<(Command, Value)>, Error> {
        self.send_batch().await?;
        Ok(std::mem::take(&mut self.replies))
    }

    /// Fails if a master that was written to has died, as its replica may lack the last writes.
    pub(super) async fn check_masters(&mut self) -> Result<(), Error> {
        for link in self.links.values_mut() {
            link.query(&[b"PING"]).await?;
        }
        Ok(())
    }

    async fn send_batch(&mut self) -> Result<(), Error> {
        let (mut lanes, wait) = (self.batch.take(), Wait::up_to(PATIENCE));
        while !lanes.is_empty() {
            let mut sent: Vec<Lane> = Vec::new();
            for lane in std::mem::take(&mut lanes) {
                // After slots have moved, two lanes can lead to one master.
                if sent.iter().any(|other| self.owner(other.slot()) == self.owner(lane.slot())) {
                    lanes.push(lane);
                } else {
                    self.link(lane.slot()).await?.send(&lane.encode()).await?;
                    sent.push(lane);
                }
            }
            let mut obstacle = None;
            for lane in sent {
                match self.link(lane.slot()).await?.receive().await? {
                    Value::Error(error) if is_refusal(error.as_bytes()) => {
                        obstacle = Some(format!("the cluster still answers {error}"));
                        lanes.push(lane);
                    }
                    reply => self.accept(lane, reply)?,
                }
            }
            if let Some(obstacle) = obstacle {
                wait.pause(obstacle).await?;
                self.route_by(&Survey::begin_at(Seeds::Nodes(&self.nodes), &self.access).await?);
            }
        }
        Ok(())
    }

    fn accept(&mut self, lane: Lane, reply: Value) -> Result<(), Error> {
        let owner = self.owner(lane.slot()).clone();
        let replies = match reply {
            Value::Array(replies) if replies.len() == lane.commands.len() => replies,
            Value::Error(error) => return Err(Error::Failed(format!("{owner} answered {error}"))),
            _ => return Err(Error::Failed(format!("the reply of {owner} cannot be read"))),
        };
        for (command, reply) in lane.commands.into_iter().zip(replies) {
            if let Value::Error(error) = reply {
                let key = command.keys().next().map(|key| format!(" {}", quoted(key)));
                let (name, key, db) = (command.spec.name, key.unwrap_or_default(), command.db);
                return Err(Error::Failed(format!("{name}{key} in database {db} got {error}")));
            }
            self.replies.push((command, reply));
        }
        Ok(())
    }

    fn owner(&self, slot: Slot) -> &Peer {
        &self.nodes[self.owners[slot.index()]]
    }

    async fn link(&mut self, slot: Slot) -> Result<&mut ImportLink, Error> {
        let owner = &self.nodes[self.owners[slot.index()]];
        Ok(match self.links.entry(owner.id) {
            Entry::Occupied(link) => link.into_mut(),
            Entry::Vacant(place) => {
                let link = ImportLink::open(owner, &self.access).await?;
                place.insert(link)
            }
        })
    }
}
