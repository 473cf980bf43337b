//! An `AUTH` inside a transaction binds the commands after it.

use slotmesh_harness::Client;

use crate::{Setup, at_once};

fn exec(client: &mut Client, commands: &[&str]) -> String {
    let replies = at_once(client, &[&["MULTI"], commands, &["EXEC"]].concat());
    replies.rsplit(" | ").next().unwrap().into()
}

#[test]
fn the_commands_after_it_run_as_the_new_user() {
    let setup = Setup::new(&[]);
    setup.client().ok("ACL SETUSER limited on >pw ~a +@all");
    for login in ["AUTH limited pw", "HELLO 2 AUTH limited pw"] {
        let mut client = setup.client();
        let reply = exec(&mut client, &["SET b before", login, "SET b after", "SET a 1"]);
        assert!(reply.starts_with("[OK, ") && reply.ends_with(", OK]"), "{reply}");
        assert!(reply.contains("-NOPERM ACLs rules changed between"), "{reply}");
        client.check("ACL WHOAMI", "limited");
        setup.client().check("GET b", "before");
    }
    let reply = exec(&mut setup.client(), &["AUTH limited wrong", "SET b after"]);
    assert!(reply.starts_with("[-WRONGPASS") && reply.ends_with(", OK]"), "{reply}");
}

#[test]
fn a_script_after_it_is_bound_by_the_new_user() {
    let setup = Setup::new(&[]);
    setup.client().ok("ACL SETUSER limited on >pw ~a +@all");
    let script = "EVAL \"return redis.call('SET', 'b', 'script')\" 0";
    let reply = exec(&mut setup.client(), &["AUTH limited pw", script]);
    assert!(reply.starts_with("[OK, -ERR ACL failure in script"), "{reply}");
    let reply = exec(&mut setup.client(), &["SET b 1", "AUTH limited pw", script]);
    assert!(reply.starts_with("-EXECABORT"), "{reply}");
    setup.client().check("GET b", "(nil)");
    assert_eq!(exec(&mut setup.client(), &[script, "AUTH limited pw"]), "[OK, OK]");
}
