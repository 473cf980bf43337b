//! Our own commands, between a proxy and a node or between nodes. `COMMAND` does not show them.

use super::notation::*;

pub(super) const SPECS: &[Spec] = specs! { Mesh:
    Mesh "mesh" -2 [HIDDEN] [] "7.2.0" .route(Refused)
        => "", "Carries the traffic of proxies and coordinators";
    MeshAll "mesh|all" -3 [HIDDEN NOSCRIPT NO_MULTI SKIP_MONITOR] [] "7.2.0" .route(Refused)
        => "command [argument...]", "Runs a keyless command on every master as one step";
    MeshAs "mesh|as" -4 [HIDDEN NOSCRIPT NO_MULTI SKIP_MONITOR SKIP_SLOWLOG] [] "7.2.0"
        .route(Refused)
        => "user command [argument...]", "Binds a request's scripts to the rules of a proxy's client";
    MeshCache "mesh|cache" 3 [HIDDEN NOSCRIPT NO_MULTI SKIP_MONITOR LOADING STALE] [] "7.2.0"
        .route(Refused)
        => "script", "Caches a script as EVAL would, without running it";
    MeshCancel "mesh|cancel" 4 [HIDDEN NOSCRIPT NO_MULTI SKIP_MONITOR LOADING STALE ALLOW_BUSY]
        [] "7.2.0" .route(Refused)
        => "session (TIMEOUT | ERROR | GONE | DROP)", "Ends a session's wait";
    MeshChanges "mesh|changes" 2 [HIDDEN NOSCRIPT NO_MULTI SKIP_MONITOR LOADING STALE] [] "7.2.0"
        .route(Refused)
        => "", "Reports every change of a key, with the session that made it";
    MeshEvents "mesh|events" 3 [HIDDEN NOSCRIPT NO_MULTI SKIP_MONITOR LOADING STALE ALLOW_BUSY]
        [] "7.2.0" .route(Refused)
        => "after", "Gives the node's latest events";
    MeshExec "mesh|exec" -3 [HIDDEN NOSCRIPT NO_MULTI SKIP_MONITOR SKIP_SLOWLOG] [] "7.2.0"
        .route(Refused)
        => "watched [argument...]", "Runs a whole transaction";
    MeshHotkeys "mesh|hotkeys" 2 [HIDDEN NOSCRIPT NO_MULTI SKIP_MONITOR LOADING STALE ALLOW_BUSY]
        [] "7.2.0" .route(Refused)
        => "", "Gives the busiest keys";
    MeshImport "mesh|import" -4 [HIDDEN WRITE ADMIN NOSCRIPT NO_MULTI SKIP_MONITOR SKIP_SLOWLOG]
        [] "7.2.0" .route(Refused)
        => "verb move-id [argument...]", "Takes in slots that another master is moving here";
    MeshKeep "mesh|keep" 3 [ADMIN HIDDEN NOSCRIPT NO_MULTI LOADING STALE ALLOW_BUSY] [] "7.2.0"
        .route(Refused)
        => "milliseconds", "Expires no key for so long, while an import says which to delete";
    MeshKeycount "mesh|keycount" 3 [HIDDEN NOSCRIPT NO_MULTI SKIP_MONITOR LOADING STALE ALLOW_BUSY]
        [] "7.2.0" .route(Refused)
        => "node-id", "Gives how many keys another node had in its last heartbeat";
    MeshLargekeys "mesh|largekeys" 2 [HIDDEN NOSCRIPT NO_MULTI SKIP_MONITOR STALE]
        [] "7.2.0" .route(Refused)
        => "", "Gives the largest keys found so far, and keeps looking";
    MeshLink "mesh|link" -3 [HIDDEN NOSCRIPT NO_MULTI SKIP_MONITOR LOADING STALE ALLOW_BUSY]
        [] "7.2.0" .route(Refused)
        => "version [FENCE]", "Turns the connection into a link that carries many sessions";
    MeshLocal "mesh|local" -3 [READONLY HIDDEN NOSCRIPT NO_MULTI SKIP_MONITOR SKIP_SLOWLOG]
        [] "7.2.0" .route(Refused)
        => "command [argument...]", "Runs DBSIZE or KEYS here, and says which slots that covers";
    MeshLock "mesh|lock" -2 [HIDDEN NOSCRIPT NO_MULTI SKIP_MONITOR] [] "7.2.0" .route(Refused)
        => "[argument...]", "Locks keys for a coordinator";
    MeshMonitor "mesh|monitor" 2 [ADMIN HIDDEN NOSCRIPT NO_MULTI LOADING STALE] [] "7.2.0"
        .route(Refused)
        => "", "Shows each command as its session sent it, with that session";
    MeshProxies "mesh|proxies" 2 [HIDDEN NOSCRIPT NO_MULTI SKIP_MONITOR LOADING STALE ALLOW_BUSY]
        [] "7.2.0" .route(Refused)
        => "", "Gives what each proxy last said of itself";
    MeshProxy "mesh|proxy" 4 [HIDDEN NOSCRIPT NO_MULTI SKIP_MONITOR LOADING STALE ALLOW_BUSY]
        [] "7.2.0" .route(Refused)
        => "address report", "Keeps what a proxy says of itself";
    MeshReads "mesh|reads" 4 [HIDDEN NOSCRIPT NO_MULTI SKIP_MONITOR LOADING STALE] [] "7.2.0"
        .route(Refused)
        => "first step", "Reports every key that the scripts of some sessions read";
    MeshResume "mesh|resume" 2 [HIDDEN NOSCRIPT NO_MULTI SKIP_MONITOR LOADING STALE ALLOW_BUSY]
        [] "7.2.0" .route(Refused)
        => "", "Lets a session's requests run again after a refusal";
    MeshScan "mesh|scan" -3 [READONLY HIDDEN NOSCRIPT NO_MULTI SKIP_MONITOR] [] "7.2.0"
        .route(Refused)
        => "cursor [argument...]", "Scans up to the next slot that this node does not hold";
    MeshScripts "mesh|scripts" -2 [HIDDEN NOSCRIPT NO_MULTI SKIP_MONITOR LOADING STALE] [] "7.2.0"
        .route(Refused)
        => "[INDEX | sha1]", "Gives the cached scripts, a list of them, or one";
    MeshStep "mesh|step" -2 [HIDDEN NOSCRIPT NO_MULTI SKIP_MONITOR] [] "7.2.0" .route(Refused)
        => "[argument...]", "Runs a coordinator's step on locked keys";
    MeshUnlock "mesh|unlock" -2 [HIDDEN NOSCRIPT NO_MULTI SKIP_MONITOR LOADING STALE] [] "7.2.0"
        .route(Refused)
        => "[argument...]", "Frees a coordinator's locks";
    MeshUnwatch "mesh|unwatch" 2 [HIDDEN NOSCRIPT NO_MULTI SKIP_MONITOR LOADING STALE ALLOW_BUSY]
        [] "7.2.0" .route(Refused)
        => "", "Ends a session's watches";
    MeshUsers "mesh|users" -3
        [HIDDEN NOSCRIPT NO_MULTI SKIP_MONITOR SKIP_SLOWLOG LOADING STALE ALLOW_BUSY] [] "7.2.0"
        .route(Refused)
        => "(GET | PUT | FILE | FOLLOW | BEHIND) [argument...]", "Gives or takes all the users";
    MeshWait "mesh|wait" -2 [HIDDEN NOSCRIPT NO_MULTI SKIP_MONITOR] [] "7.2.0" .route(Refused)
        => "[argument...]", "Tells a coordinator when keys that it waits on are written";
    MeshWatch "mesh|watch" -3 [HIDDEN NOSCRIPT NO_MULTI SKIP_MONITOR LOADING STALE ALLOW_BUSY]
        [] "7.2.0" .keys(&[rest(2, INSPECT)]) .route(Refused)
        => "key...", "Watches keys for a session";
};
