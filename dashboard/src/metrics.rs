//! The dashboard's own `/metrics` and `/readyz`: the cluster as it is seen from outside.

use slotmesh_protocol::monitoring::{MetricFamily, Metrics, Probe};
use slotmesh_protocol::tls::Tls;

use crate::observe::{Level, NodeView, Pictures, Role, State};

pub(crate) struct ClusterProbe(pub Pictures, pub Option<Tls>);

type NodeGauge = (&'static str, &'static str, fn(&NodeView) -> f64);

const NODE_GAUGES: [NodeGauge; 6] = [
    ("up", "Whether the node answers the dashboard.", |node| node.stats.is_some().into()),
    ("is_replica", "Whether the node is a replica.", |node| (node.role == Role::Replica).into()),
    ("pfail", "Whether the node is suspected, and has not failed.", |node| {
        node.is_suspected().into()
    }),
    ("fail", "Whether the node is marked FAIL.", |node| node.has_failed().into()),
    ("slots", "Slots that the node owns.", |node| node.slot_count() as f64),
    ("config_epoch", "The node's config epoch.", |node| node.config_epoch as f64),
];

impl Probe for ClusterProbe {
    fn metrics(&self) -> Vec<MetricFamily> {
        let picture = self.0.borrow().clone();
        let cluster = &picture.cluster;
        let mut metrics = Metrics::default();
        let mut gauge = |name: &str, help, labels: &[_], value| {
            metrics.gauge(&format!("slotmesh_dashboard_{name}"), help, labels, value)
        };
        gauge(
            "cluster_up",
            "Whether most nodes say that the cluster is up.",
            &[],
            (cluster.state == State::Ok).into(),
        );
        gauge(
            "cluster_healthy",
            "Whether the verdict is healthy.",
            &[],
            (cluster.health.level == Level::Healthy).into(),
        );
        gauge("current_epoch", "The highest epoch of any node.", &[], cluster.current_epoch as f64);
        gauge(
            "slots_served",
            "Slots whose master has not failed.",
            &[],
            cluster.slots_served as f64,
        );
        for node in &cluster.nodes {
            for (name, help, value) in NODE_GAUGES {
                gauge(
                    &format!("node_{name}"),
                    help,
                    &[("node", &node.addr), ("id", &node.id)],
                    value(node),
                );
            }
        }
        self.1.iter().for_each(|tls| tls.report(&mut metrics));
        metrics.finish()
    }

    fn ready(&self) -> Result<(), String> {
        match self.0.borrow().cluster.state {
            State::Unknown => Err("no node answers".into()),
            State::Ok | State::Fail => Ok(()),
        }
    }
}
