//! Numbers as Redis reads and writes them.

use std::ops::Deref;

/// Reads an integer in its one canonical spelling: no `+`, space, leading zero or `-0`.
#[inline]
pub fn parse_i64(text: &[u8]) -> Option<i64> {
    let (negative, digits) = match text {
        [b'0'] => return Some(0),
        [b'-', digits @ ..] => (true, digits),
        digits => (false, digits),
    };
    // Nineteen digits cannot overflow a u64.
    if digits.len() > 19 || !matches!(digits.first(), Some(b'1'..=b'9')) {
        return None;
    }
    let mut magnitude = 0u64;
    for byte in digits {
        let digit = byte.wrapping_sub(b'0');
        if digit > 9 {
            return None;
        }
        magnitude = magnitude * 10 + u64::from(digit);
    }
    if negative { 0i64.checked_sub_unsigned(magnitude) } else { i64::try_from(magnitude).ok() }
}

/// Reads a double in C's `strtod` syntax, hexadecimal and `inf` included.
///
/// Like Redis, it refuses NaN, spaces, and a number that overflows or underflows to zero.
pub fn parse_f64(text: &[u8]) -> Option<f64> {
    let (sign, unsigned) = match text {
        [b'-', rest @ ..] => (-1.0, rest),
        [b'+', rest @ ..] => (1.0, rest),
        _ => (1.0, text),
    };
    let magnitude = match unsigned {
        [b'0', b'x' | b'X', digits @ ..] => parse_hexadecimal(digits)?,
        [b'0'..=b'9' | b'.', ..] => parse_decimal(unsigned)?,
        word if word.eq_ignore_ascii_case(b"inf") => f64::INFINITY,
        word if word.eq_ignore_ascii_case(b"infinity") => f64::INFINITY,
        _ => return None,
    };
    Some(sign * magnitude)
}

fn parse_decimal(text: &[u8]) -> Option<f64> {
    let value: f64 = str::from_utf8(text).ok()?.parse().ok()?;
    let mut mantissa = text.iter().take_while(|byte| !matches!(byte, b'e' | b'E'));
    let underflowed = value == 0.0 && mantissa.any(|byte| matches!(byte, b'1'..=b'9'));
    (value.is_finite() && !underflowed).then_some(value)
}

fn parse_hexadecimal(text: &[u8]) -> Option<f64> {
    let text = str::from_utf8(text).ok()?;
    let (digits, exponent) = text.split_once(['p', 'P']).unwrap_or((text, "0"));
    let mut exponent = i64::from(exponent.parse::<i32>().ok()?);
    let (whole, fraction) = digits.split_once('.').unwrap_or((digits, ""));
    if whole.is_empty() && fraction.is_empty() {
        return None;
    }
    exponent -= 4 * fraction.len() as i64;
    let mut mantissa = 0u64;
    for digit in whole.chars().chain(fraction.chars()) {
        let digit = u64::from(digit.to_digit(16)?);
        if mantissa >> 60 == 0 {
            mantissa = mantissa << 4 | digit;
        } else {
            // Digits beyond a double's precision only decide the rounding.
            mantissa |= u64::from(digit != 0);
            exponent += 4;
        }
    }
    if mantissa == 0 {
        return Some(0.0);
    }
    // In two steps, because the factor alone may be out of range when the product is not.
    let exponent = exponent.clamp(-2000, 2000) as i32;
    let value = mantissa as f64 * 2f64.powi(exponent / 2) * 2f64.powi(exponent - exponent / 2);
    (value.is_finite() && value != 0.0).then_some(value)
}

/// The text of a double, held without allocating.
#[derive(Clone, Copy, Debug, Default)]
pub struct DoubleText {
    bytes: [u8; 32],
    len: usize,
}

impl DoubleText {
    fn push(&mut self, text: &[u8]) {
        self.bytes[self.len..self.len + text.len()].copy_from_slice(text);
        self.len += text.len();
    }

    fn push_zeros(&mut self, count: i32) {
        (0..count).for_each(|_| self.push(b"0"));
    }
}

impl Deref for DoubleText {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        &self.bytes[..self.len]
    }
}

impl AsRef<[u8]> for DoubleText {
    fn as_ref(&self) -> &[u8] {
        self
    }
}

/// Writes a double as Redis 7.2 replies it: the shortest digits that read back the same.
pub fn format_f64(value: f64) -> DoubleText {
    let mut text = DoubleText::default();
    if value.is_nan() {
        text.push(b"nan");
        return text;
    }
    if value.is_sign_negative() {
        text.push(b"-");
    }
    let magnitude = value.abs();
    if magnitude.is_infinite() {
        text.push(b"inf");
    } else if magnitude <= (i64::MAX / 2) as f64 && (magnitude as i64) as f64 == magnitude {
        text.push(itoa::Buffer::new().format(magnitude as i64).as_bytes());
    } else {
        let (digits, scale) = shortest_digits(magnitude);
        lay_out(&mut text, itoa::Buffer::new().format(digits).as_bytes(), scale);
    }
    text
}

/// A positive, finite value as `digits * 10^scale`, with no trailing zero in `digits`.
fn shortest_digits(value: f64) -> (u64, i32) {
    let mut buffer = ryu::Buffer::new();
    let text = buffer.format_finite(value);
    let (mantissa, exponent) = text.split_once('e').unwrap_or((text, "0"));
    let (whole, fraction) = mantissa.split_once('.').unwrap_or((mantissa, ""));
    let mut scale = exponent.parse().unwrap_or(0) - fraction.len() as i32;
    let all_digits = whole.bytes().chain(fraction.bytes());
    let mut digits = all_digits.fold(0u64, |sum, digit| sum * 10 + u64::from(digit - b'0'));
    while digits.is_multiple_of(10) {
        digits /= 10;
        scale += 1;
    }
    (digits, scale)
}

/// Chooses between plain and scientific notation at the same points as Redis.
fn lay_out(text: &mut DoubleText, digits: &[u8], scale: i32) {
    let count = digits.len() as i32;
    let exponent = scale + count - 1;
    if scale >= 0 && exponent < count + 7 {
        text.push(digits);
        text.push_zeros(scale);
    } else if scale < 0 && (scale > -7 || exponent.abs() < 4) {
        let (whole, fraction) = digits.split_at((count + scale).max(0) as usize);
        text.push(if whole.is_empty() { b"0" } else { whole });
        text.push(b".");
        text.push_zeros(-(count + scale));
        text.push(fraction);
    } else {
        text.push(&digits[..1]);
        if count > 1 {
            text.push(b".");
            text.push(&digits[1..]);
        }
        text.push(if exponent < 0 { b"e-" } else { b"e+" });
        text.push(itoa::Buffer::new().format(exponent.abs()).as_bytes());
    }
}

/// A size as `INFO` shows it.
pub fn human_bytes(bytes: u64) -> String {
    match bytes.max(1).ilog2() as usize / 10 {
        power @ 1..=5 => {
            let unit = ['K', 'M', 'G', 'T', 'P'][power - 1];
            format!("{:.2}{unit}", bytes as f64 / (1_u64 << (10 * power)) as f64)
        }
        _ => format!("{bytes}B"),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn sizes_are_shown_as_redis_shows_them() {
        let shown = [0, 1023, 1024, 1_572_864, 5 << 30].map(human_bytes);
        assert_eq!(shown, ["0B", "1023B", "1.00K", "1.50M", "5.00G"]);
    }

    #[test]
    fn integers_have_one_spelling() {
        for value in [0, 7, -1, i64::MAX, i64::MIN] {
            assert_eq!(parse_i64(value.to_string().as_bytes()), Some(value));
        }
        for text in ["", "-", "-0", "+1", "01", " 1", "1 ", "1.0", "9223372036854775808"] {
            assert_eq!(parse_i64(text.as_bytes()), None, "{text}");
        }
    }

    #[test]
    fn doubles_follow_strtod() {
        let infinity = f64::INFINITY;
        for (text, value) in
            [("+.5", 0.5), ("1.", 1.0), ("-INF", -infinity), ("0x1.8p1", 3.0), ("0e999", 0.0)]
        {
            assert_eq!(parse_f64(text.as_bytes()), Some(value), "{text}");
        }
        for text in ["", ".", "nan", " 1", "1 ", "1e", "--1", "0x", "1e400", "1e-400", "0x1p9999"] {
            assert_eq!(parse_f64(text.as_bytes()), None, "{text}");
        }
    }

    #[test]
    fn doubles_are_laid_out_as_in_redis() {
        for (value, text) in [
            (-0.0, "-0"),
            (3.0, "3"),
            (0.1, "0.1"),
            (-1234.5678, "-1234.5678"),
            (1e18, "1000000000000000000"),
            (1e19, "1e+19"),
            (0.000001, "0.000001"),
            (1.5e-7, "1.5e-7"),
            (f64::NEG_INFINITY, "-inf"),
        ] {
            assert_eq!(str::from_utf8(&format_f64(value)), Ok(text));
        }
    }

    #[test]
    fn every_double_reads_back() {
        let mut rng = fastrand::Rng::with_seed(1);
        for value in (0..20_000).map(|_| f64::from_bits(rng.u64(..))).filter(|v| !v.is_nan()) {
            assert_eq!(parse_f64(&format_f64(value)), Some(value));
        }
    }
}
