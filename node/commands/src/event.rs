//! Names what a write did to a key, for keyspace notifications.

/// The letter of `notify-keyspace-events` that selects an event.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[repr(u8)]
pub enum EventClass {
    Generic = b'g',
    String = b'$',
    List = b'l',
    Set = b's',
    Hash = b'h',
    SortedSet = b'z',
    Stream = b't',
    Expired = b'x',
    Evicted = b'e',
    KeyMiss = b'm',
    New = b'n',
}

/// Something that happened to a key.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Event {
    /// The name that subscribers see. An empty one is not published.
    pub name: &'static str,
    pub class: EventClass,
    /// Whether `WATCH` and client tracking count it as a change.
    pub modifies: bool,
    /// Whether the server did it, and not the client whose command came across it.
    pub is_servers: bool,
}

impl Event {
    /// A change for which Redis publishes nothing.
    pub const SILENT: Event = Event::generic("");
    pub const DEL: Event = Event::generic("del");
    pub const EXPIRE: Event = Event::generic("expire");
    pub const PERSIST: Event = Event::generic("persist");
    pub const EXPIRED: Event = Event::new(EventClass::Expired, "expired").of_server();
    pub const EVICTED: Event = Event::new(EventClass::Evicted, "evicted").of_server();
    pub(crate) const FIELDS_EXPIRED: Event = Event::hash("hexpired").of_server();
    pub(crate) const KEY_MISS: Event = Event::new(EventClass::KeyMiss, "keymiss").unwatched();
    pub(crate) const NEW: Event = Event::new(EventClass::New, "new").unwatched();

    const fn new(class: EventClass, name: &'static str) -> Self {
        Event { name, class, modifies: true, is_servers: false }
    }

    pub(crate) const fn of_server(self) -> Self {
        Event { is_servers: true, ..self }
    }

    pub const fn generic(name: &'static str) -> Self {
        Event::new(EventClass::Generic, name)
    }

    pub const fn string(name: &'static str) -> Self {
        Event::new(EventClass::String, name)
    }

    pub const fn list(name: &'static str) -> Self {
        Event::new(EventClass::List, name)
    }

    pub const fn set(name: &'static str) -> Self {
        Event::new(EventClass::Set, name)
    }

    pub const fn hash(name: &'static str) -> Self {
        Event::new(EventClass::Hash, name)
    }

    pub const fn sorted_set(name: &'static str) -> Self {
        Event::new(EventClass::SortedSet, name)
    }

    pub const fn stream(name: &'static str) -> Self {
        Event::new(EventClass::Stream, name)
    }

    /// The same event, unseen by `WATCH` and tracking, as the bookkeeping of consumer groups is.
    pub const fn unwatched(self) -> Self {
        Event { modifies: false, ..self }
    }
}
