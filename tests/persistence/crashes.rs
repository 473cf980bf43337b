//! SIGKILL at random moments.

use std::sync::atomic::{AtomicI64, Ordering::SeqCst};
use std::thread;

use slotmesh_harness::{PATIENCE, Server, Value, wait_until};
use slotmesh_protocol::client::BlockingConnection;

use crate::{AOF, fill};

/// Counts up in two keys at once until the node dies, and starts a rewrite whenever none runs.
fn count_up(mut link: BlockingConnection, acknowledged: &AtomicI64) -> std::io::Result<()> {
    for _ in 0..100_000 {
        for command in [&["BGREWRITEAOF"][..], &["MULTI"], &["INCR", "n"], &["RPUSH", "list", "x"]]
        {
            link.call(command)?;
        }
        let Value::Array(replies) = link.call(&["EXEC"])? else { panic!("EXEC failed") };
        acknowledged.store(replies[0].as_integer().unwrap(), SeqCst);
    }
    Ok(())
}

#[test]
fn with_appendfsync_always_no_acknowledged_write_is_lost() {
    let mut node = Server::node(&[&AOF[..], &["--appendfsync", "always"]].concat());
    fill(&mut node.client(), "key", 6000);
    let (mut rng, acknowledged) = (fastrand::Rng::with_seed(1), AtomicI64::new(0));
    for _ in 0..10 {
        let link = BlockingConnection::connect(node.address(), PATIENCE).unwrap();
        let goal = acknowledged.load(SeqCst) + rng.i64(1..60);
        thread::scope(|scope| {
            scope.spawn(|| count_up(link, &acknowledged));
            wait_until("some writes", || acknowledged.load(SeqCst) >= goal);
            node.kill();
        });
        node.start();
        let mut client = node.client();
        let count = client.integer("LLEN list");
        assert!(
            (0..=1).contains(&(count - acknowledged.load(SeqCst))),
            "{count} of {acknowledged:?}"
        );
        client.check("GET n", &count.to_string());
        client.check("DBSIZE", "6002");
    }
    let log = node.log();
    assert!(log.matches("Rewriting the AOF").count() > log.matches("Rewrote the AOF").count());
}
