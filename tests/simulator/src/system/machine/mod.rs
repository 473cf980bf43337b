//! The simulated operating system: hosts, each with a clock, a disk, an address and one process.
//!
//! Real nodes and proxies reach it through `slotmesh-host`. Every choice that it makes, such as which
//! thread runs next and how long a packet takes, comes from one seeded generator.

mod disk;
mod fiber;
mod network;
mod scheduler;

use std::cell::{RefCell, RefMut};
use std::net::{IpAddr, Ipv4Addr};
use std::time::{Duration, Instant};

pub(super) use network::Sighting;
use slotmesh_host::simulation::{self, Machine};

/// A host, and the process that runs on it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct HostId(usize);

impl HostId {
    /// No real socket ever uses it. It is a loopback address in case one did by mistake.
    pub(super) fn ip(self) -> IpAddr {
        Ipv4Addr::new(127, 0, 1, self.0 as u8 + 1).into()
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Status {
    Running,
    /// As after `SIGSTOP`: the host still takes packets.
    Frozen,
    /// The process has ended, by itself or by `SIGKILL`.
    Stopped,
    PoweredOff,
}

struct Host {
    name: String,
    status: Status,
    /// By how many millionths its clocks run fast.
    drift_ppm: i64,
    /// What its time of day was when the simulation began.
    wall_start: Duration,
    disk: disk::Volume,
}

struct State {
    /// The true time since the simulation began.
    now: Duration,
    rng: fastrand::Rng,
    hosts: Vec<Host>,
    threads: scheduler::Threads,
    network: network::Wires,
}

pub(super) struct Kernel {
    state: RefCell<State>,
    /// What every monotonic clock reads at first.
    origin: Instant,
    /// The rule of the product that is broken on purpose.
    sabotage: Option<&'static str>,
}

impl Machine for Kernel {}

/// The time of day at which every simulation begins.
const WALL_START: Duration = Duration::from_secs(1_800_000_000);

impl Kernel {
    /// Takes the place of the operating system for the rest of this process.
    pub(super) fn install(seed: u64, sabotage: Option<&'static str>) -> &'static Kernel {
        let mut rng = fastrand::Rng::with_seed(seed);
        let network = network::Wires::new(&mut rng);
        let state = State {
            now: Duration::ZERO,
            rng,
            hosts: Vec::new(),
            threads: Default::default(),
            network,
        };
        // Far from the real clock's zero, so that code can count back from it.
        let origin = Instant::now() + Duration::from_secs(1 << 20);
        let kernel = Box::leak(Box::new(Kernel { state: RefCell::new(state), origin, sabotage }));
        simulation::install(kernel);
        kernel
    }

    fn state(&self) -> RefMut<'_, State> {
        self.state.borrow_mut()
    }

    /// The true time, which no process can read.
    pub(super) fn true_time(&self) -> Duration {
        self.state().now
    }

    pub(super) fn add_host(&self, name: String, drift_ppm: i64) -> HostId {
        let hosts = &mut self.state().hosts;
        let (status, disk) = (Status::Stopped, disk::Volume::default());
        hosts.push(Host { name, status, drift_ppm, wall_start: WALL_START, disk });
        HostId(hosts.len() - 1)
    }

    pub(super) fn name(&self, host: HostId) -> String {
        self.state().hosts[host.0].name.clone()
    }

    pub(super) fn status(&self, host: HostId) -> Status {
        self.state().hosts[host.0].status
    }

    /// Starts the host's process, which ends when `main` returns.
    pub(super) fn start(&'static self, host: HostId, main: impl FnOnce() + 'static) {
        let mut state = self.state();
        state.hosts[host.0].status = Status::Running;
        state.resend();
        state.spawn(
            host,
            Box::new(move || {
                main();
                self.kill(host);
            }),
        );
    }

    /// Ends the process. Its files keep what it wrote, and its peers see its connections close.
    pub(super) fn kill(&self, host: HostId) {
        self.state().stop(host, Status::Stopped);
    }

    /// Ends the process, loses what was not synced, and tells nobody.
    pub(super) fn cut_power(&self, host: HostId) {
        let state = &mut *self.state();
        state.stop(host, Status::PoweredOff);
        state.hosts[host.0].disk.lose_unsynced(&mut state.rng);
    }

    pub(super) fn freeze(&self, host: HostId) {
        let status = &mut self.state().hosts[host.0].status;
        if *status == Status::Running {
            *status = Status::Frozen;
        }
    }

    pub(super) fn thaw(&self, host: HostId) {
        let mut state = self.state();
        if state.hosts[host.0].status == Status::Frozen {
            state.hosts[host.0].status = Status::Running;
            state.wake_host(host);
        }
    }

    pub(super) fn set_disk_full(&self, host: HostId, is_full: bool) {
        self.state().hosts[host.0].disk.is_full = is_full;
    }

    /// Moves the host's time of day forward, as a correction by NTP does.
    pub(super) fn step_clock(&self, host: HostId, step: Duration) {
        self.state().hosts[host.0].wall_start += step;
    }
}

impl State {
    fn stop(&mut self, host: HostId, status: Status) {
        self.hosts[host.0].status = status;
        self.threads.remove_all_of(host);
        self.close_all_of(host);
    }
}
