//! Scenarios that are written out, so that they do not depend on what a seed draws: each fault that the
//! simulator has found, and the plainest test of each rule that can be sabotaged.

use std::collections::BTreeSet;
use std::time::Duration;

use slotmesh_host::thread::sleep;
use slotmesh_protocol::slot::Slot;

use super::client::{Client, Outcome, show, strings};
use super::deployment::Deployment;
use super::faults::{Blow, Nemesis};
use super::machine::HostId;
use super::setup::{Harshness, Setup};
use super::verdict::{Finding, Kind};

pub struct Script {
    pub name: &'static str,
    /// What it still finds, if it shows a known failure.
    pub finds: Option<Kind>,
    /// The sabotages under which it fails.
    pub catches: &'static [&'static str],
    pub(super) setup: Setup,
    pub(super) play: Play,
}

type Play = fn(&mut Nemesis, &mut Client) -> Result<(), Finding>;

const SAFEST: Setup = Setup {
    replicas: 2,
    sync_replication: true,
    aof: true,
    strict: true,
    harshness: Harshness::FailingNodes,
};

pub const SCRIPTS: &[Script] = &[
    Script {
        finds: Some(Kind::TornCommit),
        ..script("participant-dies-at-commit", participant_dies_at_commit)
    },
    script("publication-outlives-its-master", publication_outlives_its_master),
    Script {
        setup: Setup { aof: false, ..SAFEST },
        ..script("move-to-a-full-disk", move_to_a_full_disk)
    },
    script("publication-waits-for-the-disk", publication_waits_for_the_disk),
    Script {
        catches: &["replica-confirmation"],
        ..script("write-to-a-replaced-master", write_to_a_replaced_master)
    },
    Script {
        catches: &["move-changes", "replica-stream"],
        ..script("writes-during-a-move", writes_during_a_move)
    },
    Script {
        catches: &["proxy-retry"],
        ..script("link-breaks-before-the-reply", link_breaks_before_the_reply)
    },
];

const fn script(name: &'static str, play: Play) -> Script {
    Script { name, finds: None, catches: &[], setup: SAFEST, play }
}

fn master_of(world: &Deployment, key: &str) -> Result<HostId, Finding> {
    let view = world.await_health()?;
    let master = view.owner(Slot::of(key.as_bytes())).and_then(|node| world.host_of(node));
    master.ok_or(Finding { kind: Kind::Hang, detail: format!("{key} has no master") })
}

/// Waits until the other nodes have replaced the master of a key.
fn await_successor(world: &Deployment, master: HostId, key: &str) -> Result<HostId, Finding> {
    world.wait_for("waiting for an election", || {
        let other = world.members().into_iter().find(|host| *host != master);
        let view = other.and_then(|host| world.view_of(host));
        let owner = view.and_then(|view| world.host_of(view.owner(Slot::of(key.as_bytes()))?));
        owner.filter(|owner| *owner != master).ok_or("the slot has no new master".into())
    })
}

/// Starts to move the slot of a key.
fn start_move(world: &Deployment, key: &str, from: HostId, to: HostId) -> Result<(), Finding> {
    let (id, slot) = (show(&world.order(to, "CLUSTER MYID")?), Slot::of(key.as_bytes()));
    world.order(from, &format!("CLUSTER MOVESLOTS {id} SLOTS {slot} {slot}")).map(drop)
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

/// A master that is cut off delivers messages, and their copies for the other nodes stay in the
/// network. By the time those arrive, the subscriber listens to the successor.
fn publication_outlives_its_master(
    nemesis: &mut Nemesis,
    client: &mut Client,
) -> Result<(), Finding> {
    publish_through_failover(nemesis, client, |nemesis, hub| nemesis.isolate(hub))
}

/// The same, but the copies stay on the master, which sends nothing until it has saved nodes.conf.
fn publication_waits_for_the_disk(
    nemesis: &mut Nemesis,
    client: &mut Client,
) -> Result<(), Finding> {
    publish_through_failover(nemesis, client, |nemesis, hub| {
        nemesis.strike(hub, Blow::FullDisk);
        // This gives it something to save, and so gets an error.
        nemesis.world.ask(hub, "CLUSTER BUMPEPOCH");
    })
}

fn publish_through_failover(
    nemesis: &mut Nemesis,
    client: &mut Client,
    harm: fn(&mut Nemesis, HostId),
) -> Result<(), Finding> {
    let world = nemesis.world;
    // The empty key is in slot 0, whose master serves the channels.
    let hub = master_of(world, "")?;
    let mut subscriber = Client::new(&client.world);
    subscriber.insist("SUBSCRIBE news");
    harm(nemesis, hub);
    let mut numbers = 0..;
    world.wait_for("waiting for the subscriber to follow", || {
        client.call(&format!("PUBLISH news {}", numbers.next().unwrap_or_default()));
        let mut others = world.members().into_iter().filter(|host| *host != hub);
        let count = |host| world.ask(host, "PUBSUB NUMSUB news").map(|reply| show(&reply));
        let has_moved = others.any(|host| count(host).as_deref() == Some("[news, 1]"));
        has_moved.then_some(()).ok_or("no other node has it".into())
    })?;
    // Left alone, it would renew its links before it saves, and lose what is queued on them.
    world.kernel.set_disk_full(hub, false);
    world.ask(hub, "CLUSTER SAVECONFIG");
    nemesis.heal()?;
    client.insist("PUBLISH news last");
    let connection = subscriber.connected();
    connection.set_timeout(Duration::from_secs(1));
    let heard = Vec::from_iter(std::iter::from_fn(|| strings(&connection.receive().ok()?).pop()));
    let (distinct, detail) =
        (BTreeSet::from_iter(heard.iter().map(String::as_str)), format!("heard {heard:?}"));
    if distinct.len() < heard.len() {
        return Err(Finding { kind: Kind::PhantomWrite, detail });
    }
    let has_both_ends = distinct.contains("0") && distinct.contains("last");
    has_both_ends.then_some(()).ok_or(Finding { kind: Kind::LostWrite, detail })
}

/// Checks that the list `a` has an element for each of these pushes that was acknowledged, and at most
/// one more for each whose outcome is unknown.
fn check_pushes(client: &mut Client, pushes: &[Outcome]) -> Result<(), Finding> {
    let least = pushes.iter().filter(|it| matches!(it, Outcome::Replied(_))).count();
    let most = pushes.iter().filter(|it| **it != Outcome::Refused).count();
    let length = strings(&client.insist("LRANGE a 0 -1")).len();
    let detail = format!("{length} elements after {least} to {most} pushes");
    match length {
        _ if length < least => Err(Finding { kind: Kind::LostWrite, detail }),
        _ if length > most => Err(Finding { kind: Kind::PhantomWrite, detail }),
        _ => Ok(()),
    }
}

/// A proxy writes to a master that no replica can hear, and a replica is then elected.
fn write_to_a_replaced_master(nemesis: &mut Nemesis, client: &mut Client) -> Result<(), Finding> {
    let (world, master) = (nemesis.world, master_of(nemesis.world, "a")?);
    let first = client.call("RPUSH a 1");
    nemesis.isolate(master);
    let second = client.call("RPUSH a 2");
    await_successor(world, master, "a")?;
    nemesis.heal()?;
    check_pushes(client, &[first, second])
}

/// A client goes on writing to a slot through every stage of its move.
fn writes_during_a_move(nemesis: &mut Nemesis, client: &mut Client) -> Result<(), Finding> {
    let world = nemesis.world;
    let (source, target) = (master_of(world, "a")?, master_of(world, "b")?);
    world.kernel.slow_network(Duration::from_millis(20));
    start_move(world, "a", source, target)?;
    let pushes = Vec::from_iter((0..30).map(|number| client.call(&format!("RPUSH a {number}"))));
    nemesis.heal()?;
    if master_of(world, "a")? != target {
        return Err(Finding { kind: Kind::Hang, detail: "the slot did not move".into() });
    }
    check_pushes(client, &pushes)
}

/// A master has applied a write, and its link to the proxy breaks with the reply on it.
fn link_breaks_before_the_reply(nemesis: &mut Nemesis, client: &mut Client) -> Result<(), Finding> {
    let (world, master) = (nemesis.world, master_of(nemesis.world, "a")?);
    let first = client.call("RPUSH a 1");
    world.proxies.iter().for_each(|proxy| world.kernel.cut(master, *proxy));
    send(client, "RPUSH a 2");
    sleep(Duration::from_millis(50));
    world.proxies.iter().for_each(|proxy| world.kernel.reset_connections(master, *proxy));
    nemesis.heal()?;
    let second = client.outcome_of("RPUSH a 2");
    check_pushes(client, &[first, second])
}

/// The target of a move cannot save nodes.conf, so its replicas never hear of the move. The one that
/// is elected must not be left with copies of the keys.
fn move_to_a_full_disk(nemesis: &mut Nemesis, client: &mut Client) -> Result<(), Finding> {
    let world = nemesis.world;
    let (source, target) = (master_of(world, "a")?, master_of(world, "b")?);
    client.insist("SET a value");
    nemesis.strike(target, Blow::FullDisk);
    start_move(world, "a", source, target)?;
    sleep(Duration::from_millis(100));
    nemesis.strike(target, Blow::Kill);
    await_successor(world, target, "b")?;
    nemesis.heal()?;
    match show(&client.insist("KEYS *")).as_str() {
        "[a]" => Ok(()),
        keys => Err(Finding { kind: Kind::WrongReply, detail: format!("KEYS found {keys}") }),
    }
}
