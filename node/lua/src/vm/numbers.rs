//! C's number conversions, which scripts can observe and so must stay exactly C's.

use std::ffi::c_int;
use std::ops::Deref;

/// What `(long long)` gives on x86-64, where Redis's behaviour was learned.
pub(crate) fn to_integer(number: f64) -> i64 {
    if number.abs() < 2f64.powi(63) { number as i64 } else { i64::MIN }
}

pub(crate) struct Digits {
    bytes: [u8; 32],
    len: usize,
}

impl Deref for Digits {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        &self.bytes[..self.len]
    }
}

/// `%.*g`, with at most 17 digits.
pub(crate) fn format_general(number: f64, precision: u8) -> Digits {
    let (mut bytes, precision) = ([0u8; 32], c_int::from(precision.min(17)));
    let whole = number as i64;
    if whole != 0 && whole as f64 == number && number.abs() < 10f64.powi(precision) {
        let mut buffer = itoa::Buffer::new();
        let digits = buffer.format(whole).as_bytes();
        bytes[..digits.len()].copy_from_slice(digits);
        return Digits { bytes, len: digits.len() };
    }
    // SAFETY: the format matches its arguments, and `snprintf` keeps to the size it is given.
    let len = unsafe {
        libc::snprintf(bytes.as_mut_ptr().cast(), bytes.len(), c"%.*g".as_ptr(), precision, number)
    };
    Digits { bytes, len: len as usize }
}

/// `strtod` on text that ends in a NUL: the number at its start, and how many bytes that took.
pub(crate) fn parse_prefix(text: &[u8]) -> (f64, usize) {
    assert_eq!(text.last(), Some(&0));
    let (start, mut end) = (text.as_ptr().cast(), std::ptr::null_mut());
    // SAFETY: `strtod` stops at the NUL at the latest.
    let number = unsafe { libc::strtod(start, &mut end) };
    (number, end.addr() - start.addr())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn conversions_are_those_of_c() {
        assert_eq!(&*format_general(0.1 + 0.2, 14), b"0.3");
        assert_eq!(&*format_general(99_999_999_999_999.0, 14), b"99999999999999");
        assert_eq!(&*format_general(1e14, 14), b"1e+14");
        assert_eq!(&*format_general(-0.0, 14), b"-0");
        assert_eq!(&*format_general(f64::MIN, 99), b"-1.7976931348623157e+308");
        assert_eq!(parse_prefix(b"0x10,\0"), (16.0, 4));
        assert_eq!(parse_prefix(b"-\0"), (0.0, 0));
        assert_eq!([-2.9, f64::NAN, 1e19].map(to_integer), [-2, i64::MIN, i64::MIN]);
    }
}
