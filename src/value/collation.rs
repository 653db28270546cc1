//! Keys of text, made from the weights that the source's `WEIGHT_STRING` gives it.

use std::cmp::Ordering;

use rustc_hash::FxHashMap;

use super::cell::{big_endian, put_big_endian, trim_end};
use super::charset::{Encoding, collated_sql, extends_ascii};
use super::key::put_bytes;
use super::questions::select_each;
use crate::base::{Error, Flavor, Result};
use crate::catalog::Collation;
use crate::sql::Oracle;

/// The size of each of a cache's two generations.
const CACHE_BYTES: usize = 4 << 20;
const CACHE_ENTRY_OVERHEAD: usize = 64;
const PRINTABLE: std::ops::RangeInclusive<u8> = b' '..=b'~';

/// Which strings weigh the same as their characters do one by one.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Additive {
    All,
    PrintableAscii,
    None,
}

impl Additive {
    /// Languages weigh pairs such as `ch` as one, and so does Unicode's own order in MariaDB's
    /// newer collations. MariaDB's `0900` ones are other names for those.
    fn of(collation: &Collation, flavor: Flavor) -> Self {
        let rules = collation.name.split_once('_').map_or("", |(_, rules)| rules).replace("nopad_", "");
        match rules.as_str() {
            "0900_ai_ci" if flavor == Flavor::MariaDb => Self::PrintableAscii,
            "general_ci" | "general_cs" | "general_mysql500_ci" | "unicode_ci" | "unicode_520_ci" | "0900_ai_ci" => {
                Self::All
            }
            _ if collation.charset == "latin1" => Self::All,
            "chinese_ci" | "japanese_ci" | "korean_ci" => Self::All,
            "uca1400_ai_ci" => Self::PrintableAscii,
            _ => Self::None,
        }
    }
}

/// One level of comparison: letters, then perhaps accents and case.
struct Level {
    /// Selects this level in `WEIGHT_STRING`.
    clause: String,
    weight_bytes: usize,
    /// The weight that counts for nothing at the end.
    padding: Vec<u8>,
    /// The sorted weights of printable ASCII, which take one byte in a key.
    common: Vec<u64>,
}

impl Level {
    /// An even code names a common weight. An odd one sorts between two, and the weight follows it.
    fn append(&self, weights: &[u8], out: &mut Vec<u8>) {
        for weight in trim_end(weights, &self.padding).chunks(self.weight_bytes).map(big_endian) {
            match self.common.binary_search(&weight) {
                Ok(rank) => out.push(2 * rank as u8 + 2),
                Err(rank) => {
                    out.push(2 * rank as u8 + 1);
                    put_big_endian(weight, self.weight_bytes, out);
                }
            }
        }
        out.push(0);
    }
}

type KeysByText = FxHashMap<Box<[u8]>, Box<[u8]>>;

/// The keys of recent texts. It forgets the older half when full.
#[derive(Default)]
struct Cache {
    generations: [KeysByText; 2],
    newer_bytes: usize,
}

impl Cache {
    fn get(&self, text: &[u8]) -> Option<&[u8]> {
        self.generations.iter().find_map(|entries| entries.get(text)).map(|key| &**key)
    }

    fn insert(&mut self, text: &[u8], key: Vec<u8>) {
        if self.newer_bytes > CACHE_BYTES {
            self.generations[1] = std::mem::take(&mut self.generations[0]);
            self.newer_bytes = 0;
        }
        self.newer_bytes += text.len() + key.len() + CACHE_ENTRY_OVERHEAD;
        self.generations[0].insert(text.into(), key.into());
    }
}

/// Makes keys of texts, and compares texts, under one collation.
pub struct Collator {
    collation: Collation,
    encoding: Encoding,
    additive: Additive,
    /// Empty under NO PAD.
    trailing_space: &'static [u8],
    /// Empty for a `_bin` collation, whose key is the text itself.
    levels: Vec<Level>,
    /// A byte's whole key, or 0 where it is not that simple.
    ascii_codes: [u8; 256],
    character_weights: FxHashMap<u32, Box<[u8]>>,
    cache: Cache,
    weights: Vec<u8>,
}

impl Collator {
    pub fn learn(collation: &Collation, flavor: Flavor, oracle: &mut Oracle) -> Result<Self> {
        let encoding = Encoding::of(&collation.charset);
        let mut this = Self {
            collation: collation.clone(),
            encoding,
            additive: Additive::of(collation, flavor),
            trailing_space: b"",
            levels: Vec::new(),
            ascii_codes: [0; 256],
            character_weights: FxHashMap::default(),
            cache: Cache::default(),
            weights: Vec::new(),
        };
        let ascii = |byte: u8| encoding.space().iter().map(|&part| if part == 0 { 0 } else { byte }).collect();
        let printable: Vec<Vec<u8>> = PRINTABLE.map(ascii).collect();
        let printable: Vec<&[u8]> = printable.iter().map(Vec::as_slice).collect();
        let [digit, spaced] = [ascii(b'1'), [ascii(b'1'), ascii(b' ')].concat()].map(|text| this.sql(&text));
        if oracle.ask(|connection| connection.row(&format!("SELECT {digit} = {spaced}")))?.text(0) == "1" {
            this.trailing_space = encoding.space();
        }
        if collation.name.ends_with("_bin") {
            return Ok(this);
        }
        // MariaDB runs its levels together, so the padding of each can only be found by asking for it alone.
        let has_levels = flavor == Flavor::MariaDb
            && ["_uca1400_", "_0900_", "_w2"].iter().any(|part| collation.name.contains(part));
        let levels = if has_levels && !collation.name.ends_with("_ai_ci") { 1..=3 } else { 0..=0 };
        for number in levels {
            let clause = if number == 0 { String::new() } else { format!(" LEVEL {number}") };
            let weights = this.ask(&printable, &clause, oracle)?;
            let space = weights.first().cloned().unwrap_or_default();
            let weight_bytes = if space.len().is_multiple_of(2) { 2 } else { 1 };
            let mut common: Vec<u64> =
                weights.iter().flat_map(|all| all.chunks(weight_bytes)).map(big_endian).collect();
            common.sort_unstable();
            common.dedup();
            common.truncate(126);
            // NO PAD holds for the first level only.
            let padding = if this.trailing_space.is_empty() && number <= 1 { Vec::new() } else { space };
            let level = Level { clause, weight_bytes, padding, common };
            if this.additive != Additive::None && extends_ascii(&collation.charset) {
                for (byte, weight) in PRINTABLE.zip(&weights).filter(|(_, weight)| weight.len() == weight_bytes) {
                    let rank = level.common.binary_search(&big_endian(weight));
                    let is_padding = byte != b' ' && *weight == level.padding;
                    this.ascii_codes[usize::from(byte)] =
                        rank.ok().filter(|_| !is_padding).map_or(0, |rank| 2 * rank as u8 + 2);
                }
            }
            this.levels.push(level);
        }
        Ok(this)
    }

    /// Whether each new text may cost a query, so that `prefetch` is worth calling.
    pub fn needs_server(&self) -> bool {
        !self.levels.is_empty() && self.additive != Additive::All
    }

    #[inline]
    pub fn append(&mut self, text: &[u8], out: &mut Vec<u8>, oracle: &mut Oracle) -> Result<()> {
        let text = trim_end(text, self.trailing_space);
        if self.levels.is_empty() {
            put_bytes(text, 0, out);
        } else if self.is_simple(text) {
            out.extend(text.iter().map(|&byte| self.ascii_codes[usize::from(byte)]));
            out.push(0);
        } else if self.additive == Additive::All {
            if self.add_up(text).is_none() {
                self.learn_characters(&[text], oracle)?;
                self.add_up(text).ok_or_else(|| Error::internal("a character's weight was not learnt"))?;
            }
            self.levels[0].append(&self.weights, out);
        } else {
            if self.cache.get(text).is_none() {
                self.prefetch(&[text], oracle)?;
            }
            out.extend_from_slice(self.cache.get(text).ok_or_else(|| Error::internal("a key was not cached"))?);
        }
        Ok(())
    }

    pub fn prefetch(&mut self, texts: &[&[u8]], oracle: &mut Oracle) -> Result<()> {
        if self.levels.is_empty() {
            return Ok(());
        }
        let texts = texts.iter().map(|text| trim_end(text, self.trailing_space));
        let mut texts: Vec<&[u8]> =
            texts.filter(|text| !self.is_simple(text) && self.cache.get(text).is_none()).collect();
        if self.additive == Additive::All {
            return self.learn_characters(&texts, oracle);
        }
        texts.sort_unstable();
        texts.dedup();
        let mut keys = vec![Vec::new(); texts.len()];
        for level in &self.levels {
            for ((weights, key), text) in self.ask(&texts, &level.clause, oracle)?.iter().zip(&mut keys).zip(&texts) {
                // After a zero byte in Thai text, weights and comparison disagree, in opposite ways.
                match (self.collation.name.as_str(), text.contains(&0)) {
                    ("tis620_thai_ci", true) => level.append(&text.to_ascii_lowercase(), key),
                    ("tis620_thai_nopad_ci", true) => {
                        level.append(weights.split(|&byte| byte == 0).next().unwrap_or_default(), key)
                    }
                    _ => level.append(weights, key),
                }
            }
        }
        texts.into_iter().zip(keys).for_each(|(text, key)| self.cache.insert(text, key));
        Ok(())
    }

    /// How the source orders two texts. It is asked only where keys cannot tell.
    pub fn compare(&mut self, one: &[u8], other: &[u8], oracle: &mut Oracle) -> Result<Ordering> {
        if let Some(order) = self.compare_by_keys(one, other, oracle)? {
            return Ok(order);
        }
        let sql = format!("SELECT ({0} > {1}) - ({0} < {1})", self.sql(one), self.sql(other));
        Ok(oracle.ask(|connection| connection.row(&sql))?.number::<i8>(0)?.cmp(&0))
    }

    /// Keys are made to be equal for equal texts. They are also in order, but for the cases that give `None`.
    pub fn compare_by_keys(&mut self, one: &[u8], other: &[u8], oracle: &mut Oracle) -> Result<Option<Ordering>> {
        let is_plain_set = ["utf8", "latin1", "ascii"].iter().any(|name| self.collation.charset.starts_with(name));
        let has_one_level = is_plain_set && (self.levels.is_empty() || self.additive == Additive::All);
        if !(has_one_level || (self.is_simple(one) && self.is_simple(other))) {
            return Ok((one == other).then_some(Ordering::Equal));
        }
        let mut keys = [Vec::new(), Vec::new()];
        for (text, key) in [one, other].into_iter().zip(&mut keys) {
            self.append(text, key, oracle)?;
            key.pop();
        }
        // The source pads the shorter text with spaces, and some characters sort before a space.
        let [one, other] = keys;
        let meets_padding = !self.trailing_space.is_empty() && one.starts_with(&other) != other.starts_with(&one);
        Ok((!meets_padding).then(|| one.cmp(&other)))
    }

    #[inline]
    fn is_simple(&self, text: &[u8]) -> bool {
        self.additive != Additive::None && text.iter().all(|&byte| self.ascii_codes[usize::from(byte)] != 0)
    }

    fn add_up(&mut self, text: &[u8]) -> Option<()> {
        self.weights.clear();
        for character in self.encoding.characters(text) {
            self.weights.extend_from_slice(self.character_weights.get(&(big_endian(character) as u32))?);
        }
        Some(())
    }

    /// Weighs each character before a digit: alone, one without weight would come back as padding.
    #[cold]
    fn learn_characters(&mut self, texts: &[&[u8]], oracle: &mut Oracle) -> Result<()> {
        let characters = texts.iter().flat_map(|text| self.encoding.characters(text));
        let mut new: Vec<&[u8]> =
            characters.filter(|bytes| !self.character_weights.contains_key(&(big_endian(bytes) as u32))).collect();
        new.sort_unstable();
        new.dedup();
        let digit: Vec<u8> = self.encoding.space().iter().map(|&part| if part == 0 { 0 } else { b'1' }).collect();
        let framed: Vec<Vec<u8>> = new.iter().map(|character| [character, digit.as_slice()].concat()).collect();
        let answers = self.ask(&framed.iter().map(Vec::as_slice).collect::<Vec<_>>(), "", oracle)?;
        for (character, weights) in new.into_iter().zip(answers) {
            let weights = trim_end(&weights, &self.levels[0].padding);
            let own = &weights[..weights.len().saturating_sub(self.levels[0].weight_bytes)];
            // In these two sets, WEIGHT_STRING gives one weight to characters that compare as different.
            let is_distinct = character.len() > 1
                && (self.collation.charset == "big5" || (self.encoding == Encoding::Gb18030 && own.len() == 1));
            let own = if is_distinct { character } else { own };
            self.character_weights.insert(big_endian(character) as u32, own.into());
        }
        Ok(())
    }

    fn sql(&self, text: &[u8]) -> String {
        collated_sql(&format!("X'{}'", hex::encode(text)), &self.collation)
    }

    fn ask(&self, texts: &[&[u8]], clause: &str, oracle: &mut Oracle) -> Result<Vec<Vec<u8>>> {
        let questions = texts.iter().map(|text| format!("WEIGHT_STRING({}{clause})", self.sql(text)));
        select_each(questions, oracle)?.into_iter().collect::<Option<_>>().ok_or_else(|| {
            Error::unreadable(format!("the source cannot weigh a key under {}", self.collation.name))
                .remedy("correct the key values that are not valid in their character set")
        })
    }
}
