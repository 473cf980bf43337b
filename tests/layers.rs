//! The crates' dependencies follow the layers in `docs/architecture.md`.
//!
//! The graph is read from `Cargo.lock`, which Cargo brings up to date before it runs a test. It
//! includes the dependencies of tests and build scripts, and those for every platform and feature.

use std::collections::{BTreeMap, BTreeSet};
use std::process::Command;

const ROLES: &[&str] =
    &["slotmesh-dashboard", "slotmesh-node", "slotmesh-proxy", "slotmesh-sentinel"];

/// From the bottom up. A crate may depend only on crates in lower layers.
const LAYERS: &[&[&str]] = &[
    &["slotmesh-core", "slotmesh-host"],
    &["slotmesh-net"],
    &["slotmesh-aof", "slotmesh-cluster", "slotmesh-lua", "slotmesh-protocol", "slotmesh-store"],
    &["slotmesh-config", "slotmesh-rdb"],
    &["slotmesh-commands", "slotmesh-operations"],
    ROLES,
    &["slotmesh-harness", "slotmesh-parser-checks", "slotmesh-simulator"],
    &["slotmesh"],
];

/// The crates that must not depend on any of [`IO_CRATES`], even indirectly.
const PURE: &[&str] = &[
    "slotmesh-aof",
    "slotmesh-cluster",
    "slotmesh-commands",
    "slotmesh-core",
    "slotmesh-host",
    "slotmesh-lua",
    "slotmesh-rdb",
    "slotmesh-store",
];
const IO_CRATES: &[&str] = &["axum", "hyper", "mio", "rustls", "socket2", "tokio"];

#[derive(Default)]
struct Graph {
    /// The direct dependencies of each crate. Several versions of a crate count as one crate.
    dependencies: BTreeMap<&'static str, BTreeSet<&'static str>>,
    workspace: BTreeSet<&'static str>,
}

impl Graph {
    fn of_workspace() -> Graph {
        let mut graph = Graph::default();
        for package in include_str!("../Cargo.lock").split("[[package]]").skip(1) {
            // The quoted text of a dependency is `name` or `name version`.
            let names_after = |prefix| {
                let rests = package.lines().filter_map(move |line| line.strip_prefix(prefix));
                rests.map(|rest| rest.split(['"', ' ']).next().unwrap())
            };
            let name = names_after("name = \"").next().unwrap();
            graph.dependencies.entry(name).or_default().extend(names_after(" \""));
            if names_after("source = \"").next().is_none() {
                graph.workspace.insert(name);
            }
        }
        graph
    }

    fn with(mut self, from: &'static str, to: &'static str) -> Graph {
        self.dependencies.get_mut(from).unwrap().insert(to);
        self
    }

    /// The direct dependencies on a crate in the same layer or a higher one.
    fn upward_dependencies(&self) -> Vec<String> {
        let layer = |name: &str| LAYERS.iter().position(|layer| layer.contains(&name));
        let mut found = Vec::new();
        for from in &self.workspace {
            let ours = self.dependencies[from].intersection(&self.workspace);
            found.extend(
                ours.filter(|to| layer(to) >= layer(from)).map(|to| format!("{from} -> {to}")),
            );
        }
        found
    }

    /// A chain of dependencies from `start` to each of the `targets` that it can reach.
    fn chains(&self, start: &'static str, targets: &[&str]) -> Vec<String> {
        let (mut seen, mut found) = (BTreeSet::from([start]), Vec::new());
        let mut pending = vec![(start, start.to_string())];
        while let Some((from, chain)) = pending.pop() {
            for &to in self.dependencies[from].iter().filter(|&&to| seen.insert(to)) {
                let chain = format!("{chain} -> {to}");
                if targets.contains(&to) { found.push(chain) } else { pending.push((to, chain)) }
            }
        }
        found
    }
}

fn assert_none(chains: impl IntoIterator<Item = String>) {
    let chains = Vec::from_iter(chains);
    assert!(chains.is_empty(), "docs/architecture.md forbids:\n{}", chains.join("\n"));
}

#[test]
fn every_crate_has_a_layer() {
    let mut listed = LAYERS.concat();
    listed.sort_unstable();
    assert_eq!(listed, Vec::from_iter(Graph::of_workspace().workspace));
}

#[test]
fn dependencies_point_down() {
    assert_none(Graph::of_workspace().upward_dependencies());
}

#[test]
fn no_role_depends_on_another() {
    let graph = Graph::of_workspace();
    assert_none(ROLES.iter().flat_map(|role| graph.chains(role, ROLES)));
}

#[test]
fn pure_crates_do_not_depend_on_io_crates() {
    let graph = Graph::of_workspace();
    assert_none(PURE.iter().flat_map(|name| graph.chains(name, IO_CRATES)));
}

/// This depends on features, which `Cargo.lock` does not record, so it asks Cargo.
#[test]
fn the_operations_are_built_without_http() {
    let output = Command::new(env!("CARGO"))
        .args(["tree", "--frozen", "--package=slotmesh-operations", "--prefix=none"])
        .current_dir(env!("CARGO_MANIFEST_DIR"))
        .output()
        .unwrap();
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    let tree = String::from_utf8(output.stdout).unwrap();
    let has = |name| tree.lines().any(|line| line.split(' ').next() == Some(name));
    assert!(has("slotmesh-protocol") && !has("axum") && !has("hyper"), "{tree}");
}

#[test]
fn forbidden_dependencies_are_found() {
    let graph = Graph::of_workspace().with("slotmesh-cluster", "slotmesh-config");
    assert_eq!(graph.upward_dependencies(), ["slotmesh-cluster -> slotmesh-config"]);

    let graph = Graph::of_workspace().with("slotmesh-proxy", "slotmesh-node");
    assert_eq!(graph.chains("slotmesh-proxy", ROLES), ["slotmesh-proxy -> slotmesh-node"]);

    let graph = Graph::of_workspace().with("slotmesh-store", "slotmesh-protocol");
    let chain = "slotmesh-rdb -> slotmesh-store -> slotmesh-protocol -> tokio".to_string();
    assert!(graph.chains("slotmesh-rdb", IO_CRATES).contains(&chain));
}
