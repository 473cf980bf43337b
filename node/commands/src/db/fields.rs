//! A hash as a command sees it: without the expired fields that are yet to be removed.

use slotmesh_store::HashRef;

/// The fields of a hash that have not expired.
#[derive(Clone, Copy)]
pub(crate) struct Fields<'a> {
    /// The hash with its expired fields.
    pub(crate) stored: HashRef<'a>,
    pub(super) horizon_ms: u64,
}

impl<'a> Fields<'a> {
    pub(crate) fn len(self) -> usize {
        self.stored.len() - self.expired_len()
    }

    pub(crate) fn expired_len(self) -> usize {
        self.stored.expired_len(self.horizon_ms)
    }

    /// Whether a stored field is to be shown.
    #[inline]
    pub(crate) fn is_live(self, field: &[u8]) -> bool {
        self.expires_at_ms(field).is_none_or(|at_ms| at_ms >= self.horizon_ms)
    }

    #[inline]
    pub(crate) fn get(self, field: &[u8]) -> Option<&'a [u8]> {
        self.stored.get(field).filter(|_| self.is_live(field))
    }

    #[inline]
    pub(crate) fn expires_at_ms(self, field: &[u8]) -> Option<u64> {
        self.stored.expires_at_ms(field)
    }

    /// A test for the fields met on a walk, which costs nothing while none has expired.
    pub(crate) fn sieve(self) -> impl Fn(&[u8]) -> bool {
        let are_all_live = self.expired_len() == 0;
        move |field| are_all_live || self.is_live(field)
    }

    pub(crate) fn iter(self) -> impl Iterator<Item = (&'a [u8], &'a [u8])> {
        let is_live = self.sieve();
        self.stored.iter().filter(move |(field, _)| is_live(field))
    }
}
