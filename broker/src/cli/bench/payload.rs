//! Message bodies that hold their index and the time at which they were sent.

use std::fmt::Write;

use rand::{RngExt, distr::Alphanumeric};

/// The size of a body's header: the index as 8 hexadecimal digits, then the time in microseconds as
/// 12.
pub const HEADER: usize = 20;
/// The number of positions in the random pool at which a body's filler may start. It is large, so
/// that a database cannot compress a batch. It is prime, so that every position is used before one
/// repeats.
const STARTS: usize = 1_048_573;

pub struct Payloads {
    pool: String,
    filler_bytes: usize,
}

impl Payloads {
    pub fn new(size: usize) -> Self {
        let filler_bytes = size - HEADER;
        let letters = rand::rng().sample_iter(Alphanumeric).take(STARTS + filler_bytes);
        Self { pool: letters.map(char::from).collect(), filler_bytes }
    }

    pub fn write(&self, index: u32, sent_micros: u64) -> String {
        let mut body = String::with_capacity(HEADER + self.filler_bytes);
        let _ = write!(body, "{index:08x}{sent_micros:012x}");
        body + self.filler(index)
    }

    /// Returns the index and the time, if the body is intact.
    pub fn read(&self, body: &[u8]) -> Option<(u32, u64)> {
        let (header, filler) = body.split_at_checked(HEADER)?;
        let (index, sent) = str::from_utf8(header).ok()?.split_at_checked(8)?;
        let index = u32::from_str_radix(index, 16).ok()?;
        (filler == self.filler(index).as_bytes())
            .then_some((index, u64::from_str_radix(sent, 16).ok()?))
    }

    fn filler(&self, index: u32) -> &str {
        let start = (index as usize).wrapping_mul(self.filler_bytes + 1) % STARTS;
        &self.pool[start..start + self.filler_bytes]
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_an_intact_body_reads_back() {
        let payloads = Payloads::new(256);
        let body = payloads.write(u32::MAX, 1234);
        assert_eq!((body.len(), payloads.read(body.as_bytes())), (256, Some((u32::MAX, 1234))));
        assert_eq!(payloads.read(&body.as_bytes()[..255]), None);
        assert_eq!(payloads.read(body.replacen('f', "e", 1).as_bytes()), None);
    }
}
