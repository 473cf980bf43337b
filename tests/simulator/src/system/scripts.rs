//! Faults that the simulator has found, each written out so that it no longer depends on a seed.

use slotmesh_protocol::slot::Slot;

use super::client::{Client, show};
use super::deployment::Deployment;
use super::faults::{Blow, Nemesis};
use super::machine::HostId;
use super::setup::{Harshness, Setup};
use super::verdict::{Finding, Kind};

pub struct Script {
    pub name: &'static str,
    /// What it still finds, if it shows a known failure.
    pub finds: Option<Kind>,
    pub(super) setup: Setup,
    pub(super) play: fn(&mut Nemesis, &mut Client) -> Result<(), Finding>,
}

const SAFEST: Setup = Setup {
    replicas: 2,
    sync_replication: true,
    aof: true,
    strict: true,
    harshness: Harshness::FailingNodes,
};

pub const SCRIPTS: &[Script] = &[Script {
    name: "participant-dies-at-commit",
    finds: Some(Kind::TornCommit),
    setup: SAFEST,
    play: participant_dies_at_commit,
}];

fn master_of(world: &Deployment, key: &str) -> Result<HostId, Finding> {
    let view = world.await_health()?;
    let master = view.owner(Slot::of(key.as_bytes())).and_then(|node| world.host_of(node));
    master.ok_or(Finding { kind: Kind::Hang, detail: format!("{key} has no master") })
}

/// Sends a command whose reply is not waited for.
fn send(client: &mut Client, command: &str) {
    // A connection that has broken shows in what the script checks.
    let _ = client.connected().send_bytes(format!("{command}\r\n").as_bytes());
}

/// The coordinator of a `RENAME` deletes the key, though the shard that was to get it never does.
fn participant_dies_at_commit(nemesis: &mut Nemesis, client: &mut Client) -> Result<(), Finding> {
    let target = master_of(nemesis.world, "b")?;
    client.insist("SET a value");
    send(client, "RENAME a b");
    nemesis.aim(&["\nCOMMIT\r"]);
    nemesis.strike(target, Blow::Kill);
    nemesis.heal()?;
    client.disconnect();
    match show(&client.insist("EXISTS a b")).as_str() {
        "1" => Ok(()),
        count => Err(Finding {
            kind: Kind::TornCommit,
            detail: format!("{count} of the two keys exist"),
        }),
    }
}
