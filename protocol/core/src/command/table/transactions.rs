//! Commands on transactions.

use super::notation::*;

pub(super) const SPECS: &[Spec] = specs! { Transactions:
    Discard "discard" 1 [NOSCRIPT LOADING STALE FAST ALLOW_BUSY] [TRANSACTION] "2.0.0" .route(Proxy)
        => "", "Drops the queued commands";
    Exec "exec" 1 [NOSCRIPT LOADING STALE SKIP_SLOWLOG] [TRANSACTION] "1.2.0" .route(Proxy)
        => "", "Runs the queued commands as one step";
    Multi "multi" 1 [NOSCRIPT LOADING STALE FAST ALLOW_BUSY] [TRANSACTION] "1.2.0" .route(Proxy)
        => "", "Starts queueing commands for EXEC";
    Unwatch "unwatch" 1 [NOSCRIPT LOADING STALE FAST ALLOW_BUSY] [TRANSACTION] "2.2.0" .route(Proxy)
        => "", "Ends all watches";
    Watch "watch" -2 [NOSCRIPT LOADING STALE FAST ALLOW_BUSY] [TRANSACTION] "2.2.0"
        .keys(&[rest(1, INSPECT)]) .route(Proxy)
        => "key...", "Makes the next EXEC fail if these keys change";
};
