//! The one way from a file to its path. Whoever asks says where names come from: a disk, a trace, or memory.

use std::convert::Infallible;

/// How far up to go. There is always a limit, since a damaged disk or trace may have a loop of directories.
#[derive(Clone, Copy)]
pub enum Reach {
    Names(usize),
    /// The name that takes the path to this length is its last.
    Bytes(usize),
}

/// A file's path, as far up as its names are known and within reach.
pub struct Ancestry<File> {
    /// Where the path starts: the root, if it is whole.
    pub top: File,
    /// Each name with a slash before it. It is empty if the file itself is the top.
    pub path: Vec<u8>,
}

impl<File> Ancestry<File> {
    /// `name_of` gives a file's directory and its name there, or `None` at the top.
    pub fn of<Name: AsRef<[u8]>>(
        file: File,
        reach: Reach,
        name_of: impl Fn(&File) -> Option<(File, Name)>,
    ) -> Self {
        let Ok(ancestry) = Self::read(file, reach, |file| Ok::<_, Infallible>(name_of(file)));
        ancestry
    }

    /// As [`Self::of`], where reading a name can fail.
    pub fn read<Name: AsRef<[u8]>, Error>(
        mut top: File,
        reach: Reach,
        mut name_of: impl FnMut(&File) -> Result<Option<(File, Name)>, Error>,
    ) -> Result<Self, Error> {
        let (mut reversed, mut names) = (Vec::new(), 0);
        while match reach {
            Reach::Names(most) => names < most,
            Reach::Bytes(most) => reversed.len() < most,
        } && let Some((parent, name)) = name_of(&top)?
        {
            reversed.extend(name.as_ref().iter().rev().chain(b"/"));
            (top, names) = (parent, names + 1);
        }
        Ok(Self { top, path: reversed.into_iter().rev().collect() })
    }
}

#[test]
fn a_path_ends_at_the_top_or_at_its_reach_even_in_a_loop() {
    let path = |file: u8, reach| {
        let Ancestry { top, path } = Ancestry::of(file, reach, |file| match file {
            1 => Some((0, "usr")),
            2 => Some((1, "lib")),
            3 => Some((3, "loop")),
            _ => None,
        });
        format!("{top}{}", path.escape_ascii())
    };
    assert_eq!([0, 2, 3].map(|file| path(file, Reach::Names(3))), ["0", "0/usr/lib", "3/loop/loop/loop"]);
    assert_eq!([4, 5].map(|bytes| path(2, Reach::Bytes(bytes))), ["1/lib", "0/usr/lib"]);
}
