//! A master dies under load, and the proxy's clients go on.

use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::thread;

use slotmesh_harness::{Client, Cluster, Value, wait_until};

const KEYS: usize = 60;

/// Raises the flag when dropped, so that a failed assertion ends the load too.
struct StopOnDrop<'a>(&'a AtomicBool);

impl Drop for StopOnDrop<'_> {
    fn drop(&mut self) {
        self.0.store(true, Relaxed);
    }
}

fn read_all(client: &mut Client) {
    let replies = client.pipeline((0..KEYS).map(|number| format!("GET key{number}")));
    assert_eq!(
        replies,
        (0..KEYS).map(|number| Value::Bulk(number.to_string().into())).collect::<Vec<_>>()
    );
}

/// Replication is asynchronous, so the count may fall back; but no increment is applied twice.
fn increment(client: &mut Client, key: &str, ceiling: &mut i64) {
    *ceiling += 1;
    match client.call(&format!("INCR {key}")) {
        Value::Integer(count) => {
            assert!(count <= *ceiling, "{count} after at most {ceiling} increments");
            *ceiling = count;
        }
        other => assert!(
            matches!(&other, Value::Error(error) if error.starts_with("UNKNOWN")),
            "{other:?}"
        ),
    }
}

#[test]
fn a_killed_master_is_replaced_with_no_read_error_and_rejoins_as_a_replica() {
    let mut cluster = Cluster::start(3, 1, &["--cluster-node-timeout", "3000"]);
    let proxy = cluster.proxy(&[]);
    let (master, replica) = (0, 3);
    let counter = cluster.key_on(master, "counter");
    let mut client = proxy.client();
    (0..KEYS).for_each(|number| client.ok(&format!("SET key{number} {number}")));
    let held = cluster.nodes[master].client().text("DBSIZE");
    assert_ne!(held, "0");
    cluster.nodes[replica].client().check_eventually("DBSIZE", &held);
    let epoch_before = cluster.topology().highest_epoch();

    let (stop, reads, writes) = (AtomicBool::new(false), AtomicU64::new(0), AtomicU64::new(0));
    let (mut reader, mut writer, mut ceiling) = (proxy.client(), proxy.client(), 0);
    let repeat = |step: &mut dyn FnMut(), done: &AtomicU64| {
        let _stop = StopOnDrop(&stop);
        while !stop.load(Relaxed) {
            step();
            done.fetch_add(1, Relaxed);
        }
    };
    let await_progress = || {
        let wanted = [&reads, &writes].map(|done| (done, done.load(Relaxed) + 20));
        wait_until("more reads and writes", || {
            assert!(!stop.load(Relaxed), "the load failed");
            wanted.iter().all(|(done, count)| done.load(Relaxed) >= *count)
        });
    };
    thread::scope(|scope| {
        let _stop = StopOnDrop(&stop);
        scope.spawn(|| repeat(&mut || read_all(&mut reader), &reads));
        scope.spawn(|| repeat(&mut || increment(&mut writer, &counter, &mut ceiling), &writes));
        await_progress();

        cluster.nodes[master].kill();
        wait_until("the replica's election", || cluster.owner_of(&counter) == replica);
        assert!(cluster.topology().highest_epoch() > epoch_before);
        await_progress();

        cluster.nodes[master].start();
        wait_until("the old master to follow the new", || cluster.replicas_of(replica) == [master]);
        wait_until("its link", || {
            cluster.nodes[master].client().info("master_link_status") == "up"
        });
        await_progress();
    });

    let mut rejoined = cluster.nodes[master].client();
    rejoined.ok("READONLY");
    rejoined.check_eventually(&format!("GET {counter}"), &client.text(&format!("GET {counter}")));
}
