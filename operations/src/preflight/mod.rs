//! Refuses a plan with a step that is sure to fail, so that a dry run fails as the real one would.
//!
//! Nothing here changes a node. A check that cannot be made, such as of a setting where `CONFIG` is
//! denied, counts as passed. If it would have failed, the step itself fails with the cause.

mod links;
mod moves;
mod rights;

pub(super) use links::{denial, reads_format_of};
pub(super) use rights::check_rights;

use super::{Error, Peer, Plan, Step, Urgency, refuse};
use crate::member::{Access, Info, Member};
use crate::refusal::WriteRefusal;

/// A node of the plan, connected.
struct Party<'a> {
    peer: &'a Peer,
    member: Member,
    info: Info,
}

impl<'a> Party<'a> {
    async fn connect(peer: &'a Peer, access: &Access) -> Result<Self, Error> {
        let mut member = peer.connect(access).await?;
        let info = Info::parse(&member.run(&["INFO"]).await?);
        Ok(Party { peer, member, info })
    }

    /// `None` for one that is empty, too.
    async fn setting(&mut self, name: &str) -> Result<Option<String>, Error> {
        Ok(self.member.setting(name).await?.filter(|value| !value.is_empty()))
    }

    async fn is_set(&mut self, name: &str) -> Result<bool, Error> {
        Ok(self.setting(name).await?.as_deref() == Some("yes"))
    }

    async fn write_refusal(&mut self) -> Result<Option<WriteRefusal>, Error> {
        Ok(WriteRefusal::of(&mut self.member, &self.info).await?)
    }
}

impl Plan {
    pub(super) async fn checked(mut self, access: &Access) -> Result<Plan, Error> {
        rights::check(&self, access).await?;
        let mut warnings = Vec::new();
        for step in &self.steps {
            match step {
                Step::CopyFunctions { from, to } => check_functions(from, to, access).await?,
                Step::Meet { nodes } => links::check_bus(nodes, &self.members, access).await?,
                Step::Replicate { node, master } => {
                    if let Some(cause) = links::full_sync_obstacle(node, master, access).await? {
                        refuse!("{node} could not sync with {master}: {cause}");
                    }
                }
                Step::Promote { node, master, urgency } if self.members.contains(master) => {
                    let Some(cause) = links::sync_obstacle(master, node, access).await? else {
                        continue;
                    };
                    let text = format!("{master} could not sync as a replica of {node}: {cause}");
                    if *urgency == Urgency::Orderly {
                        return Err(Error::Refused(text));
                    }
                    warnings.push(text);
                }
                _ => {}
            }
        }
        moves::check(&self, access).await?;
        self.warnings.extend(warnings);
        Ok(self)
    }
}

async fn check_functions(from: &Peer, to: &Peer, access: &Access) -> Result<(), Error> {
    let libraries = from.connect(access).await?.call(&["FUNCTION", "LIST"]).await?;
    if let Some([_, ..]) = libraries.as_array()
        && let Some(refusal) = Party::connect(to, access).await?.write_refusal().await?
    {
        refuse!("{to} cannot be given the cluster's functions, as it refuses writes: {refusal}");
    }
    Ok(())
}
