//! Hash tables with secret keys. In a simulation the keys, and so the order of iteration, follow
//! from its seed.

use std::hash::{BuildHasher, Hash};

use crate::simulation::machine;

pub type HashMap<K, V> = std::collections::HashMap<K, V, RandomState>;
pub type HashSet<T> = std::collections::HashSet<T, RandomState>;

#[derive(Clone, Debug)]
pub struct RandomState(ahash::RandomState);

impl RandomState {
    #[inline]
    pub fn hash_one(&self, value: impl Hash) -> u64 {
        self.0.hash_one(value)
    }
}

impl Default for RandomState {
    #[inline]
    fn default() -> Self {
        RandomState(machine().map_or_else(ahash::RandomState::new, |machine| {
            let [a, b, c, d] = [(); 4].map(|()| machine.random());
            ahash::RandomState::with_seeds(a, b, c, d)
        }))
    }
}

impl BuildHasher for RandomState {
    type Hasher = ahash::AHasher;

    #[inline]
    fn build_hasher(&self) -> ahash::AHasher {
        self.0.build_hasher()
    }
}
