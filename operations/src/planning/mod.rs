//! Turns a request into a plan, or refuses it. Nothing here changes a node.

mod balance;
mod draft;
mod failover;
mod fix;
mod loss;
mod membership;
mod moves;
mod strays;

use slotmesh_protocol::topology::Address;

use super::{CreatePlan, Error, Peer, Plan, Request, Seeds, Survey};
use crate::member::Access;

impl Request {
    /// Surveys the cluster that the seeds belong to, and works out what is to be done.
    pub async fn plan(&self, seeds: &[Address], access: &Access) -> Result<Plan, Error> {
        self.plan_from(Seeds::Addresses(seeds), access).await
    }

    pub async fn plan_from(&self, seeds: Seeds<'_>, access: &Access) -> Result<Plan, Error> {
        let survey = || async move { Survey::begin_at(seeds, access).await?.agreed().await };
        let plan = match self {
            Request::Create { nodes, replicas } => {
                let nodes = nodes.iter().map(|it| address(it)).collect::<Result<Vec<_>, _>>()?;
                return CreatePlan::new(&nodes, *replicas)?.steps(access).await;
            }
            Request::Fix { abandon_failed } => fix::plan(&survey().await?, *abandon_failed).await,
            Request::AddNode { addr, replica, replica_of } => {
                let survey = survey().await?;
                membership::add(&survey, &address(addr)?, *replica, replica_of.as_deref()).await
            }
            Request::DelNode { node } => membership::remove(&survey().await?, node).await,
            Request::Move { slots, to } => moves::named(&survey().await?, slots, to).await,
            Request::Rebalance { by, weights, threshold_percent } => {
                moves::rebalance(&survey().await?, *by, weights, *threshold_percent).await
            }
            // In an incident there is no time to wait for agreement.
            Request::Failover { from, to, urgency } => {
                let survey = Survey::begin_at(seeds, access).await?;
                failover::plan(&survey, from.as_deref(), to.as_deref(), *urgency).await
            }
        };
        plan?.checked(access).await
    }
}

impl Plan {
    /// Whether the cluster still has the members, roles and slots that this was planned for.
    pub async fn is_current(&self, access: &Access) -> Result<bool, Error> {
        Ok(Survey::begin_at(Seeds::Nodes(&self.members), access).await?.layout() == self.layout)
    }
}

fn address(text: &str) -> Result<Address, Error> {
    let address = Address::parse(text).filter(|address| !address.host.is_empty());
    address.ok_or_else(|| Error::Refused(format!("{text:?} is not HOST:PORT")))
}

impl Survey {
    /// A plan for this cluster with no steps yet.
    fn empty_plan(&self) -> Plan {
        let silent = self.nodes.iter().filter_map(|it| it.answer.as_ref().err());
        Plan {
            members: self.live().map(|(node, _)| Peer::from(node)).collect(),
            warnings: silent.map(|error| format!("cannot reach {error}")).collect(),
            layout: self.layout(),
            ..Plan::default()
        }
    }
}
