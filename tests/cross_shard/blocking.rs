use crate::{Mesh, transact};

/// Sends a blocking command, and waits until there are so many `waiters` in all, and those whose
/// keys span shards hold so many `places` in the shards' lines.
fn block(mesh: &Mesh, command: &str, waiters: u64, places: u64) -> slotmesh_harness::Client {
    let mut client = mesh.client();
    client.send(command);
    mesh.wait_for_total("cross_shard_places", places);
    mesh.wait_for_total("blocked_clients", waiters);
    client
}

#[test]
fn waiters_on_one_shard_and_on_many_are_served_in_order_of_arrival() {
    let mesh = Mesh::start();
    let [a, b, c] = mesh.keys("queue");
    let mut first = block(&mesh, &format!("BLPOP {a} {b} 0"), 1, 2);
    let mut second = block(&mesh, &format!("BLPOP {b} 0"), 2, 2);
    let mut third = block(&mesh, &format!("BLMOVE {b} {c} LEFT LEFT 0"), 3, 3);
    let mut fourth = block(&mesh, &format!("BLPOP {c}x {b} 0"), 4, 5);

    mesh.client().check(&format!("RPUSH {b} 1 2 3"), "3");
    first.check_next(&format!("[{b}, 1]"));
    second.check_next(&format!("[{b}, 2]"));
    third.check_next("3");
    fourth.check_silent();
}

#[test]
fn a_waiter_takes_one_element_from_the_first_of_its_keys() {
    let mesh = Mesh::start();
    let ([a, b, c], mut client) = (mesh.keys("queue"), mesh.client());
    let mut waiter = block(&mesh, &format!("BZPOPMIN {c} {b} {a} 0"), 1, 3);
    transact(&mut client, &[format!("ZADD {a} 1 a"), format!("ZADD {b} 2 b")]);
    waiter.check_next(&format!("[{b}, b, 2]"));
    client.check(&format!("ZCARD {a}"), "1");
    mesh.wait_for_total("total_blocking_keys", 0);
}

#[test]
fn a_client_that_has_left_takes_nothing() {
    let mesh = Mesh::start();
    let ([a, b, _], mut client) = (mesh.keys("queue"), mesh.client());
    drop(block(&mesh, &format!("BRPOP {a} {b} 0"), 1, 2));
    mesh.wait_for_total("total_blocking_keys", 0);
    client.check(&format!("RPUSH {b} 1"), "1");
    client.check(&format!("LLEN {b}"), "1");
}

#[test]
fn readers_of_several_streams_get_only_what_is_new() {
    let mesh = Mesh::start();
    let ([a, b, _], mut client) = (mesh.keys("stream"), mesh.client());
    client.check(&format!("XADD {b} 1-0 old 1"), "1-0");
    let mut reader = block(&mesh, &format!("XREAD BLOCK 0 STREAMS {a} {b} $ $"), 1, 2);
    client.check(&format!("XADD {b} 2-0 new 2"), "2-0");
    reader.check_next(&format!("[[{b}, [[2-0, [new, 2]]]]]"));

    client.ok(&format!("XGROUP CREATE {a} g $ MKSTREAM"));
    client.ok(&format!("XGROUP CREATE {b} g $"));
    mesh.wait_for_total("total_blocking_keys", 0);
    let mut member =
        block(&mesh, &format!("XREADGROUP GROUP g c BLOCK 0 STREAMS {a} {b} > >"), 1, 2);
    client.check(&format!("XADD {b} 3-0 job 3"), "3-0");
    member.check_next(&format!("[[{b}, [[3-0, [job, 3]]]]]"));
}

#[test]
fn competing_workers_take_every_job_exactly_once() {
    const JOBS: usize = 600;
    let mesh = Mesh::start();
    let keys = mesh.keys("queue");
    let work = |worker: usize| {
        let (mut client, mut taken) = (mesh.client(), Vec::new());
        let order = [0, 1, 2].map(|n| keys[(n + worker) % 3].as_str()).join(" ");
        loop {
            let reply = client.call(&format!("BLPOP {order} 0"));
            match reply.as_array().unwrap()[1].as_str().unwrap().parse::<usize>() {
                Ok(job) => taken.push(job),
                Err(_) => return taken,
            }
        }
    };
    let mut taken = std::thread::scope(|scope| {
        let workers = [0, 1, 2, 3].map(|worker| scope.spawn(move || work(worker)));
        let mut producer = mesh.client();
        (0..JOBS).for_each(|job| drop(producer.call(&format!("RPUSH {} {job}", keys[job % 3]))));
        producer.check_eventually(&format!("EXISTS {}", keys.join(" ")), "0");
        producer.call(&format!("RPUSH {} stop stop stop stop", keys[0]));
        Vec::from_iter(workers.into_iter().flat_map(|worker| worker.join().unwrap()))
    });
    taken.sort_unstable();
    assert_eq!(taken, Vec::from_iter(0..JOBS));
}

#[test]
fn a_wait_outlives_the_failover_of_either_shard() {
    for victim in [0, 1] {
        let mut mesh = Mesh::with(1, &[], &[]);
        let [a, b, _] = mesh.keys("queue");
        let mut waiter = block(&mesh, &format!("BLPOP {a} {b} 0"), 1, 2);
        mesh.cluster.nodes[victim].kill();
        slotmesh_harness::wait_until("the failover", || {
            mesh.cluster.owner_of([&a, &b][victim]) != victim
        });
        mesh.client().check(&format!("RPUSH {b} job"), "1");
        waiter.check_next(&format!("[{b}, job]"));
    }
}

#[test]
fn a_master_is_deposed_while_a_waiter_that_it_has_signalled_keeps_its_place() {
    let mut mesh = Mesh::with(1, &["--cluster-node-timeout", "60000"], &[]);
    let ([a, b, _], heir) = (mesh.keys("queue"), mesh.cluster.replicas_of(1)[0]);
    let mut waiter = block(&mesh, &format!("BLPOP {a} {b} 0"), 1, 2);
    mesh.cluster.nodes[0].freeze();
    let mut master = mesh.cluster.nodes[1].client();
    master.check(&format!("RPUSH {b} job"), "1");
    master.check("WAIT 1 0", "1");
    mesh.cluster.nodes[heir].client().ok("CLUSTER FAILOVER TAKEOVER");
    master.wait_for_info("role", "slave");
    mesh.cluster.nodes[0].thaw();
    waiter.check_next(&format!("[{b}, job]"));
}
