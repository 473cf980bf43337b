//! Slots move between nodes under load and under faults, and keys move by `MIGRATE`.

mod faults;
mod import;
mod key_by_key;
mod load;
mod migrate;
mod operator;
mod whole;

use std::collections::BTreeMap;

use slotmesh_harness::{Client, Cluster, Server, Value, show, wait_for, wait_until};
use slotmesh_protocol::slot::Slot;

/// Slots of the first of three shards, with `{b}` (3300) and without `{f}` (3168).
const MOVED: &str = "0 3000 3200 4000";

fn is_moved(key: &str) -> bool {
    matches!(Slot::of(key.as_bytes()).get(), 0..=3000 | 3200..=4000)
}

fn id_of(node: &Server) -> String {
    node.client().text("CLUSTER MYID")
}

/// A move, as its source tells of it.
struct Move {
    source: Client,
    id: String,
}

impl Move {
    fn start(cluster: &Cluster, from: usize, to: usize, options: &str, slots: &str) -> Move {
        let mut source = cluster.nodes[from].client();
        let command =
            format!("CLUSTER MOVESLOTS {} {options} SLOTS {slots}", id_of(&cluster.nodes[to]));
        let id = wait_for("the source to take the move", || {
            let reply = source.text(&command);
            assert!(!reply.starts_with('-') || reply.starts_with("-TRYAGAIN"), "{reply}");
            (!reply.starts_with('-')).then_some(reply)
        });
        Move { source, id }
    }

    fn field(&mut self, name: &str) -> String {
        record(&mut self.source, &self.id).remove(name).unwrap()
    }

    #[track_caller]
    fn wait_for_stage(&mut self, stage: &str) {
        wait_until(&format!("the stage {stage}"), || {
            let record = record(&mut self.source, &self.id);
            let has_ended = ["done", "failed", "cancelled"].contains(&record["stage"].as_str());
            assert!(!has_ended || record["stage"] == stage, "{record:?}");
            record["stage"] == stage
        });
    }

    fn hold(&mut self, stage: &str) {
        self.source.ok(&format!("CLUSTER HOLDMOVE {} {stage}", self.id));
    }

    #[track_caller]
    fn finish(&mut self) {
        self.hold("NONE");
        self.wait_for_stage("done");
    }
}

fn record(node: &mut Client, id: &str) -> BTreeMap<String, String> {
    let fields = |record: &Value| {
        let pairs = record.as_array().unwrap().chunks(2);
        BTreeMap::from_iter(pairs.map(|pair| (show(&pair[0]), show(&pair[1]))))
    };
    let moves = node.call("CLUSTER MOVES");
    moves.as_array().unwrap().iter().map(fields).find(|it| it["id"] == id).unwrap_or_default()
}

/// The keys that a node holds, hidden ones too.
fn stored_keys(node: &Server) -> usize {
    node.metric("slotmesh_node_keys") as usize
}

/// Runs commands that must not fail.
#[track_caller]
fn run_all(client: &mut Client, commands: impl IntoIterator<Item = impl AsRef<str>>) {
    for reply in client.pipeline(commands) {
        assert!(!matches!(reply, Value::Error(_)), "{reply:?}");
    }
}
