//! Commands on connections.

use super::notation::*;

pub(super) const SPECS: &[Spec] = specs! { Connection:
    Auth "auth" -2 [NOSCRIPT LOADING STALE FAST NO_AUTH ALLOW_BUSY] [CONNECTION] "1.0.0"
        .route(Proxy)
        => "[username] password", "Logs in";
    Client "client" -2 [] [] "2.4.0" .route(Proxy)
        => "", "Manages connections";
    ClientCaching "client|caching" 3 [NOSCRIPT LOADING STALE] [CONNECTION] "6.0.0" .route(Proxy)
        => "(YES | NO)", "Says whether the next command's keys are tracked";
    ClientGetname "client|getname" 2 [NOSCRIPT LOADING STALE] [CONNECTION] "2.6.9" .route(Proxy)
        => "", "Reads this connection's name";
    ClientGetredir "client|getredir" 2 [NOSCRIPT LOADING STALE] [CONNECTION] "6.0.0" .route(Proxy)
        => "", "Tells which connection gets this one's invalidations";
    ClientHelp "client|help" 2 [LOADING STALE] [CONNECTION] "5.0.0" .route(Proxy)
        => "", "Lists the subcommands";
    ClientId "client|id" 2 [NOSCRIPT LOADING STALE] [CONNECTION] "5.0.0" .route(Proxy)
        => "", "Reads this connection's ID";
    ClientInfo "client|info" 2 [NOSCRIPT LOADING STALE] [CONNECTION] "6.2.0" .route(Proxy)
        .tips(&[RANDOM_OUTPUT])
        => "", "Describes this connection";
    ClientKill "client|kill" -3 [ADMIN NOSCRIPT LOADING STALE] [CONNECTION] "2.4.0" .route(Proxy)
        => "[ip:port] [ID client-id] [TYPE (NORMAL | MASTER | REPLICA | PUBSUB)] [USER username] \
            [ADDR ip:port] [LADDR ip:port] [SKIPME (YES | NO)]",
        "Closes the connections that match";
    ClientList "client|list" -2 [ADMIN NOSCRIPT LOADING STALE] [CONNECTION] "2.4.0" .route(Proxy)
        .tips(&[RANDOM_OUTPUT])
        => "[TYPE (NORMAL | MASTER | REPLICA | PUBSUB)] [ID client-id...]",
        "Describes the connections";
    ClientNoEvict "client|no-evict" 3 [ADMIN NOSCRIPT LOADING STALE] [CONNECTION] "7.0.0"
        .route(Proxy)
        => "(ON | OFF)", "Exempts this connection from client eviction";
    ClientNoTouch "client|no-touch" 3 [NOSCRIPT LOADING STALE] [CONNECTION] "7.2.0" .route(Proxy)
        => "(ON | OFF)", "Keeps this connection's reads from marking keys as used";
    ClientPause "client|pause" -3 [ADMIN NOSCRIPT LOADING STALE] [CONNECTION] "2.9.50"
        .spread(AllMasters, Merge::AllOk)
        => "timeout [WRITE | ALL]", "Holds back commands for a time";
    ClientReply "client|reply" 3 [NOSCRIPT LOADING STALE] [CONNECTION] "3.2.0" .route(Proxy)
        => "(ON | OFF | SKIP)", "Turns replies off or on";
    ClientSetinfo "client|setinfo" 4 [NOSCRIPT LOADING STALE] [CONNECTION] "7.2.0" .route(Proxy)
        .tips(&[ALL_NODES, ALL_SUCCEEDED])
        => "(LIB-NAME libname | LIB-VER libver)", "Records the client library's name or version";
    ClientSetname "client|setname" 3 [NOSCRIPT LOADING STALE] [CONNECTION] "2.6.9" .route(Proxy)
        .tips(&[ALL_NODES, ALL_SUCCEEDED])
        => "connection-name", "Names this connection";
    ClientTracking "client|tracking" -3 [NOSCRIPT LOADING STALE] [CONNECTION] "6.0.0" .route(Proxy)
        => "(ON | OFF) [REDIRECT client-id] [PREFIX prefix]... [BCAST] [OPTIN] [OPTOUT] [NOLOOP]",
        "Turns invalidation messages on or off";
    ClientTrackinginfo "client|trackinginfo" 2 [NOSCRIPT LOADING STALE] [CONNECTION] "6.2.0"
        .route(Proxy)
        => "", "Shows this connection's tracking settings";
    ClientUnblock "client|unblock" -3 [ADMIN NOSCRIPT LOADING STALE] [CONNECTION] "5.0.0"
        .route(Proxy)
        => "client-id [TIMEOUT | ERROR]", "Ends another connection's wait";
    ClientUnpause "client|unpause" 2 [ADMIN NOSCRIPT LOADING STALE] [CONNECTION] "6.2.0"
        .spread(AllMasters, Merge::AllOk)
        => "", "Ends a pause";
    Echo "echo" 2 [LOADING STALE FAST] [CONNECTION] "1.0.0" .route(Proxy)
        => "message", "Answers with its argument";
    Hello "hello" -1 [NOSCRIPT LOADING STALE FAST NO_AUTH ALLOW_BUSY] [CONNECTION] "6.0.0"
        .route(Proxy)
        => "[protover [AUTH username password] [SETNAME clientname]]",
        "Chooses the protocol and describes the server";
    Ping "ping" -1 [FAST] [CONNECTION] "1.0.0" .route(Proxy) .tips(&[ALL_SHARDS, ALL_SUCCEEDED])
        => "[message]", "Checks that the server answers";
    Quit "quit" -1 [NOSCRIPT LOADING STALE FAST NO_AUTH ALLOW_BUSY] [CONNECTION] "1.0.0"
        .route(Proxy)
        => "", "Closes the connection";
    Reset "reset" 1 [NOSCRIPT LOADING STALE FAST NO_AUTH ALLOW_BUSY] [CONNECTION] "6.2.0"
        .route(Proxy)
        => "", "Makes the connection like a new one";
    Select "select" 2 [LOADING STALE FAST] [CONNECTION] "1.0.0" .route(Proxy)
        => "index", "Chooses the database";
};
