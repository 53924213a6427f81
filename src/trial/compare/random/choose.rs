//! Chooses steps: who calls what, on which path or open file.
//!
//! Each round has its own mix, with some calls left out and others made common, because an even mix never
//! gets far in any direction. Most steps name something that is known to exist; the rest try to fail.

use fastrand::Rng;

use super::argument::{Below, FileSlot, Object, SLOTS};
use super::path::{Inside, LinkTarget};
use super::step::{CALL_NAMES, CHOICES, Call, Step};
use super::user::{TestUser, USERS};
use crate::trial::compare::focus;

/// The calls that fill slots come first in the table, and no round does without them.
const OPENING_CALLS: usize = 2;
/// Keeps every path well short of PATH_MAX.
const LONGEST_KNOWN_BYTES: usize = 1200;

pub struct Chooser {
    pub random: Rng,
    pub several_users: bool,
    weights: Vec<u32>,
    /// The users of this round. `None` is the user who runs compare.
    users: Vec<Option<TestUser>>,
    /// Whether this round uses many long names, so that directories outgrow a block.
    many_names: bool,
    /// The file type last seen at each path. A stale entry only makes a call fail.
    known: Vec<(Inside, libc::mode_t)>,
    open: [bool; SLOTS],
}

impl Chooser {
    pub fn new(mut random: Rng, several_users: bool) -> Self {
        let mut weights: Vec<_> =
            CHOICES.iter().map(|(weight, _)| weight * [0, 1, 1, 3][random.usize(..4)]).collect();
        for at in 0..OPENING_CALLS {
            weights[at] = weights[at].max(CHOICES[at].0);
        }
        let is_made = |at: usize| focus::has(CALL_NAMES[at]);
        // The few calls that `--only` names may all have been left out of this round.
        let is_idle = (0..weights.len()).all(|at| weights[at] == 0 || !is_made(at));
        for (at, weight) in weights.iter_mut().enumerate() {
            *weight = u32::from(is_made(at)) * if is_idle { CHOICES[at].0 } else { *weight };
        }
        let mut users = vec![None; random.usize(1..8)];
        if several_users {
            for user in USERS {
                users.extend(vec![Some(user); [0, 0, 1, 1, 6][random.usize(..5)]]);
            }
        }
        let many_names = random.u8(..4) == 0;
        Self { random, several_users, weights, users, many_names, known: Vec::new(), open: [false; SLOTS] }
    }

    pub fn step(&mut self) -> Step {
        let mut ticket = self.random.u32(..self.weights.iter().sum::<u32>());
        let mut row = 0;
        while ticket >= self.weights[row] {
            ticket -= self.weights[row];
            row += 1;
        }
        Step { user: self.users[self.random.usize(..self.users.len())], call: CHOICES[row].1(self) }
    }

    /// Notes what became of the things that `step` named.
    pub fn learn(&mut self, step: &Step, kind_of: impl Fn(&Object) -> Option<libc::mode_t>) {
        self.open = std::array::from_fn(|slot| kind_of(&Object::File(Below(slot))).is_some());
        if let Call::Rename { from, to, .. } = &step.call {
            let affected = self
                .known
                .extract_if(.., |(path, _)| path.moved(from, to).or(path.moved(to, from)).is_some());
            let affected: Vec<_> = affected.map(|(path, _)| path).collect();
            for path in affected {
                for path in [path.moved(from, to), path.moved(to, from), Some(path)].into_iter().flatten() {
                    self.note(path, &kind_of);
                }
            }
        }
        for object in step.call.objects() {
            if let Object::Path(path) = object {
                self.note(path, &kind_of);
            }
        }
    }

    fn note(&mut self, path: Inside, kind_of: impl Fn(&Object) -> Option<libc::mode_t>) {
        self.known.retain(|(known, _)| *known != path);
        if path.is_plain() && path.bytes().len() < LONGEST_KNOWN_BYTES {
            self.known.extend(kind_of(&Object::Path(path.clone())).map(|kind| (path, kind)));
        }
    }

    pub fn one_in(&mut self, times: u32) -> bool {
        self.random.u32(..times) == 0
    }

    pub fn pick<T: Copy>(&mut self, options: &[T]) -> T {
        options[self.random.usize(..options.len())]
    }

    pub fn any_slot(&mut self) -> FileSlot {
        let free = self.open.iter().position(|open| !open);
        Below(free.unwrap_or_else(|| self.random.usize(..SLOTS)))
    }

    pub fn open_slot(&mut self) -> FileSlot {
        let open: Vec<_> = (0..SLOTS).filter(|&slot| self.open[slot]).collect();
        Below(self.random.choice(open).unwrap_or(0))
    }

    fn name(&mut self) -> Vec<u8> {
        if self.many_names && !self.one_in(4) {
            return [vec![b'n'; self.pick(&[1, 100, 252])], self.random.u16(..1000).to_string().into()]
                .concat();
        }
        match self.random.u8(..30) {
            0 => vec![b'n'; self.pick(&[254, 255, 255, 256, 1024])],
            1 => {
                self.pick(&[&b"\xff"[..], b"\n", b" ", b"A", b"...", b"\xc3\xa9", b"e\xcc\x81", b"\\"]).into()
            }
            _ => vec![self.random.u8(b'a'..=b'h')],
        }
    }

    fn known_path(&mut self, wanted: Option<libc::mode_t>) -> Option<Inside> {
        let matching: Vec<_> =
            self.known.iter().filter(|(_, kind)| wanted.is_none_or(|wanted| *kind == wanted)).collect();
        self.random.choice(matching).map(|(path, _)| path.clone())
    }

    /// Now and then, spells a path in a way that takes another route through the kernel.
    fn respell(&mut self, path: Inside) -> Inside {
        if !self.one_in(25) {
            return path;
        }
        let ending = self.pick(&["/", "/.", "/..", "/../a", "/a"]);
        Inside::new([path.bytes(), ending.as_bytes()].concat()).unwrap_or(path)
    }

    fn some_path(&mut self) -> Inside {
        let through = if self.one_in(30) { libc::S_IFLNK } else { libc::S_IFDIR };
        let parent = self.known_path(Some(through));
        let at_top = self.one_in(if self.many_names { 2 } else { 5 });
        let prefix = parent.filter(|_| !at_top).map_or(Vec::new(), |parent| [parent.bytes(), b"/"].concat());
        let path = Inside::new([prefix, self.name()].concat()).expect("names alone lead nowhere but down");
        self.respell(path)
    }

    /// Usually a path that is not taken.
    pub fn new_path(&mut self) -> Inside {
        let path = self.some_path();
        if self.known.iter().any(|(known, _)| *known == path) { self.some_path() } else { path }
    }

    fn existing(&mut self, preferred: Option<libc::mode_t>) -> Inside {
        let preferred = preferred.filter(|_| !self.one_in(6));
        match self.known_path(preferred) {
            Some(path) if !self.one_in(20) => self.respell(path),
            _ => self.new_path(),
        }
    }

    pub fn old_path(&mut self) -> Inside {
        self.existing(None)
    }

    pub fn link_path(&mut self) -> Inside {
        self.existing(Some(libc::S_IFLNK))
    }

    pub fn file_path(&mut self) -> Inside {
        self.existing(Some(libc::S_IFREG))
    }

    pub fn directory_path(&mut self) -> Inside {
        if self.one_in(6) { Inside::root() } else { self.existing(Some(libc::S_IFDIR)) }
    }

    pub fn any_path(&mut self) -> Inside {
        if self.random.bool() { self.old_path() } else { self.new_path() }
    }

    pub fn target(&mut self) -> LinkTarget {
        let bytes = match self.random.u8(..4) {
            0 => vec![b't'; self.pick(&[0, 59, 60, 61, 127, 128, 255, 256, 1024, 4095, 4096])],
            1 => self.old_path().bytes().into(),
            _ => self.name(),
        };
        Inside::new(bytes)
            .and_then(LinkTarget::new)
            .or_else(|_| "a".parse())
            .expect("a name is a valid target")
    }
}
