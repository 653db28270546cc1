//! A Bloom filter over what a write buffer holds. All of a hash's bits lie in one cache line.

const LINES: usize = 1 << 14;

#[derive(Clone, Copy, Default)]
#[repr(align(64))]
struct Line([u64; 8]);

/// A set of hashes that may seem to hold more than were added. It takes its memory at the first hash.
#[derive(Default)]
pub(super) struct KeyFilter(Vec<Line>);

impl KeyFilter {
    #[inline]
    pub fn add(&mut self, hash: u64) {
        self.0.resize(LINES, Line::default());
        let (line, bits) = place(hash);
        self.0[line].0.iter_mut().zip(bits).for_each(|(word, bit)| *word |= bit);
    }

    #[inline]
    pub fn may_hold(&self, hash: u64) -> bool {
        let (line, bits) = place(hash);
        self.0
            .get(line)
            .is_some_and(|line| line.0.iter().zip(bits).fold(0, |lacks, (word, bit)| lacks | bit & !word) == 0)
    }
}

/// A line, and one bit in each of its words.
#[inline]
fn place(hash: u64) -> (usize, [u64; 8]) {
    ((hash >> 48) as usize % LINES, std::array::from_fn(|word| 1 << (hash >> (6 * word) & 63)))
}
