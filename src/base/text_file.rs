//! Small text files as editors save them: UTF-8 or UTF-16, with any line ending.

use std::fs::File;
use std::io::Read;
use std::path::Path;

use crate::base::{Error, Result};

const MAX_PASSWORD_FILE_BYTES: u64 = 4 << 10;

/// Lines end in `\n`, whatever the file has.
pub fn read_text_up_to(path: &Path, max_bytes: u64) -> Result<String> {
    let mut bytes = Vec::new();
    File::open(path).and_then(|file| file.take(max_bytes + 1).read_to_end(&mut bytes)).map_err(|error| {
        Error::config(format!("cannot read {}: {error}", path.display())).remedy("check the path and its permissions")
    })?;
    if bytes.len() as u64 > max_bytes {
        return Err(Error::config(format!("{} is larger than the limit of {} KiB", path.display(), max_bytes >> 10))
            .remedy("check that it is the right file"));
    }
    // Only a byte-order mark is trusted: a guessed code page could change a password unnoticed.
    let (text, _, has_errors) = encoding_rs::UTF_8.decode(&bytes);
    let text = text.replace("\r\n", "\n").replace('\r', "\n");
    let is_bad = |line: &str| line.contains('\0') || (has_errors && line.contains(char::REPLACEMENT_CHARACTER));
    let Some(line) = text.lines().position(is_bad).map(|before| before + 1) else { return Ok(text) };
    let guess = "it may be in a Windows code page, or in UTF-16 without a byte-order mark";
    Err(Error::config(format!("{} line {line} is not UTF-8: {guess}", path.display())).remedy("save it as UTF-8"))
}

/// For a file that a command is given.
pub fn read_text(path: &Path) -> Result<String> {
    read_text_up_to(path, 1 << 20)
}

pub fn read_password(path: &Path) -> Result<String> {
    let text = read_text_up_to(path, MAX_PASSWORD_FILE_BYTES)?;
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
