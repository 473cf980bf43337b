//! Commands on HyperLogLogs.

use super::notation::*;

pub(super) const SPECS: &[Spec] = specs! { HyperLogLog:
    Pfadd "pfadd" -2 [WRITE DENYOOM FAST] [HYPERLOGLOG] "2.8.9" .keys(&[one(1, INSERT)])
        => "key [element...]", "Shows elements to a HyperLogLog";
    Pfcount "pfcount" -2 [READONLY MAY_REPLICATE] [HYPERLOGLOG] "2.8.9"
        .keys(&[rest(1, READ_CACHING)])
        => "key...", "Estimates how many distinct elements HyperLogLogs have seen";
    Pfdebug "pfdebug" 3 [WRITE DENYOOM ADMIN] [HYPERLOGLOG] "2.8.9" .keys(&[one(2, READ_CACHING)])
        => "(GETREG | DECODE | ENCODING | TODENSE) key", "Looks inside a HyperLogLog";
    Pfmerge "pfmerge" -2 [WRITE DENYOOM] [HYPERLOGLOG] "2.8.9"
        .keys(&[one(1, READ_INSERT), rest(2, READ)])
        => "destkey sourcekey...", "Folds HyperLogLogs into one";
    Pfselftest "pfselftest" 1 [ADMIN] [HYPERLOGLOG] "2.8.9"
        => "", "Checks the HyperLogLog registers and estimator";
};
