//! Directives whose value is one of a few words.

use crate::kind::choice;

choice! {
    /// Which keys are evicted at `maxmemory`.
    MaxmemoryPolicy {
        VolatileLru = "volatile-lru",
        VolatileLfu = "volatile-lfu",
        VolatileRandom = "volatile-random",
        VolatileTtl = "volatile-ttl",
        AllkeysLru = "allkeys-lru",
        AllkeysLfu = "allkeys-lfu",
        AllkeysRandom = "allkeys-random",
        NoEviction = "noeviction",
    }
}

impl MaxmemoryPolicy {
    /// Whether keys record how often they are used, instead of how lately.
    pub fn is_lfu(self) -> bool {
        matches!(self, Self::VolatileLfu | Self::AllkeysLfu)
    }
}

choice! {
    /// When the append-only file is flushed to disk.
    AppendFsync { Everysec = "everysec", Always = "always", No = "no" }
}

choice! {
    /// Who may use a dangerous feature: nobody, everybody, or clients on this machine.
    Permission { No = "no", Yes = "yes", Local = "local" }
}

impl Permission {
    pub fn allows(self, client_is_local: bool) -> bool {
        self == Self::Yes || (self == Self::Local && client_is_local)
    }
}

choice! {
    /// Whether a replica loads its master's snapshot straight from the socket.
    DisklessLoad { Disabled = "disabled", OnEmptyDb = "on-empty-db", Swapdb = "swapdb" }
}

choice! {
    /// How redirects and `CLUSTER SLOTS` name a node.
    EndpointType { Ip = "ip", Hostname = "hostname", UnknownEndpoint = "unknown-endpoint" }
}

choice! {
    /// What an error does in a command from the master or from the append-only file.
    PropagationErrorBehavior { Ignore = "ignore", Panic = "panic", PanicOnReplicas = "panic-on-replicas" }
}

choice! {
    /// Which payloads Redis checks in depth. slotmesh checks them all.
    SanitizePayload { No = "no", Yes = "yes", Clients = "clients" }
}

choice! {
    /// The service manager that Redis reports to.
    Supervised { Upstart = "upstart", Systemd = "systemd", Auto = "auto", No = "no" }
}

choice! {
    /// How Redis adjusts its standing with the kernel's out-of-memory killer.
    OomScoreAdjust { No = "no", Yes = "yes", Relative = "relative", Absolute = "absolute" }
}

choice! {
    /// The channels that a new ACL user may use.
    PubsubDefault { AllChannels = "allchannels", ResetChannels = "resetchannels" }
}

choice! {
    /// Whether TLS clients must present a certificate.
    TlsAuthClients { No = "no", Yes = "yes", Optional = "optional" }
}
