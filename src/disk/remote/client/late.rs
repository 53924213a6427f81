//! Writes that a server may yet carry out, though the connection that brought them has ended.
//!
//! Such a write does no harm for as long as its sectors are meant to hold the very bytes that it brings. So a
//! disk goes on until it has to put other bytes there, and no further.

use std::ops::Range;

use rangemap::{RangeMap, RangeSet};

use super::link::LinkError;

#[derive(Default)]
pub struct LateWrites {
    /// For each byte that may be written late, an index into `writes`.
    places: RangeMap<u64, usize>,
    writes: Vec<(u64, Vec<u8>)>,
    /// A late trim would erase whatever is written here.
    trims: RangeSet<u64>,
    /// One of them may undo another already.
    is_harmful: bool,
    /// Bytes that hold nothing of value.
    exempt: Range<u64>,
}

impl LateWrites {
    pub fn exempting(exempt: Range<u64>) -> Self {
        Self { exempt, ..Self::default() }
    }

    pub fn add_write(&mut self, offset: u64, bytes: &[u8]) {
        self.is_harmful |= self.could_undo(offset, bytes);
        self.places.insert(offset..offset + bytes.len() as u64, self.writes.len());
        self.places.remove(self.exempt.clone());
        self.writes.push((offset, bytes.to_vec()));
    }

    pub fn add_trim(&mut self, bytes: Range<u64>) {
        self.trims.insert(bytes);
    }

    /// Call it once the server has exited, and so can carry out nothing more.
    pub fn forget(&mut self) {
        *self = Self::exempting(self.exempt.clone());
    }

    /// Fails if the disk may not go on at all.
    pub fn check(&self) -> Result<(), LinkError> {
        if self.is_harmful { Err(LinkError::Unfenced) } else { Ok(()) }
    }

    /// Fails if the disk may not go on with this write.
    pub fn check_write(&self, offset: u64, bytes: &[u8]) -> Result<(), LinkError> {
        if self.could_undo(offset, bytes) { Err(LinkError::Unfenced) } else { Ok(()) }
    }

    fn could_undo(&self, offset: u64, bytes: &[u8]) -> bool {
        let place = offset..offset + bytes.len() as u64;
        self.trims.overlaps(&place)
            || self.places.overlapping(&place).any(|(late, &index)| {
                let (start, end) = (late.start.max(place.start), late.end.min(place.end));
                let common = |first: u64| (start - first) as usize..(end - first) as usize;
                let (late_offset, late_bytes) = &self.writes[index];
                late_bytes[common(*late_offset)] != bytes[common(offset)]
            })
    }
}

#[cfg(test)]
mod tests {
    use super::LateWrites;

    #[test]
    fn only_other_bytes_in_the_place_of_a_late_write_are_refused() {
        let mut late = LateWrites::exempting(12..13);
        late.add_write(10, b"abcd");
        late.add_trim(20..22);
        for (offset, bytes, is_safe) in
            [(10, "abcd", true), (8, "xxab", true), (11, "bXdx", true), (13, "X", false), (19, "xx", false)]
        {
            assert_eq!(late.check_write(offset, bytes.as_bytes()).is_ok(), is_safe, "{bytes}");
        }
        late.add_write(13, b"de");
        assert!(late.check().is_ok());
        late.add_write(14, b"X");
        assert!(late.check().is_err());
        late.forget();
        assert!(late.check().and(late.check_write(10, &[0; 20])).is_ok());
    }
}
