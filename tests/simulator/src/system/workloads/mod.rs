//! What the clients do, and the checks of what they were told. Each workload has keys of its own.

mod appends;
mod history;
mod keyspace;
mod messages;
mod queues;
mod renames;

use std::rc::Rc;

use slotmesh_host::simulation::Scheduler;

use super::client::Client;
use super::deployment::Deployment;
use super::verdict::Finding;

trait Workload {
    fn clients(&self) -> usize;
    /// Writes what must be there before the faults begin.
    fn prepare(&self, _: &mut Client) {}
    /// Is the life of one client, which ends when [`Client::think`] says so.
    fn run(&self, number: usize, client: &mut Client);
    /// Reads the final state, and reports what cannot be explained.
    fn check(&self, _: &mut Client) {}
}

pub(super) struct Load {
    world: Rc<Deployment>,
    workloads: Vec<Rc<dyn Workload>>,
    /// Each client that is still running has a clone.
    running: Rc<()>,
}

pub(super) fn start(world: &Rc<Deployment>) -> Result<Load, Finding> {
    let workloads: Vec<Rc<dyn Workload>> = vec![
        Rc::new(appends::Appends::default()),
        Rc::new(queues::Queues::default()),
        Rc::new(renames::Renames::default()),
        Rc::new(messages::Messages::default()),
        Rc::new(keyspace::Keyspace),
    ];
    let (mut client, running) = (Client::new(world), Rc::new(()));
    workloads.iter().for_each(|workload| workload.prepare(&mut client));
    // Without this, even the first fault could lose what every check starts from.
    client.insist(&format!("WAIT {} 0", world.setup.replicas));
    for workload in &workloads {
        for number in 0..workload.clients() {
            let (workload, mut client, running) =
                (Rc::clone(workload), Client::new(world), Rc::clone(&running));
            world.kernel.spawn(Box::new(move || {
                workload.run(number, &mut client);
                drop(running);
            }));
        }
    }
    Ok(Load { world: Rc::clone(world), workloads, running })
}

impl Load {
    pub(super) fn stop_and_check(self) -> Result<(), Finding> {
        self.world.is_loaded.set(false);
        self.world.wait_for("waiting for the clients", || {
            match Rc::strong_count(&self.running) - 1 {
                0 => Ok(()),
                count => Err(format!("{count} still wait")),
            }
        })?;
        let mut client = Client::new(&self.world);
        self.workloads.iter().for_each(|workload| workload.check(&mut client));
        Ok(())
    }
}
