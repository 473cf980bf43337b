//! The `ACL` subcommands that the proxy answers from its copy of the users.

use slotmesh_protocol::acl;
use slotmesh_protocol::command::Cmd;

use crate::commands::{Local, text};

pub(crate) fn handler(cmd: Cmd) -> Option<Local> {
    Some(match cmd {
        Cmd::AclWhoami => |worker, client, _, reply| {
            reply.bulk(worker.sessions[client].login.user_name());
            Ok(())
        },
        Cmd::AclUsers => |worker, _, _, reply| {
            reply.array(worker.users.iter().len());
            worker.users.iter().for_each(|account| reply.bulk(&account.name));
            Ok(())
        },
        Cmd::AclList => |worker, _, _, reply| {
            reply.array(worker.users.iter().len());
            for account in worker.users.iter() {
                reply.bulk([&b"user"[..], &account.name, &account.user.rules()].join(&b' '));
            }
            Ok(())
        },
        Cmd::AclGetuser => |worker, _, argv, reply| {
            match worker.users.get(&argv[2]) {
                Some(account) => account.user.write(reply),
                None => reply.null(),
            }
            Ok(())
        },
        Cmd::AclDryrun => |worker, _, argv, reply| {
            let user = worker.users.get(&argv[2]).map(|account| &account.user);
            acl::dry_run(&argv[2], user, argv.skip(3), reply).map_err(|error| text(&error).into())
        },
        _ => return None,
    })
}
