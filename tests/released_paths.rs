//! The public Rust paths of release 0.1.0 whose items have since moved.
//!
//! The test is that this file compiles. Add paths to it, but never remove or change one.

#![allow(unused_imports)]

mod protocol {
    use slotmesh_protocol::REDIS_VERSION;
}

mod protocol_acl {
    use slotmesh_protocol::acl::{
        BadRule, DEFAULT_NAME, DEFAULT_STAYS, Denial, HELLO_NEEDS_LOGIN, Log, NO_PASSWORD_IS_SET,
        NOAUTH, Occasion, Reason, Refusal, RuleError, Selector, Table, User, WRONGPASS, dry_run,
        entry, is_word, read_entry, read_listed, same_secret, set_user,
    };
}

mod protocol_command {
    use slotmesh_protocol::command::{
        Categories, Cmd, Flags, Group, KeyFlags, KeyPositions, LookupError, Merge, Route, Spec,
        all, describe, find, help, lookup,
    };
}

mod protocol_glob {
    use slotmesh_protocol::glob::matches;
}

mod protocol_link {
    use slotmesh_protocol::link::{
        BACKED_UP, DEFERRED, HUB, LATE_HEADER_BYTES, OPEN, OPEN_FENCED, SessionHeader, TRY_AGAIN,
        VERSION,
    };
}

mod protocol_monitoring {
    use slotmesh_protocol::monitoring::{
        CpuTime, Labels, MetricFamily, Metrics, Probe, routes, serve, serve_with, spawn,
    };
}

mod protocol_number {
    use slotmesh_protocol::number::{DoubleText, format_f64, human_bytes, parse_f64, parse_i64};
}

mod protocol_psync {
    use slotmesh_protocol::psync::{Answer, Envelope, Introduction, shake_hands, unusable};
}

mod protocol_resp {
    use slotmesh_protocol::resp::{
        Argv, ArgvIter, Header, OpenAggregate, OwnedArgv, Protocol, ProtocolError, Reply,
        ReplyBudget, ReplyScanner, RequestLimits, RequestParser, Value, encode_command, frame_len,
        is_refusal, split_words, write_bulk, write_header,
    };
}

mod protocol_slot {
    use slotmesh_protocol::slot::{CURSOR_SLOT_SHIFT, SLOT_COUNT, Slot, SlotSet};
}

mod protocol_topology {
    use slotmesh_protocol::topology::{
        Address, Epoch, Node, NodeFlags, NodeId, Topology, TopologyError, settle_claims,
    };
}

mod protocol_tracking {
    use slotmesh_protocol::tracking::{
        Asked, Mode, NO_SUCH_TARGET, Options, describe, make_exception,
    };
}

mod dashboard {
    use slotmesh_dashboard::{Access, Error, Member, MemberError, run};
}

mod dashboard_operations {
    use slotmesh_dashboard::operations::{
        Control, CreatePlan, Error, Measure, MoveRecord, NodeStatus, Peer, Plan, Problem,
        ProblemKind, Progress, Request, ShardPlan, SlotMove, Slots, Status, Step, Survey, Urgency,
        Way, await_caught_up, await_settled, connect_all, introduce, size,
    };
}

mod dashboard_operations_import {
    use slotmesh_dashboard::operations::import::{
        Import, ImportPlan, ImportProgress, Imported, Overwrite, Phase, Server, Source, Until,
        Verification, Verify,
    };
}

mod sentinel {
    use slotmesh_sentinel::{Answer, Effect, LinkId, Millis, Sentinel, Summary, TICK_MS};
}

mod sentinel_server {
    use slotmesh_sentinel::server::{Error, check, run};
}
