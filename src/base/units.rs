//! Sizes and durations as people write them in a config: `"64MiB"`, `"30s"`.

use std::time::Duration;

use serde::{Deserialize, Deserializer, de};

/// A number of bytes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Size(pub u64);

/// A length of time.
#[derive(Clone, Copy, Debug, PartialEq, Eq, serde::Serialize)]
pub struct Period(pub Duration);

impl Size {
    pub const fn mib(count: u64) -> Self {
        Self(count << 20)
    }
}

impl Period {
    pub const fn seconds(count: u64) -> Self {
        Self(Duration::from_secs(count))
    }
}

/// In bytes or milliseconds. It keeps sums with a clock or a file offset from overflowing.
const LIMIT: u64 = 1 << 56;

impl<'de> Deserialize<'de> for Size {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let text = String::deserialize(deserializer)?;
        parse_size::parse_size(text.trim()).ok().filter(|&bytes| bytes < LIMIT).map(Self).ok_or_else(|| {
            de::Error::custom(format!("{text:?} is not a size such as \"512KiB\", \"64MiB\" or \"1.5GiB\""))
        })
    }
}

pub fn parse_duration(text: &str) -> Result<Duration, String> {
    // A capital M would mean months.
    let duration = humantime::parse_duration(&text.trim().to_lowercase()).ok();
    let duration = duration.filter(|duration| duration.as_millis() < LIMIT.into());
    duration.ok_or_else(|| format!("{text:?} is not a duration such as \"500ms\", \"30s\", \"12h\" or \"7d\""))
}

impl<'de> Deserialize<'de> for Period {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        parse_duration(&String::deserialize(deserializer)?).map(Self).map_err(de::Error::custom)
    }
}
