//! Small text files as editors save them: UTF-8 or UTF-16, with any line ending.

use std::fs::File;
use std::io::Read;
use std::path::Path;

use crate::error::{Error, Result};

const MAX_PASSWORD_FILE_BYTES: u64 = 4 << 10;

/// Lines end in `\n`, whatever the file has.
pub fn read(path: &Path, max_bytes: u64) -> Result<String> {
    let mut bytes = Vec::new();
    File::open(path).and_then(|file| file.take(max_bytes + 1).read_to_end(&mut bytes)).map_err(|error| {
        Error::config(format!("cannot read {}: {error}", path.display())).remedy("check the path and its permissions")
    })?;
    if bytes.len() as u64 > max_bytes {
        return Err(Error::config(format!("{} is larger than the limit of {} KiB", path.display(), max_bytes >> 10))
            .remedy("check that it is the right file"));
    }
    let text = decode(&bytes)
        .map_err(|cause| Error::config(format!("{} {cause}", path.display())).remedy("save it as UTF-8"))?;
    Ok(text.trim_start_matches('\u{feff}').replace("\r\n", "\n").replace('\r', "\n"))
}

/// Only a byte-order mark is trusted: a guessed code page could change a password unnoticed.
fn decode(bytes: &[u8]) -> Result<String, String> {
    let utf16 = |unit: fn([u8; 2]) -> u16| {
        let (pairs, rest) = bytes.as_chunks();
        let units: Vec<u16> = pairs.iter().copied().map(unit).collect();
        String::from_utf16(&units).ok().filter(|_| rest.is_empty()).ok_or_else(|| "is not valid UTF-16".to_owned())
    };
    let text = match bytes {
        [0xff, 0xfe, ..] => utf16(u16::from_le_bytes)?,
        [0xfe, 0xff, ..] => utf16(u16::from_be_bytes)?,
        _ if bytes.contains(&0) => "\0".to_owned(),
        _ => String::from_utf8(bytes.to_owned()).map_err(|error| {
            let line = bytes.iter().take(error.utf8_error().valid_up_to()).filter(|&&byte| byte == b'\n').count() + 1;
            format!("line {line} is not UTF-8: it may be in a Windows code page")
        })?,
    };
    if text.contains('\0') {
        return Err("holds zero bytes: it may be UTF-32, UTF-16 without a byte-order mark, or not text".into());
    }
    Ok(text)
}

/// For a file that a command is given.
pub(crate) fn read_text(path: &Path) -> Result<String> {
    read(path, 1 << 20)
}

pub fn read_password(path: &Path) -> Result<String> {
    let text = read(path, MAX_PASSWORD_FILE_BYTES)?;
    let password = text.trim_matches('\n');
    let fault = if password.is_empty() {
        "is empty"
    } else if password.contains('\n') {
        "has more than one line"
    } else if password.trim() != password {
        "has a space before or after the password"
    } else {
        return Ok(password.to_owned());
    };
    Err(Error::config(format!("{} {fault}", path.display()))
        .remedy("put the password alone on one line; one that begins or ends with a space goes in `password`"))
}
