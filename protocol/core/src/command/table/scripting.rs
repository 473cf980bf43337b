//! Commands on scripts and functions.

use super::notation::*;

pub(super) const SPECS: &[Spec] = specs! { Scripting:
    Eval "eval" -3 [NOSCRIPT STALE SKIP_MONITOR NO_MANDATORY_KEYS MAY_REPLICATE] [SCRIPTING] "2.6.0"
        .keys(&[counted(2, READ_UPDATE)])
        => "script numkeys [key...] [arg...]", "Runs a Lua script";
    EvalRo "eval_ro" -3 [READONLY NOSCRIPT STALE SKIP_MONITOR NO_MANDATORY_KEYS] [SCRIPTING] "7.0.0"
        .keys(&[counted(2, READ)])
        => "script numkeys [key...] [arg...]", "Runs a Lua script that may not write";
    Evalsha "evalsha" -3 [NOSCRIPT STALE SKIP_MONITOR NO_MANDATORY_KEYS MAY_REPLICATE] [SCRIPTING] "2.6.0"
        .keys(&[counted(2, READ_UPDATE)])
        => "sha1 numkeys [key...] [arg...]", "Runs a cached script";
    EvalshaRo "evalsha_ro" -3 [READONLY NOSCRIPT STALE SKIP_MONITOR NO_MANDATORY_KEYS] [SCRIPTING] "7.0.0"
        .keys(&[counted(2, READ)])
        => "sha1 numkeys [key...] [arg...]", "Runs a cached script that may not write";
    Fcall "fcall" -3 [NOSCRIPT STALE SKIP_MONITOR NO_MANDATORY_KEYS MAY_REPLICATE] [SCRIPTING] "7.0.0"
        .keys(&[counted(2, READ_UPDATE)])
        => "function numkeys [key...] [arg...]", "Calls a function";
    FcallRo "fcall_ro" -3 [READONLY NOSCRIPT STALE SKIP_MONITOR NO_MANDATORY_KEYS] [SCRIPTING] "7.0.0"
        .keys(&[counted(2, READ)])
        => "function numkeys [key...] [arg...]", "Calls a function that may not write";
    Function "function" -2 [] [] "7.0.0"
        => "", "Manages libraries of functions";
    FunctionDelete "function|delete" 3 [WRITE NOSCRIPT] [SCRIPTING] "7.0.0"
        .spread(AllMasters, Merge::AllOk) .tips(&[ALL_SHARDS, ALL_SUCCEEDED])
        => "library-name", "Deletes a library";
    FunctionDump "function|dump" 2 [NOSCRIPT] [SCRIPTING] "7.0.0"
        => "", "Serializes all libraries for FUNCTION RESTORE";
    FunctionFlush "function|flush" -2 [WRITE NOSCRIPT] [SCRIPTING] "7.0.0"
        .spread(AllMasters, Merge::AllOk) .tips(&[ALL_SHARDS, ALL_SUCCEEDED])
        => "[ASYNC | SYNC]", "Deletes all libraries";
    FunctionHelp "function|help" 2 [LOADING STALE] [SCRIPTING] "7.0.0" .route(Proxy)
        => "", "Lists the subcommands";
    FunctionKill "function|kill" 2 [NOSCRIPT ALLOW_BUSY] [SCRIPTING] "7.0.0"
        .spread(AllMasters, Merge::AnyOk) .tips(&[ALL_SHARDS, ONE_SUCCEEDED])
        => "", "Stops the running function, unless it has written";
    FunctionList "function|list" -2 [NOSCRIPT] [SCRIPTING] "7.0.0" .tips(&[RANDOM_ORDER])
        => "[LIBRARYNAME library-name-pattern] [WITHCODE]", "Describes the libraries";
    FunctionLoad "function|load" -3 [WRITE DENYOOM NOSCRIPT] [SCRIPTING] "7.0.0"
        .spread(AllMasters, Merge::AllOk) .tips(&[ALL_SHARDS, ALL_SUCCEEDED])
        => "[REPLACE] function-code", "Adds a library";
    FunctionRestore "function|restore" -3 [WRITE DENYOOM NOSCRIPT] [SCRIPTING] "7.0.0"
        .spread(AllMasters, Merge::AllOk) .tips(&[ALL_SHARDS, ALL_SUCCEEDED])
        => "serialized-value [FLUSH | APPEND | REPLACE]",
        "Adds the libraries that FUNCTION DUMP gave";
    FunctionStats "function|stats" 2 [NOSCRIPT ALLOW_BUSY] [SCRIPTING] "7.0.0"
        .tips(&[RANDOM_OUTPUT, ALL_SHARDS, SPECIAL_RESPONSE])
        => "", "Shows the running function and counts the libraries";
    Script "script" -2 [] [] "2.6.0"
        => "", "Manages the script cache";
    ScriptDebug "script|debug" 3 [NOSCRIPT] [SCRIPTING] "3.2.0" .route(Refused)
        => "(YES | SYNC | NO)", "Sets the connection's script debugging mode";
    ScriptExists "script|exists" -3 [NOSCRIPT] [SCRIPTING] "2.6.0" .spread(AllMasters, Merge::And)
        .tips(&[ALL_SHARDS, AGG_LOGICAL_AND])
        => "sha1...", "Tells which scripts are cached";
    ScriptFlush "script|flush" -2 [NOSCRIPT] [SCRIPTING] "2.6.0" .spread(AllMasters, Merge::AllOk)
        .tips(&[ALL_NODES, ALL_SUCCEEDED])
        => "[ASYNC | SYNC]", "Empties the script cache";
    ScriptHelp "script|help" 2 [LOADING STALE] [SCRIPTING] "5.0.0" .route(Proxy)
        => "", "Lists the subcommands";
    ScriptKill "script|kill" 2 [NOSCRIPT ALLOW_BUSY] [SCRIPTING] "2.6.0"
        .spread(AllMasters, Merge::AnyOk) .tips(&[ALL_SHARDS, ONE_SUCCEEDED])
        => "", "Stops the running script, unless it has written";
    ScriptLoad "script|load" 3 [NOSCRIPT STALE] [SCRIPTING] "2.6.0"
        .spread(AllMasters, Merge::AllOk) .tips(&[ALL_NODES, ALL_SUCCEEDED])
        => "script", "Caches a script and gives its SHA-1";
};
