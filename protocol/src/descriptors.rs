//! Shares out the open files that the process may have, so that clients cannot take them all.
//!
//! The kernel always hands out the lowest free descriptor. So the number of a new one says how
//! full the table is, whatever filled it, and the highest numbers can be kept for links and files.

use std::os::fd::AsRawFd;

use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};

/// The fewest descriptors that are kept from clients, unless that is over half of all.
const MIN_RESERVED: usize = 128;
/// Under a generous limit, one in this many is kept.
const RESERVED_SHARE: usize = 16;

/// The limit on open files.
#[derive(Clone, Copy, Debug)]
pub struct Descriptors {
    limit: usize,
}

impl Descriptors {
    /// Raises the soft limit as far as the hard one allows.
    pub fn raise_limit() -> Descriptors {
        let maximum = getrlimit(Resource::Nofile).maximum;
        if let Err(cause) = setrlimit(Resource::Nofile, Rlimit { current: maximum, maximum }) {
            tracing::warn!("cannot raise the limit on open files: {cause}");
        }
        let limit = getrlimit(Resource::Nofile).current.and_then(|limit| limit.try_into().ok());
        Descriptors { limit: limit.unwrap_or(usize::MAX) }
    }

    fn reserved(self) -> usize {
        (self.limit / RESERVED_SHARE).max(MIN_RESERVED).min(self.limit / 2)
    }

    /// The most clients that the limit allows.
    pub fn room_for_clients(self) -> usize {
        self.limit - self.reserved()
    }

    /// `wanted`, or with a warning as many clients as the limit allows.
    pub fn fit(self, setting: &str, wanted: usize) -> usize {
        let (limit, room) = (self.limit, self.room_for_clients());
        if room < wanted {
            tracing::warn!("{setting} is lowered to {room}, as only {limit} files may be open");
        }
        room.min(wanted)
    }

    /// Whether a client that has just been accepted leaves the reserve alone.
    pub fn admits_client(self, socket: &impl AsRawFd) -> bool {
        (socket.as_raw_fd() as usize) < self.room_for_clients()
    }

    /// Whether a connection that has just been opened for one client leaves half the reserve.
    pub fn admits_private_link(self, socket: &impl AsRawFd) -> bool {
        (socket.as_raw_fd() as usize) < self.limit - self.reserved() / 2
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn clients_get_most_descriptors_but_never_all() {
        let room = |limit| Descriptors { limit }.room_for_clients();
        assert_eq!([64, 1024, 65_536].map(room), [32, 896, 61_440]);
        let few = Descriptors { limit: 1024 };
        assert!(few.admits_client(&895) && !few.admits_client(&896));
        assert!(few.admits_private_link(&959) && !few.admits_private_link(&960));
    }
}
