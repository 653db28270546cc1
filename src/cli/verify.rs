use crate::config::Config;
use crate::error::{Error, Result};

pub fn verify(_config: Config, _repair: bool) -> Result<bool> {
    Err(Error::internal("`verify` is not built yet"))
}
