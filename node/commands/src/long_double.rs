//! The x87 80-bit float, in which Redis on x86-64 does `INCRBYFLOAT` and `HINCRBYFLOAT`.
//!
//! With a double, ten steps of 0.1 would not end at the text that Redis stores. Each operation here
//! is done exactly on big integers and rounded once, so it gives the same text on any processor.

use num_bigint::{BigInt, BigUint, Sign};

/// Redis reads no longer number.
const MAX_TEXT_BYTES: usize = 5 * 1024 - 1;
const MANTISSA_BITS: i64 = 64;
/// Every finite value is a multiple of 2^MIN_EXPONENT, and below 2^MAX_EXPONENT.
const MIN_EXPONENT: i64 = -16445;
const MAX_EXPONENT: i64 = 16384;
/// Past this power of ten, no text of the allowed length is in range.
const MAX_DECIMAL_EXPONENT: u64 = 11_000;
const DECIMAL_PLACES: usize = 17;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum LongDouble {
    /// `mantissa * 2^exponent`.
    Finite { mantissa: i128, exponent: i64 },
    /// Of either sign, as nothing is done with one but to refuse it.
    Infinite,
}

impl LongDouble {
    pub(crate) const ZERO: LongDouble = LongDouble::Finite { mantissa: 0, exponent: 0 };

    /// Reads C's `strtold` syntax, but not NaN, nor a number that overflows or underflows to zero.
    pub(crate) fn parse(text: &[u8]) -> Option<LongDouble> {
        if text.len() > MAX_TEXT_BYTES {
            return None;
        }
        let text = str::from_utf8(text).ok()?.to_ascii_lowercase();
        let sign = if text.starts_with('-') { Sign::Minus } else { Sign::Plus };
        let unsigned = text.strip_prefix(['+', '-']).unwrap_or(&text);
        if matches!(unsigned, "inf" | "infinity") {
            return Some(LongDouble::Infinite);
        }
        let hexadecimal = unsigned.strip_prefix("0x");
        let (digits, places, exponent) = match hexadecimal {
            Some(text) => split_number(text, 16, 'p')?,
            None => split_number(unsigned, 10, 'e')?,
        };
        if digits.bits() == 0 {
            return Some(LongDouble::ZERO);
        }
        let (magnitude, exponent) = match hexadecimal {
            Some(_) => (digits, exponent - 4 * places),
            None => times_power_of_ten(digits, exponent - places)?,
        };
        let value = LongDouble::rounded(BigInt::from_biguint(sign, magnitude), exponent);
        (!matches!(value, LongDouble::Infinite | LongDouble::ZERO)).then_some(value)
    }

    pub(crate) fn is_infinite(self) -> bool {
        self == LongDouble::Infinite
    }

    /// The sum, if it is finite.
    pub(crate) fn checked_add(self, other: LongDouble) -> Option<LongDouble> {
        let ((left, left_exponent), (right, right_exponent)) = (self.parts()?, other.parts()?);
        let exponent = left_exponent.min(right_exponent);
        let sum = (left << (left_exponent - exponent)) + (right << (right_exponent - exponent));
        Some(LongDouble::rounded(sum, exponent)).filter(|sum| !sum.is_infinite())
    }

    /// Rounded to 17 decimal places, without trailing zeros or an exponent.
    pub(crate) fn to_text(self) -> Vec<u8> {
        let Some((mantissa, exponent)) = self.parts() else { return b"inf".to_vec() };
        let scaled = mantissa.magnitude() * 10u64.pow(DECIMAL_PLACES as u32);
        let units = shift_right_to_even(scaled, -exponent);
        let sign = if mantissa.sign() == Sign::Minus && units.bits() > 0 { "-" } else { "" };
        let digits = format!("{units:0>width$}", width = DECIMAL_PLACES + 1);
        let (whole, fraction) = digits.split_at(digits.len() - DECIMAL_PLACES);
        let fraction = fraction.trim_end_matches('0');
        [sign, whole, if fraction.is_empty() { "" } else { "." }, fraction].concat().into_bytes()
    }

    fn parts(self) -> Option<(BigInt, i64)> {
        match self {
            LongDouble::Finite { mantissa, exponent } => Some((mantissa.into(), exponent)),
            LongDouble::Infinite => None,
        }
    }

    /// The nearest value to `exact * 2^exponent`.
    fn rounded(exact: BigInt, exponent: i64) -> LongDouble {
        let (sign, magnitude) = exact.into_parts();
        let shift = (magnitude.bits() as i64 - MANTISSA_BITS).max(MIN_EXPONENT - exponent).max(0);
        let (mantissa, exponent) = (shift_right_to_even(magnitude, shift), exponent + shift);
        let is_in_range = mantissa.bits() as i64 + exponent <= MAX_EXPONENT;
        match i128::try_from(BigInt::from_biguint(sign, mantissa)) {
            Ok(0) => LongDouble::ZERO,
            Ok(mantissa) if is_in_range => LongDouble::Finite { mantissa, exponent },
            _ => LongDouble::Infinite,
        }
    }
}

/// The digits of a number, how many of them follow its point, and its exponent.
fn split_number(text: &str, radix: u32, exponent_mark: char) -> Option<(BigUint, i64, i64)> {
    let (number, exponent) = text.split_once(exponent_mark).unwrap_or((text, "0"));
    let (whole, fraction) = number.split_once('.').unwrap_or((number, ""));
    let digit = |digit: char| digit.to_digit(radix).map(|digit| digit as u8);
    let digits: Vec<u8> =
        whole.chars().chain(fraction.chars()).map(digit).collect::<Option<_>>()?;
    let size = exponent.strip_prefix(['+', '-']).unwrap_or(exponent);
    if digits.is_empty() || size.is_empty() || !size.bytes().all(|byte| byte.is_ascii_digit()) {
        return None;
    }
    let size = i64::from(size.parse().unwrap_or(u32::MAX));
    let exponent = if exponent.starts_with('-') { -size } else { size };
    Some((BigUint::from_radix_be(&digits, radix)?, fraction.len() as i64, exponent))
}

/// `digits * 10^power` as an integer and a binary exponent, near enough to round correctly.
fn times_power_of_ten(digits: BigUint, power: i64) -> Option<(BigUint, i64)> {
    if power.unsigned_abs() > MAX_DECIMAL_EXPONENT {
        return None;
    }
    let factor = BigUint::from(10u8).pow(power.unsigned_abs() as u32);
    if power >= 0 {
        return Some((digits * factor, 0));
    }
    let shift = factor.bits() as i64 + MANTISSA_BITS + 2;
    let dividend = digits << shift;
    let mut quotient = &dividend / &factor;
    if &quotient * factor != dividend {
        // Far below the rounding place, this bit keeps an inexact quotient from looking like a tie.
        quotient.set_bit(0, true);
    }
    Some((quotient, -shift))
}

/// `value / 2^shift`, with a tie going to the even neighbour.
fn shift_right_to_even(value: BigUint, shift: i64) -> BigUint {
    let Ok(half_bit) = u64::try_from(shift - 1) else { return value << -shift };
    let is_tie = value.trailing_zeros() == Some(half_bit);
    let rounds_up = value.bit(half_bit) && (!is_tie || value.bit(half_bit + 1));
    (value >> shift) + u8::from(rounds_up)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn sum(left: &str, right: &str) -> Option<String> {
        let [left, right] = [left, right].map(|text| LongDouble::parse(text.as_bytes()).unwrap());
        left.checked_add(right).map(|sum| String::from_utf8(sum.to_text()).unwrap())
    }

    #[test]
    fn sums_read_as_they_do_in_redis() {
        for (left, right, expected) in [
            ("0.1", "0.2", "0.3"),
            ("10.50", "0.1", "10.6"),
            ("5.0e3", "2.0E2", "5200"),
            ("1000", "1.8", "1001.79999999999999999"),
            ("-1e-30", "0", "0"),
            ("0x1.8p1", "-.5", "2.5"),
            ("18446744073709551616", "1", "18446744073709551616"),
            ("18446744073709551618", "1", "18446744073709551620"),
            ("1e-4940", "0e99999999999", "0"),
        ] {
            assert_eq!(sum(left, right).as_deref(), Some(expected), "{left} + {right}");
        }
        assert_eq!(sum("1e4932", "1e4932"), None);
        assert_eq!(sum("1", "-inf"), None);
    }

    #[test]
    fn malformed_and_outlying_numbers_are_refused() {
        for text in
            ["", ".", "nan", " 1", "1 ", "1e", "--1", "0x", "1e4933", "1e-4960", "0x1p-99999"]
        {
            assert_eq!(LongDouble::parse(text.as_bytes()), None, "{text}");
        }
    }
}
