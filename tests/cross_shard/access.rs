//! A user's rules, on the steps that a coordinator takes for it.

use slotmesh_harness::{Cluster, show};

#[test]
fn contending_scripts_each_keep_their_own_users_rules() {
    let cluster = Cluster::start(3, 0, &["--save", ""]);
    let proxy = cluster.proxy(&["--threads", "1"]);
    let mut admin = proxy.client();
    // Each adds to `a` and then tries `b` and `c`, which lie on the other two shards.
    let script = "EVAL \"redis.call('incr', 'a') \
                  return {type(redis.pcall('incr', 'b')), type(redis.pcall('incr', 'c'))}\" 1 a";
    let mut clients = [("b", "[number, table]"), ("c", "[table, number]")].map(|(key, reply)| {
        admin.ok(&format!("ACL SETUSER {key} on nopass ~a ~{key} +@all"));
        let mut client = proxy.client();
        client.ok(&format!("AUTH {key} any"));
        (client, reply)
    });
    for _ in 0..20 {
        clients.iter_mut().for_each(|(client, _)| client.send(script));
        admin.send(script);
    }
    for _ in 0..20 {
        clients.iter_mut().for_each(|(client, reply)| client.check_next(reply));
        assert_eq!(show(&admin.receive()), "[number, number]");
    }
    admin.check("MGET a b c", "[60, 40, 40]");
}
