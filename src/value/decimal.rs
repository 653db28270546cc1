//! DECIMAL: big-endian groups of nine digits, inverted when negative, with the top bit flipped.

use super::cell::{malformed, parse_digits, put_big_endian, put_digits, split_number};
use crate::base::Result;

const GROUP_DIGITS: usize = 9;
const GROUP_BYTES: [usize; GROUP_DIGITS + 1] = [0, 1, 1, 2, 2, 3, 3, 4, 4, 4];
const POWERS_OF_TEN: [u32; GROUP_DIGITS + 1] =
    [1, 10, 100, 1_000, 10_000, 100_000, 1_000_000, 10_000_000, 100_000_000, 1_000_000_000];
const SIGN: u8 = 0x80;
/// So many digits fit an `i64`. Most columns have no more, and take a shorter way.
const WORD_DIGITS: usize = 18;

/// A DECIMAL value, held as text.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Decimal<'a> {
    /// As the server prints it, with every digit of the column's scale: `-0.50`.
    pub text: &'a str,
}

impl Decimal<'_> {
    /// Appends the digits without their point, as the shortest big-endian two's complement.
    pub fn write_unscaled(&self, out: &mut Vec<u8>) {
        let (negative, whole, fraction) = split_number(self.text.as_bytes());
        let digits = whole.iter().chain(fraction).map(|digit| digit & 0x0f);
        if whole.len() + fraction.len() <= WORD_DIGITS {
            let magnitude = digits.fold(0_i64, |value, digit| value * 10 + i64::from(digit));
            let value = if negative { -magnitude } else { magnitude };
            let bits_with_sign = 65 - (value ^ value >> 63).leading_zeros();
            return put_big_endian(value as u64, bits_with_sign.div_ceil(8) as usize, out);
        }
        let mut number = [0_u8; 32];
        let number = if whole.len() + fraction.len() <= 38 {
            let magnitude = digits.fold(0_i128, |value, digit| value * 10 + i128::from(digit));
            number[..16].copy_from_slice(&if negative { -magnitude } else { magnitude }.to_be_bytes());
            &number[..16]
        } else {
            for digit in digits {
                let mut carry = if negative { -i32::from(digit) } else { i32::from(digit) };
                for byte in number.iter_mut().rev() {
                    carry += i32::from(*byte) * 10;
                    (*byte, carry) = (carry as u8, carry >> 8);
                }
            }
            &number[..]
        };
        let redundant = number.windows(2).take_while(|pair| pair[0] as i8 == pair[1] as i8 >> 7).count();
        out.extend_from_slice(&number[redundant..]);
    }

    pub fn to_f64(self) -> f64 {
        self.text.parse().unwrap_or(f64::NAN)
    }
}

/// How many digits each stored group has, from the most significant.
fn groups(whole: usize, scale: usize) -> impl Iterator<Item = usize> {
    let full = std::iter::repeat_n(GROUP_DIGITS, whole / GROUP_DIGITS + scale / GROUP_DIGITS);
    [whole % GROUP_DIGITS].into_iter().chain(full).chain([scale % GROUP_DIGITS]).filter(|&digits| digits > 0)
}

/// Shows `visit` each group's value and number of digits. Returns whether the sign is negative.
#[inline]
fn read_groups(whole: usize, scale: usize, cell: &[u8], mut visit: impl FnMut(u32, usize)) -> Option<bool> {
    let negative = cell.first()? & SIGN == 0;
    let (mut rest, inversion, mut sign) = (cell, if negative { 0xff } else { 0 }, SIGN);
    groups(whole, scale).try_for_each(|digits| {
        let group = rest.split_off(..GROUP_BYTES[digits])?;
        let value =
            group.iter().fold(0, |value, byte| value << 8 | u32::from(byte ^ inversion ^ std::mem::take(&mut sign)));
        (value < POWERS_OF_TEN[digits]).then(|| visit(value, digits))
    })?;
    Some(negative)
}

pub fn write_text(precision: u8, scale: u8, cell: &[u8], out: &mut Vec<u8>) -> Result<()> {
    let written = precision.checked_sub(scale).and_then(|whole| match usize::from(precision) {
        ..=WORD_DIGITS => write_short_text(whole.into(), scale.into(), cell, out),
        _ => write_long_text(whole.into(), scale.into(), cell, out),
    });
    written.ok_or_else(|| malformed("DECIMAL"))
}

#[inline]
fn write_short_text(whole: usize, scale: usize, cell: &[u8], out: &mut Vec<u8>) -> Option<()> {
    let mut unscaled = 0;
    let add = |value, digits: usize| unscaled = unscaled * u64::from(POWERS_OF_TEN[digits]) + u64::from(value);
    if read_groups(whole, scale, cell, add)? && unscaled > 0 {
        out.push(b'-');
    }
    // Backwards, from the last digit to at least one before the point.
    let (start, mut place) = (out.len(), 0);
    while unscaled > 0 || place <= scale {
        if place == scale && scale > 0 {
            out.push(b'.');
        }
        out.push(b'0' + (unscaled % 10) as u8);
        (unscaled, place) = (unscaled / 10, place + 1);
    }
    out[start..].reverse();
    Some(())
}

fn write_long_text(whole: usize, scale: usize, cell: &[u8], out: &mut Vec<u8>) -> Option<()> {
    let start = out.len();
    // Room for a sign and for the zero of `-0.5`.
    out.extend_from_slice(b"00");
    let negative = read_groups(whole, scale, cell, |value, digits| put_digits(value, digits, out))?;
    let point = start + 2 + whole;
    let first_digit = out[start..].iter().position(|&digit| digit != b'0').map(|at| start + at);
    let mut first = first_digit.unwrap_or(point).min(point - 1);
    if negative && first_digit.is_some() {
        first -= 1;
        out[first] = b'-';
    }
    if scale > 0 {
        out.insert(point, b'.');
    }
    out.drain(start..first);
    Some(())
}

/// Appends the cell for `text`. `None`, with nothing appended, unless it fits without rounding.
pub fn encode(precision: u8, scale: u8, text: &[u8], out: &mut Vec<u8>) -> Option<()> {
    let (negative, whole, fraction) = split_number(text);
    let whole = &whole[whole.iter().take_while(|&&digit| digit == b'0').count()..];
    let point = usize::from(precision.checked_sub(scale)?);
    let mut digits = [b'0'; 96];
    let digits = digits.get_mut(..precision.into()).filter(|digits| !digits.is_empty())?;
    digits[point.checked_sub(whole.len())?..point].copy_from_slice(whole);
    digits.get_mut(point..point + fraction.len())?.copy_from_slice(fraction);
    if !digits.iter().all(u8::is_ascii_digit) {
        return None;
    }
    let inversion = if negative && digits.iter().any(|&digit| digit != b'0') { u64::MAX } else { 0 };
    let (start, mut rest) = (out.len(), &*digits);
    for length in groups(point, scale.into()) {
        put_big_endian(parse_digits(rest.split_off(..length)?)? ^ inversion, GROUP_BYTES[length], out);
    }
    out[start] ^= SIGN;
    Some(())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn unscaled_bytes_are_the_shortest_twos_complement() {
        let long = |sign: &str| format!("{sign}340282366920938463463374607431768211.456");
        for (text, expected) in [
            ("0.00", "00"),
            ("1.27", "7f"),
            ("1.28", "0080"),
            ("-1.28", "80"),
            ("-129", "ff7f"),
            (&long(""), "0100000000000000000000000000000000"),
            (&long("-"), "ff00000000000000000000000000000000"),
        ] {
            let mut bytes = Vec::new();
            Decimal { text }.write_unscaled(&mut bytes);
            assert_eq!(hex::encode(bytes), expected, "{text}");
        }
    }

    #[test]
    fn short_numbers_come_out_as_long_ones_do() {
        let mut random = fastrand::Rng::with_seed(3);
        for _ in 0..20_000 {
            let precision = random.usize(1..=WORD_DIGITS);
            let scale = random.usize(..=precision);
            let zeros = random.usize(..=precision);
            let digits: String = (0..precision).map(|at| if at < zeros { '0' } else { random.digit(10) }).collect();
            let (sign, (whole, fraction)) = (if random.bool() { "-" } else { "" }, digits.split_at(precision - scale));
            let (given, mut cell) = (format!("{sign}{whole}.{fraction}"), Vec::new());
            encode(precision as u8, scale as u8, given.as_bytes(), &mut cell).unwrap();
            let (mut short, mut long) = (Vec::new(), Vec::new());
            write_short_text(whole.len(), scale, &cell, &mut short).unwrap();
            write_long_text(whole.len(), scale, &cell, &mut long).unwrap();
            assert_eq!(short, long, "{given}");

            let (padded, mut short, mut long) = (format!("{sign}{:020}{whole}.{fraction}", 0), Vec::new(), Vec::new());
            Decimal { text: &given }.write_unscaled(&mut short);
            Decimal { text: &padded }.write_unscaled(&mut long);
            assert_eq!(short, long, "{given}");
        }
    }
}
