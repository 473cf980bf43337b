//! `MIGRATE` and its options, between standalone nodes.

use slotmesh_harness::{Port, Server, show, wait_until};

use crate::run_all;

#[test]
fn each_option_does_what_it_does_in_redis() {
    let (source, target) = (Server::node(&[]), Server::node(&[]));
    let (mut here, mut there) = (source.client(), target.client());
    let migrate = |rest: &str| format!("MIGRATE 127.0.0.1 {} {rest}", target.port());
    run_all(&mut here, ["SET a 1 EX 9000", "RPUSH b x y", "SET c 3", "SET d 4"]);

    here.check(&migrate("nothing 0 60000"), "NOKEY");
    here.ok(&migrate("a 2 60000 COPY"));
    there.ok("SELECT 2");
    assert!((8000..=9000).contains(&there.integer("TTL a")));
    let busy = "ERR Target instance replied with error: BUSYKEY";
    here.check_error(&migrate("'' 2 60000 KEYS a nothing b"), busy);
    here.check("EXISTS a b", "1");
    there.check("LRANGE b 0 -1", "[x, y]");
    here.ok(&migrate("a 2 60000 REPLACE"));
    here.check_error(
        &migrate("c 16 60000"),
        "ERR Target instance replied with error: ERR DB index",
    );
    here.check_error(&migrate("c 0 60000 KEYS d"), "ERR When using MIGRATE KEYS");
    here.check_error(&migrate("c 0 60000 AUTH2 user"), "ERR syntax");
    here.check_error(&migrate("c zero 60000"), "ERR value is not an integer");
    let closed = Port::reserve();
    here.check_error(&format!("MIGRATE 127.0.0.1 {} c 0 60000", closed.get()), "IOERR");
    here.check("EXISTS a b c d", "2");

    run_all(&mut there, ["CONFIG SET requirepass secret", "ACL SETUSER mover on >key ~* +@all"]);
    run_all(&mut there, ["CLIENT KILL TYPE normal"]);
    here.check_error(&migrate("c 2 60000"), "ERR Target instance replied with error: NOAUTH");
    here.check_error(
        &migrate("c 2 60000 AUTH no"),
        "ERR Target instance replied with error: WRONGPASS",
    );
    here.ok(&migrate("c 2 60000 AUTH secret"));
    let replies = here.pipeline(["MULTI", &migrate("d 2 60000 AUTH2 mover key"), "DBSIZE", "EXEC"]);
    assert_eq!(show(&replies[3]), "[OK, 0]");
    there.check("DBSIZE", "4");
}

#[test]
fn a_slow_target_holds_up_only_the_keys_on_their_way() {
    let (source, mut target) = (Server::node(&[]), Server::node(&[]));
    let [mut mover, mut writer, mut other] = [(); 3].map(|()| source.client());
    let migrate = format!("MIGRATE 127.0.0.1 {} key 0", target.port());
    other.ok("SET key 1");
    target.freeze();
    mover.check_error(&format!("{migrate} 20"), "IOERR error or timeout reading");
    other.check("GET key", "1");

    mover.send(&format!("{migrate} 60000"));
    wait_until("MIGRATE to start", || other.text("INFO commandstats").contains("migrate:calls=2"));
    writer.send("INCR key");
    other.check("INCR free", "1");
    writer.check_silent();
    target.thaw();
    mover.check_next("OK");
    writer.check_next("1");
    target.client().check("GET key", "1");
}
