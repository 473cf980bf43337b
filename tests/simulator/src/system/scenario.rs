//! One run from start to verdict.

use std::cell::Cell;
use std::rc::Rc;
use std::time::Duration;

use slotmesh_host::simulation::Scheduler;
use slotmesh_host::thread::sleep;

use super::client::{Client, show};
use super::deployment::Deployment;
use super::faults::Nemesis;
use super::machine::Kernel;
use super::scripts::Script;
use super::setup::Setup;
use super::verdict::{Finding, Kind};
use super::{trace, workloads};

const FAULTS_PER_RUN: usize = 3;
/// No run that makes progress takes this long.
const TIME_LIMIT: Duration = Duration::from_secs(600);
const THINK_TIME_US: u64 = 80_000;

#[derive(Clone, Copy, Default)]
pub struct Request {
    pub seed: u64,
    /// Whether to print the log of every host, and every request with its reply.
    pub trace: bool,
    /// One of [`SABOTAGES`](super::SABOTAGES).
    pub sabotage: Option<&'static str>,
    /// One of [`SCRIPTS`](super::SCRIPTS), to run in place of faults that are drawn.
    pub script: Option<&'static Script>,
}

pub struct Report {
    pub findings: Vec<Finding>,
    /// A hash of all that crossed the network, and when.
    pub digest: u64,
}

/// Runs one seed. A process can do so only once.
pub fn run(request: Request) -> Report {
    let kernel = Kernel::install(request.seed, request.sabotage);
    if request.trace {
        trace::start(kernel);
    }
    let mut rng = fastrand::Rng::with_seed(kernel.random());
    let setup = request.script.map_or_else(|| Setup::draw(&mut rng), |script| script.setup);
    tracing::info!("{setup:?}");
    let (world, is_done) = (Rc::new(Deployment::new(kernel, setup)), Rc::new(Cell::new(false)));
    kernel.start(kernel.add_host("operator".into(), 0), {
        let (world, is_done) = (Rc::clone(&world), Rc::clone(&is_done));
        move || {
            if let Err(Finding { kind, detail }) = operate(&world, rng, request.script) {
                world.findings.add(kind, detail);
            }
            is_done.set(true);
        }
    });
    if !kernel.run(TIME_LIMIT, || is_done.get()) {
        world.findings.add(Kind::Hang, "the run did not end".into());
    }
    Report { findings: world.findings.take(), digest: kernel.digest() }
}

fn operate(
    world: &Rc<Deployment>,
    rng: fastrand::Rng,
    script: Option<&Script>,
) -> Result<(), Finding> {
    world.form()?;
    let mut nemesis = Nemesis { world, rng };
    if let Some(script) = script {
        (script.play)(&mut nemesis, &mut Client::new(world))?;
        nemesis.heal()?;
    } else {
        world.think_time_us.set(THINK_TIME_US);
        let load = workloads::start(world)?;
        for _ in 0..FAULTS_PER_RUN {
            sleep(Duration::from_millis(nemesis.rng.u64(..300)));
            nemesis.next_fault()?;
        }
        load.stop_and_check()?;
    }
    check_nodes(world)
}

/// With no client left, no lock is held and every replica has what its master has.
fn check_nodes(world: &Deployment) -> Result<(), Finding> {
    let no_lock = world.wait_for("a lock is left", || {
        let holds = |host| world.info(host, "stats", "cross_shard_holds");
        let holder = world.members().into_iter().find(|host| holds(*host).as_deref() != Some("0"));
        holder.map_or(Ok(()), |host| Err(world.kernel.name(host)))
    });
    no_lock.map_err(|finding| Finding { kind: Kind::LockLeft, ..finding })?;
    let view = world.await_health()?;
    let digest = |node| Some(show(&world.ask(world.host_of(node)?, "DEBUG DIGEST")?));
    let alike = world.wait_for("a replica differs from its master", || {
        let mut pairs =
            view.nodes.iter().filter_map(|node| Some((node, view.node(node.master_id?)?)));
        let different = pairs
            .find(|(replica, master)| digest(replica).is_none_or(|it| Some(it) != digest(master)));
        different.map_or(Ok(()), |(replica, _)| Err(replica.address.to_string()))
    });
    alike.map_err(|finding| Finding { kind: Kind::ReplicaDiffers, ..finding })
}
