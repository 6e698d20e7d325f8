//! Reads the columns of a row in PostgreSQL's binary format.

use bytes::{Buf, Bytes};

pub(super) struct Columns {
    bytes: Bytes,
    /// Where the next column starts.
    position: usize,
}

impl Columns {
    pub fn new(bytes: Bytes) -> Self {
        Self { bytes, position: 0 }
    }

    /// The next column, or `None` if it is NULL or there is none.
    pub fn next_bytes(&mut self) -> Option<&[u8]> {
        let mut rest = self.bytes.get(self.position..)?;
        let length = rest.try_get_i32().ok()?;
        self.position += 4 + usize::try_from(length).unwrap_or_default();
        rest.get(..usize::try_from(length).ok()?)
    }

    /// The next column as an integer of any width.
    pub fn next_int(&mut self) -> Option<i64> {
        let mut bytes = self.next_bytes().filter(|bytes| (1..=8).contains(&bytes.len()))?;
        let unused_bits = 64 - 8 * bytes.len();
        // Shift the sign bit to the top and back, so that a narrow negative number stays negative.
        Some((bytes.get_uint(bytes.len()) << unused_bits).cast_signed() >> unused_bits)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn columns_are_read_by_their_lengths() {
        let row = b"\0\0\0\x04\xff\xff\xff\xfe\xff\xff\xff\xff\0\0\0\x01\x01\0\0\0\x02hi\0\0\0\x09";
        let mut columns = Columns::new(Bytes::from_static(row));
        assert_eq!([(); 3].map(|()| columns.next_int()), [Some(-2), None, Some(1)]);
        assert_eq!(columns.next_bytes(), Some(&b"hi"[..]));
        assert_eq!(columns.next_bytes(), None, "the last column is cut short");
        assert_eq!(columns.next_bytes(), None);
    }
}
