//! Random numbers. In a simulation they all follow from its seed.

use std::io;

use crate::simulation::machine;

/// Bytes that nobody can guess, for passwords, nonces and seeds.
pub fn fill(bytes: &mut [u8]) -> io::Result<()> {
    match machine() {
        Some(machine) => bytes.fill_with(|| machine.random() as u8),
        None => getrandom::fill(bytes).map_err(|cause| io::Error::other(cause.to_string()))?,
    }
    Ok(())
}

/// A number that nobody can guess.
pub fn seed() -> io::Result<u64> {
    let mut bytes = [0; 8];
    fill(&mut bytes).map(|()| u64::from_le_bytes(bytes))
}

/// A cheap generator, for choices that need not be secret.
#[inline]
pub fn generator() -> fastrand::Rng {
    machine().map_or_else(fastrand::Rng::new, |machine| fastrand::Rng::with_seed(machine.random()))
}
