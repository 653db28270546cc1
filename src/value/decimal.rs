//! DECIMAL: big-endian groups of nine digits, inverted when negative, with the top bit flipped.

use super::cell::{malformed, parse_digits, put_big_endian, put_digits, split_number};
use crate::error::Result;

const GROUP_DIGITS: usize = 9;
const GROUP_BYTES: [usize; GROUP_DIGITS + 1] = [0, 1, 1, 2, 2, 3, 3, 4, 4, 4];
const SIGN: u8 = 0x80;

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

    pub fn to_f64(&self) -> f64 {
        self.text.parse().unwrap_or(f64::NAN)
    }
}

/// How many digits each stored group has, from the most significant.
fn groups(whole: usize, scale: usize) -> impl Iterator<Item = usize> {
    let full = std::iter::repeat_n(GROUP_DIGITS, whole / GROUP_DIGITS + scale / GROUP_DIGITS);
    [whole % GROUP_DIGITS].into_iter().chain(full).chain([scale % GROUP_DIGITS]).filter(|&digits| digits > 0)
}

pub fn write_text(precision: u8, scale: u8, cell: &[u8], out: &mut Vec<u8>) -> Result<()> {
    let invalid = || malformed("DECIMAL");
    let whole = usize::from(precision.checked_sub(scale).ok_or_else(invalid)?);
    let negative = cell.first().ok_or_else(invalid)? & SIGN == 0;
    let (mut rest, inversion, mut sign) = (cell, if negative { 0xff } else { 0 }, SIGN);
    let start = out.len();
    // Room for a sign and for the zero of `-0.5`.
    out.extend_from_slice(b"00");
    for digits in groups(whole, scale.into()) {
        let group = rest.split_off(..GROUP_BYTES[digits]).ok_or_else(invalid)?;
        let value =
            group.iter().fold(0, |value, byte| value << 8 | u32::from(byte ^ inversion ^ std::mem::take(&mut sign)));
        if value >= 10_u32.pow(digits as u32) {
            return Err(invalid());
        }
        put_digits(value, digits, out);
    }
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
    Ok(())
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
}
