//! Says whose socket an event is about.

use slotmesh_net::poll::Token;

const INDEX_BITS: u32 = usize::BITS - 4;

/// The owner of a socket, with an index of the owner's choosing.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Source {
    Client(usize),
    Listener(usize),
    Bus(usize),
    Replication(usize),
    /// A link on which this node coordinates work on another.
    Peer(usize),
    Signals,
    Waker,
}

impl Source {
    pub(crate) fn token(self) -> Token {
        let (owner, index) = match self {
            Source::Client(index) => (0, index),
            Source::Listener(index) => (1, index),
            Source::Bus(index) => (2, index),
            Source::Replication(index) => (3, index),
            Source::Peer(index) => (4, index),
            Source::Signals => (5, 0),
            Source::Waker => (6, 0),
        };
        Token(owner << INDEX_BITS | index)
    }

    #[inline]
    pub(crate) fn of(Token(token): Token) -> Self {
        let index = token & ((1 << INDEX_BITS) - 1);
        match token >> INDEX_BITS {
            0 => Source::Client(index),
            1 => Source::Listener(index),
            2 => Source::Bus(index),
            3 => Source::Replication(index),
            4 => Source::Peer(index),
            5 => Source::Signals,
            _ => Source::Waker,
        }
    }
}
