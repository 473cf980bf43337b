//! What one seed does: it forms a cluster, torments it, heals it, kills masters for good, and
//! ends with a race for one epoch.

use slotmesh_cluster::{EpochChoice, FailoverMode, Settings};

use crate::checks::Violation;
use crate::faults::Disk;
use crate::forming::STEP_MS;
use crate::network::Weather;
use crate::world::{Options, World};

const REST_MS: u64 = 300;
const LONGEST_RUN_MS: u64 = 600_000;

/// A seed that breaks a promise.
#[derive(Debug, thiserror::Error)]
#[error(
    "seed {seed} fails at {time_ms} ms: {violation}\n\
     replay it with: cargo run --release -p slotmesh-simulator -- {replay} {seed}"
)]
pub struct Failure {
    pub seed: u64,
    pub time_ms: u64,
    pub violation: Box<Violation>,
    /// The subcommand that runs such a seed.
    pub replay: &'static str,
}

/// Runs one seed, and returns how many elections were won and how many writes acknowledged.
pub fn run_seed(seed: u64, options: Options) -> Result<(usize, usize), Failure> {
    let mut world = World::new(seed, options);
    world.play().map_err(|violation| Failure {
        seed,
        time_ms: world.now_ms,
        violation: Box::new(violation),
        replay: "replay",
    })?;
    Ok((world.checks.winners.len(), world.checks.acknowledged_writes()))
}

impl World {
    fn play(&mut self) -> Result<(), Violation> {
        let (masters, replicas) = ([3, 3, 4, 5][self.rng.usize(..4)], self.rng.usize(1..=2));
        let settings = Settings {
            node_timeout_ms: [500, 1000, 2000][self.rng.usize(..3)],
            sync_replication: self.rng.bool(),
            require_full_coverage: self.rng.bool(),
            ..Settings::default()
        };
        for index in 0..masters * (1 + replicas) {
            let hostname = Some(format!("node-{index}.test"));
            let clock_rate = self.rng.u64(950..=1050);
            self.add_host(Settings { hostname, ..settings.clone() }, clock_rate);
        }
        let presets_epochs = self.rng.bool();
        self.form(masters, presets_epochs)?;
        (0..self.hosts.len()).for_each(|index| self.write_nodes_file(index));
        self.run_for(500)?;
        match self.rng.u8(..3) {
            0 => self.one_fault_at_a_time()?,
            1 => self.chaos(true)?,
            _ => self.chaos(false)?,
        }
        self.diverge_and_lose_master()?;
        self.kill_masters_for_good()?;
        self.race_for_one_epoch()
    }

    /// Converges, and waits until no failover has happened for a while.
    fn come_to_rest(&mut self) -> Result<(), Violation> {
        loop {
            self.converge()?;
            let elections = self.checks.winners.len();
            self.run_for(REST_MS)?;
            if elections == self.checks.winners.len() && self.agreement().is_ok() {
                return Ok(());
            }
            if self.now_ms > LONGEST_RUN_MS {
                return Err(Violation::Stuck {
                    limit_ms: self.now_ms,
                    missing: "it is restless".into(),
                });
            }
        }
    }

    fn any_host(&mut self) -> usize {
        self.rng.usize(..self.hosts.len())
    }

    fn any_disk(&mut self) -> Disk {
        [Disk::Whole, Disk::Stale, Disk::Empty][self.rng.usize(..3)]
    }

    /// Some faults end within milliseconds, and some outlast the node timeout.
    fn any_pause(&mut self) -> Result<(), Violation> {
        let longest_ms = [10, 200, self.timeout_ms(), 2 * self.timeout_ms()][self.rng.usize(..4)];
        let duration_ms = self.rng.u64(..=longest_ms);
        self.run_for(duration_ms)
    }

    /// Any one node may lose everything, and no data may be lost.
    fn one_fault_at_a_time(&mut self) -> Result<(), Violation> {
        self.checks.lossless = true;
        for _ in 0..4 {
            let host = self.any_host();
            match self.rng.u8(..6) {
                0 | 1 => self.kill(host),
                2 => self.freeze(host),
                3 => self.partition(&[host], true, true),
                4 => self.stop(host),
                _ => self.fail_over(host, FailoverMode::Graceful),
            }
            self.any_pause()?;
            self.any_pause()?;
            let disk = self.any_disk();
            self.heal(disk);
            self.come_to_rest()?;
        }
        Ok(())
    }

    /// Faults overlap. If `keeps_data`, no process dies, and so no acknowledged write may be lost.
    fn chaos(&mut self, keeps_data: bool) -> Result<(), Violation> {
        self.checks.lossless = keeps_data;
        for _ in 0..self.rng.u32(6..16) {
            let host = self.any_host();
            match self.rng.u8(..if keeps_data { 4 } else { 7 }) {
                0..=2 => self.network_fault(host),
                3 => self.timing_fault(host),
                _ => self.process_fault(host),
            }
            if self.rng.u8(..3) == 0 {
                self.ambush(keeps_data)?;
            }
            self.any_pause()?;
        }
        let disk = self.any_disk();
        self.heal(disk);
        Ok(())
    }

    /// Lets time pass until a replica asks for votes, or for this long.
    pub(crate) fn await_candidate(&mut self, limit_ms: u64) -> Result<Option<usize>, Violation> {
        let end_ms = self.now_ms + limit_ms;
        self.checks.candidate = None;
        while self.checks.candidate.is_none() && self.now_ms < end_ms {
            self.run_for(1)?;
        }
        Ok(self.checks.candidate)
    }

    /// Strikes in the few milliseconds of an election, which random timing would seldom hit.
    fn ambush(&mut self, keeps_data: bool) -> Result<(), Violation> {
        let Some(candidate) = self.await_candidate(self.timeout_ms() + 700)? else { return Ok(()) };
        let (delay_ms, other) = (self.rng.u64(..3), self.any_host());
        self.run_for(delay_ms)?;
        match self.rng.u8(..if keeps_data { 3 } else { 5 }) {
            0 => self.partition(&[candidate], true, false),
            1 => self.freeze(candidate),
            2 => self.heal_network(),
            3 => self.fail_over(other, FailoverMode::Force),
            _ => {
                self.kill(other);
                self.start(other, Disk::Whole);
            }
        }
        Ok(())
    }

    fn network_fault(&mut self, host: usize) {
        let other = self.any_host();
        let group: Vec<usize> =
            (0..self.hosts.len()).filter(|&it| it == host || self.rng.u8(..4) == 0).collect();
        match self.rng.u8(..8) {
            0 | 1 => self.partition(&group, true, true),
            2 => {
                let outward = self.rng.bool();
                self.partition(&group, outward, !outward);
            }
            3 => self.sever(host, other),
            4 => {
                let (max_delay_ms, losses) = (self.rng.u64(1..150), self.rng.u32(..100));
                self.network.weather = Weather { max_delay_ms, losses };
                self.trace(host, format_args!("* {:?}", self.network.weather));
            }
            5 => {
                // A master keeps one of its replicas, and loses everybody else.
                let master = self.hosts[host]
                    .process
                    .as_ref()
                    .and_then(|it| it.cluster.myself().master_id());
                let master =
                    self.hosts.iter().position(|it| Some(it.id) == master).unwrap_or(other);
                for third in (0..self.hosts.len()).filter(|&it| it != host && it != master) {
                    self.sever(master, third);
                }
            }
            _ => self.heal_network(),
        }
    }

    fn timing_fault(&mut self, host: usize) {
        match self.rng.u8(..5) {
            0 | 1 => self.freeze(host),
            2 => (0..self.hosts.len()).for_each(|index| self.thaw(index)),
            3 => self.hosts[host].wall_skew_ms = self.rng.i64(-600_000..600_000),
            _ => self.fail_over(host, FailoverMode::Graceful),
        }
    }

    fn process_fault(&mut self, host: usize) {
        let (other, disk) = (self.any_host(), self.any_disk());
        match self.rng.u8(..9) {
            0 | 1 => self.kill(host),
            2 => [host, other].into_iter().for_each(|index| self.kill(index)),
            3 => self.stop(host),
            4 => self.fail_over(host, FailoverMode::Force),
            5 => {
                self.kill(host);
                self.start(host, disk);
            }
            6 => (0..self.hosts.len()).for_each(|index| self.readdress(index)),
            _ => (0..self.hosts.len()).for_each(|index| self.start(index, disk)),
        }
    }

    /// A replica fails to apply a write just before or after its master is lost, perhaps in the
    /// middle of its own election, and may restart. It must not win, and nothing may be lost.
    fn diverge_and_lose_master(&mut self) -> Result<(), Violation> {
        self.come_to_rest()?;
        let replica = self.any_host();
        let master = self.hosts[replica].awake().and_then(|it| it.cluster.myself().master_id());
        let Some(master) = self.hosts.iter().position(|it| Some(it.id) == master) else {
            return Ok(());
        };
        let backoff_ms = self.rng.u64(..3 * self.timeout_ms());
        if self.rng.bool() {
            self.fail_over(replica, FailoverMode::Graceful);
            let delay_ms = self.rng.u64(..10);
            self.run_for(delay_ms)?;
        }
        self.diverge(replica, backoff_ms);
        self.any_pause()?;
        match self.rng.u8(..4) {
            0 => self.kill(master),
            1 => self.freeze(master),
            2 => self.stop(master),
            _ => self.partition(&[master], true, true),
        }
        self.any_pause()?;
        if !self.checks.lossless && self.rng.bool() {
            self.kill(replica);
            self.start(replica, Disk::Whole);
            self.fail_over(replica, FailoverMode::Force);
        }
        self.any_pause()?;
        self.heal(Disk::Whole);
        Ok(())
    }

    /// Kills as many masters at once as the cluster can survive. Their slots must be served again.
    fn kill_masters_for_good(&mut self) -> Result<(), Violation> {
        self.come_to_rest()?;
        let running = || self.hosts.iter().filter_map(|host| host.process.as_ref());
        let voters = running().filter(|process| process.cluster.myself().slot_count() > 0).count();
        let followed: Vec<_> = running().filter_map(|it| it.cluster.myself().master_id()).collect();
        let mut victims: Vec<usize> = (0..self.hosts.len()).collect();
        victims.retain(|&index| followed.contains(&self.hosts[index].id));
        self.rng.shuffle(&mut victims);
        victims.truncate((voters - 1) / 2);
        victims.into_iter().for_each(|index| self.kill(index));
        self.converge()
    }

    /// Every replica stands at once in the next epoch, as stock ones may. Only the votes keep two
    /// from winning it.
    fn race_for_one_epoch(&mut self) -> Result<(), Violation> {
        self.checks.lossless = false;
        for index in 0..self.hosts.len() {
            self.drive(index, |cluster| cluster.choose_epochs(EpochChoice::Next));
            self.fail_over(index, FailoverMode::Force);
        }
        self.run_for(STEP_MS)
    }
}
