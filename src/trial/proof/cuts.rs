//! The disks that a power cut could leave: all that was flushed, and any sectors of the writes since.

use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher, Hash};

use super::Proved;
use crate::disk::{Disk, MemoryDisk, Recorded, Sector, Tag};

/// How hard to look.
#[derive(Clone, Copy)]
pub struct Effort {
    /// How many random disks to build at each write, beside the systematic ones.
    pub random_cuts: usize,
    /// One disk in this many loses power again while it recovers.
    pub second_cut_odds: u64,
    /// Of the writes between two flushes, the last and one in this many get cuts of their own.
    pub stride: usize,
}

/// A disk with a fingerprint of its contents, which stays true as it is written.
pub struct Platter {
    disk: MemoryDisk,
    fingerprint: u64,
}

fn hash(value: impl Hash) -> u64 {
    BuildHasherDefault::<DefaultHasher>::default().hash_one(value)
}

impl Platter {
    /// All freshly formatted disks of one geometry are alike.
    pub fn new(formatted: MemoryDisk) -> Self {
        Self { fingerprint: hash(formatted.geometry().to_string()), disk: formatted }
    }

    pub fn fingerprint(&self) -> u64 {
        self.fingerprint
    }

    pub fn disk(&self) -> MemoryDisk {
        self.disk.fork()
    }

    pub fn fork(&self) -> Self {
        Self { disk: self.disk(), fingerprint: self.fingerprint }
    }

    pub fn apply_all(&mut self, requests: &[Recorded]) {
        requests.iter().for_each(|request| self.apply(request, |_, _| true));
    }

    /// Stores the sectors of a write for which `lands(index, count)` holds.
    fn apply(&mut self, request: &Recorded, mut lands: impl FnMut(usize, usize) -> bool) {
        let Recorded::Write { first, bytes, .. } = request else { return };
        let mut old = vec![0; self.disk.geometry().sector_bytes()];
        let sectors = bytes.chunks(old.len());
        let count = sectors.len();
        for (index, new) in sectors.enumerate().filter(|&(index, _)| lands(index, count)) {
            let sector = Sector(first.0 + index as u64);
            self.disk.read(sector, &mut old, Tag::default()).unwrap();
            if old != new {
                self.disk.write(sector, new, Tag::default()).unwrap();
                self.fingerprint ^= hash((sector, &old[..])) ^ hash((sector, new));
            }
        }
    }
}

/// Which of the unflushed writes reached the disk.
#[derive(Clone, Copy, Debug)]
pub enum Kept {
    All,
    None,
    /// The last overtook all the others.
    OnlyLast,
    /// Counted from the last flush.
    AllBut(usize),
    /// All but the last sector of the last.
    AllButLastSector,
    /// All but the first sector of the last.
    AllButFirstSector,
    /// Only the last sector of the last.
    OnlyLastSector,
    /// By this seed, each is dropped, whole or torn, and they land in any order.
    Random(u64),
}

impl Kept {
    fn apply(self, platter: &mut Platter, unflushed: &[Recorded]) {
        if let Self::Random(seed) = self {
            let mut random = fastrand::Rng::with_seed(seed);
            let mut writes: Vec<_> = unflushed.iter().collect();
            random.shuffle(&mut writes);
            for write in writes {
                let eighths = [0, 1, 4, 7, 8, 8][random.usize(..6)];
                platter.apply(write, |_, _| random.u8(..8) < eighths);
            }
            return;
        }
        for (position, write) in unflushed.iter().enumerate() {
            let is_last = position + 1 == unflushed.len();
            platter.apply(write, |sector, count| match self {
                Self::All => true,
                Self::None | Self::Random(_) => false,
                Self::OnlyLast => is_last,
                Self::OnlyLastSector => is_last && sector + 1 == count,
                Self::AllBut(dropped) => position != dropped,
                Self::AllButLastSector => !is_last || sector + 1 < count,
                Self::AllButFirstSector => !is_last || sector > 0,
            });
        }
    }
}

pub struct Cut {
    pub platter: Platter,
    /// How many requests had returned.
    pub requests: usize,
    pub kept: Kept,
}

/// Visits the disks of a cut after each request, and before the first.
pub fn each(
    start: &Platter,
    requests: &[Recorded],
    effort: Effort,
    visit: &mut dyn FnMut(Cut) -> Proved,
) -> Proved {
    let (mut durable, mut flushed) = (start.fork(), 0);
    for end in 0..=requests.len() {
        if requests[..end].last() == Some(&Recorded::Flush) {
            durable.apply_all(&requests[flushed..end]);
            flushed = end;
        }
        let unflushed = &requests[flushed..end];
        let is_last = requests.get(end).is_none_or(|next| *next == Recorded::Flush);
        if !is_last && !unflushed.len().is_multiple_of(effort.stride) {
            continue;
        }
        let mut choices = vec![Kept::All];
        if !unflushed.is_empty() {
            choices.extend([
                Kept::None,
                Kept::OnlyLast,
                Kept::AllButLastSector,
                Kept::AllButFirstSector,
                Kept::OnlyLastSector,
            ]);
            choices.extend(
                (0..effort.random_cuts).map(|draw| Kept::Random(hash((durable.fingerprint, end, draw)))),
            );
        }
        if is_last {
            choices.extend((0..unflushed.len()).step_by(effort.stride).map(Kept::AllBut));
        }
        for kept in choices {
            let mut platter = durable.fork();
            kept.apply(&mut platter, unflushed);
            visit(Cut { platter, requests: end, kept })?;
        }
    }
    Ok(())
}
