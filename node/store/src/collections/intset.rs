//! A packed set of integers: a zero byte, their width, then the integers in order.
//!
//! No other packed collection starts with zero, since that would be its count.

/// Reads a packed set of integers.
#[derive(Clone, Copy)]
pub(super) struct IntSet<'a> {
    width: usize,
    integers: &'a [u8],
}

const HEADER_BYTES: usize = 2;

impl<'a> IntSet<'a> {
    /// `None` if the set is one of strings. An empty set is one of integers.
    pub fn open(packed: &'a [u8]) -> Option<Self> {
        match packed {
            [] => Some(IntSet { width: 1, integers: &[] }),
            [0, width, integers @ ..] => Some(IntSet { width: usize::from(*width), integers }),
            _ => None,
        }
    }

    pub fn len(self) -> usize {
        self.integers.len() >> self.width.trailing_zeros()
    }

    #[inline]
    pub fn get(self, index: usize) -> i64 {
        match self.width {
            1 => i8::from_le_bytes(self.integers.as_chunks().0[index]).into(),
            2 => i16::from_le_bytes(self.integers.as_chunks().0[index]).into(),
            4 => i32::from_le_bytes(self.integers.as_chunks().0[index]).into(),
            _ => i64::from_le_bytes(self.integers.as_chunks().0[index]),
        }
    }

    /// The index of `integer`, or else where it belongs.
    pub fn search(self, integer: i64) -> Result<usize, usize> {
        let (mut low, mut high) = (0, self.len());
        while low < high {
            let middle = low.midpoint(high);
            match self.get(middle) {
                found if found == integer => return Ok(middle),
                found if found < integer => low = middle + 1,
                _ => high = middle,
            }
        }
        Err(low)
    }
}

/// Inserts at the index that [`IntSet::search`] gave.
pub(super) fn insert(packed: &mut Vec<u8>, index: usize, integer: i64) {
    let magnitude_bits = i64::BITS - (integer ^ (integer >> 63)).leading_zeros();
    let needed = (magnitude_bits as usize / 8 + 1).next_power_of_two();
    if let Some(set) = IntSet::open(packed)
        && (packed.is_empty() || set.width < needed)
    {
        let mut wider = vec![0, needed as u8];
        for index in 0..set.len() {
            wider.extend_from_slice(&set.get(index).to_le_bytes()[..needed]);
        }
        *packed = wider;
    }
    let width = usize::from(packed[1]);
    let at = HEADER_BYTES + index * width;
    super::packed::splice(packed, at..at, &[&integer.to_le_bytes()[..width]]);
}

pub(super) fn remove(packed: &mut Vec<u8>, index: usize) {
    let width = usize::from(packed[1]);
    let at = HEADER_BYTES + index * width;
    packed.drain(at..at + width);
}
