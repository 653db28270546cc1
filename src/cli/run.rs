use crate::config::Config;
use crate::error::{Error, Result};

pub fn run(_config: Config, _until_caught_up: bool) -> Result<()> {
    Err(Error::internal("`run` is not built yet"))
}
