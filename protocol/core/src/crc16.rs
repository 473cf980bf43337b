//! CRC16/XMODEM, eight bytes at a step.
//!
//! A byte at a time, each lookup waits for the one before, and that is most of what it costs to
//! route a key. The checksum is linear, so a byte's share depends only on how many bytes follow it,
//! and the shares can be looked up side by side. The `crc` crate does this only for whole blocks of
//! sixteen, which many keys never fill.

const POLYNOMIAL: u16 = 0x1021;
const STEP: usize = 8;

/// `SHARES[n][byte]` is the checksum of `byte` followed by `n` zeros.
static SHARES: [[u16; 256]; STEP] = {
    let mut shares = [[0; 256]; STEP];
    let mut byte = 0;
    while byte < 256 {
        let (mut crc, mut bit) = ((byte as u16) << 8, 0);
        while bit < 8 * STEP {
            crc = (crc << 1) ^ ((crc >> 15) * POLYNOMIAL);
            shares[bit / 8][byte] = crc;
            bit += 1;
        }
        byte += 1;
    }
    shares
};

#[inline]
pub(crate) fn checksum(bytes: &[u8]) -> u16 {
    let (eights, rest) = bytes.as_chunks::<STEP>();
    let (fours, rest) = rest.as_chunks::<4>();
    let (twos, rest) = rest.as_chunks::<2>();
    let crc = twos.iter().fold(fours.iter().fold(eights.iter().fold(0, advance), advance), advance);
    rest.iter().fold(crc, |crc, byte| (crc << 8) ^ SHARES[0][usize::from((crc >> 8) as u8 ^ byte)])
}

/// Takes in at least two bytes, which the checksum so far is folded into.
#[inline(always)]
fn advance<const N: usize>(crc: u16, bytes: &[u8; N]) -> u16 {
    let mut bytes = *bytes;
    bytes[0] ^= (crc >> 8) as u8;
    bytes[1] ^= crc as u8;
    (0..N).fold(0, |sum, at| sum ^ SHARES[N - 1 - at][usize::from(bytes[at])])
}

#[cfg(test)]
mod tests {
    #[test]
    fn it_agrees_with_the_bytewise_checksum_at_every_length() {
        let mut rng = fastrand::Rng::with_seed(1);
        for len in (0..70).cycle().take(2000) {
            let bytes: Vec<u8> = std::iter::repeat_with(|| rng.u8(..)).take(len).collect();
            assert_eq!(super::checksum(&bytes), crc16::State::<crc16::XMODEM>::calculate(&bytes));
        }
    }
}
