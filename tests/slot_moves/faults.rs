//! The source or the target dies at each stage, and one owner is left with all the data.

use slotmesh_harness::{Client, Cluster, Server, wait_until};
use slotmesh_protocol::slot::Slot;

use crate::{MOVED, Move, is_moved, stored_keys};

const KEYS: usize = 300;
const STAGES: [&str; 6] = ["connecting", "copying", "following", "paused", "switching", "cleaning"];
const FLAGS: [&str; 4] = ["--cluster-node-timeout", "5000", "--save", ""];

fn keys() -> impl Iterator<Item = String> {
    (0..).map(|number| format!("key{number}")).filter(|key| is_moved(key)).take(KEYS)
}

fn is_in_transit(node: &Server) -> bool {
    std::fs::read_to_string(node.dir().join("nodes.conf")).unwrap().contains("transit")
}

/// A cluster with keys in the slots that move, each of which holds how often it was raised.
struct Rig {
    cluster: Cluster,
    client: Client,
    raised: usize,
    _proxy: Server,
}

impl Rig {
    fn start(replicas: usize, flags: &[&str]) -> Rig {
        let cluster = Cluster::start(3, replicas, &[&FLAGS, flags].concat());
        let proxy = cluster.proxy(&["--failover-hold", "50s"]);
        let mut rig = Rig { cluster, client: proxy.client(), raised: 0, _proxy: proxy };
        rig.raise();
        rig
    }

    /// Checks and raises every key, and waits until the replicas have that.
    fn raise(&mut self) {
        self.raised += 1;
        for reply in self.client.pipeline(keys().map(|key| format!("INCR {key}"))) {
            assert_eq!(reply.as_integer(), Some(self.raised as i64), "{reply:?}");
        }
        if self.cluster.nodes.len() > 3 {
            self.client.check_eventually("WAIT 1 1000", "1");
        }
    }

    /// Starts a move from the slots' owner to the next shard, and takes it to a stage.
    fn reach(&mut self, stage: &str) -> (Move, usize, usize) {
        let source = self.cluster.owner_of("{b}");
        let shards = [self.cluster.owner_of("{f}"), self.cluster.owner_of("{c}")];
        let target = shards[usize::from(source == shards[0])];
        let options = match stage {
            "connecting" => "HOLD connecting",
            "copying" => "RATE 2000",
            _ => "HOLD following",
        };
        let mut moving = Move::start(&self.cluster, source, target, options, MOVED);
        if stage == "copying" {
            wait_until("a part to be copied", || stored_keys(&self.cluster.nodes[target]) > 0);
        } else if stage != "connecting" {
            moving.wait_for_stage("following");
            self.raise();
            moving.hold(stage);
        }
        moving.wait_for_stage(stage);
        (moving, source, target)
    }

    /// Waits until the cluster is whole, and each key is in one shard and no other.
    fn check(&mut self) {
        let (nodes, copies) = (&self.cluster.nodes, self.cluster.nodes.len() / 3);
        wait_until("the move to be cleared up", || {
            let is_whole = |node: &Server| {
                let mut client = node.client();
                client.info("cluster_state") == "ok" && client.info("master_link_status") != "down"
            };
            nodes.iter().all(|node| is_whole(node) && !is_in_transit(node))
                && nodes.iter().map(stored_keys).sum::<usize>() == copies * KEYS
        });
        wait_until("all to see each other", || {
            nodes.iter().all(|node| !node.client().text("CLUSTER NODES").contains("fail"))
        });
        self.raise();
    }

    fn kill_at_each_stage(&mut self, kills_source: bool) {
        for stage in STAGES {
            let (mut moving, source, target) = self.reach(stage);
            let victim = if kills_source { source } else { target };
            let heirs = self.cluster.replicas_of(victim);
            self.cluster.nodes[victim].kill();
            if !kills_source {
                // The move may have failed already.
                moving.source.call(&format!("CLUSTER HOLDMOVE {} NONE", moving.id));
                moving.source.call(&format!("CLUSTER CANCELMOVE {}", moving.id));
            }
            for heir in heirs {
                wait_until("the failover", || {
                    self.cluster.nodes[heir].client().info("role") == "master"
                });
            }
            self.cluster.nodes[victim].start();
            self.check();
        }
    }
}

#[test]
fn a_source_that_dies_at_any_stage_is_replaced_by_its_replica() {
    Rig::start(1, &[]).kill_at_each_stage(true);
}

#[test]
fn a_target_that_dies_at_any_stage_is_replaced_by_its_replica() {
    Rig::start(1, &[]).kill_at_each_stage(false);
}

#[test]
fn without_replicas_either_side_comes_back_from_its_aof() {
    let mut rig = Rig::start(0, &["--appendonly", "yes"]);
    rig.kill_at_each_stage(true);
    rig.kill_at_each_stage(false);
}

/// A frozen replica of the source keeps the target's claim from being settled.
#[test]
fn a_death_between_the_claim_and_its_settlement_loses_nothing() {
    let mut rig = Rig::start(1, &[]);
    for kills_source in [false, true] {
        let (mut moving, source, target) = rig.reach("switching");
        let bystander = rig.cluster.replicas_of(source)[0];
        rig.cluster.nodes[bystander].freeze();
        moving.hold("NONE");
        let owner = || Some(rig.cluster.view_of(source)?.owner(Slot::of(b"b"))?.address.port);
        wait_until("the target's claim", || owner() == Some(rig.cluster.nodes[target].port()));
        assert_eq!(stored_keys(&rig.cluster.nodes[source]), KEYS);
        let victim = if kills_source { source } else { target };
        rig.cluster.nodes[victim].kill();
        rig.cluster.nodes[bystander].thaw();
        rig.cluster.nodes[victim].start();
        rig.check();
    }
}

#[test]
fn a_replica_from_outside_the_cluster_does_not_stand_in_for_the_targets_own() {
    let cluster = Cluster::start(2, 1, &["--save", ""]);
    let mut replica = cluster.nodes[cluster.replicas_of(1)[0]].client();
    let mut target = cluster.nodes[1].client();
    replica.ok("CONFIG SET masteruser nobody masterauth wrong");
    target.call("CLIENT KILL TYPE replica");
    let outsider =
        Server::node(&["--replicaof", &format!("127.0.0.1 {}", cluster.nodes[1].port())]);
    outsider.client().wait_for_info("master_link_status", "up");
    cluster.nodes[0].client().ok("SET b 1");

    let mut moving = Move::start(&cluster, 0, 1, "", MOVED);
    wait_until("the outsider to have the key", || outsider.client().integer("DBSIZE") == 1);
    // Each of these takes a turn of the target's loop, and an acknowledgement.
    for _ in 0..50 {
        target.ok("SET a 1");
        target.check("WAIT 1 0", "1");
    }
    assert_eq!(moving.field("stage"), "copying");
    replica.ok("CONFIG SET masteruser '' masterauth ''");
    moving.finish();
    assert_eq!(stored_keys(&cluster.nodes[cluster.replicas_of(1)[0]]), 2);
}
