//! Undoing a small error in a record, by means of its checksum.
//!
//! A CRC is linear: the stored checksum XOR the computed one depends only on the error and on its distance
//! from the end. Running the CRC's register backwards from that value leads to the wrong byte.

use crate::fs::format::ChecksumSeed;

/// CRC32C's polynomial, with its lowest term in the highest bit.
const POLYNOMIAL: u32 = 0x82f6_3b78;
const CHECKSUM_BYTES: usize = 4;

/// The record as it was written, if one flipped bit explains its checksum, or one wrong byte among the first
/// `head_bytes`. Worse damage passes for such an error about once in 2^29 / length tries.
pub fn corrected(damaged: &[u8], head_bytes: usize, checksum_seed: ChecksumSeed) -> Option<Vec<u8>> {
    let checksum_of = |record: &[u8]| u32::from_le_bytes(*record.first_chunk().expect("a record is a block"));
    let mut record = damaged.to_vec();
    checksum_seed.apply(&mut record);
    let mut error = checksum_of(damaged) ^ checksum_of(&record);
    if error.to_le_bytes().iter().filter(|&&byte| byte != 0).count() == 1 {
        // The stored checksum is what was hit.
        return Some(record);
    }
    for index in (CHECKSUM_BYTES..record.len()).rev() {
        for _ in 0..u8::BITS {
            error = if error >> 31 == 1 { (error ^ POLYNOMIAL) << 1 | 1 } else { error << 1 };
        }
        if let Ok(wrong_bits @ 1..) = u8::try_from(error)
            && (wrong_bits.is_power_of_two() || index < head_bytes)
        {
            record[index] ^= wrong_bits;
            record[..CHECKSUM_BYTES].copy_from_slice(&damaged[..CHECKSUM_BYTES]);
            assert!(checksum_seed.matches(&record), "the correction explains the checksum");
            return Some(record);
        }
    }
    None
}
