//! How a disk server wants its sectors named and written, and how to find that out by writing one.
//!
//! A server with a bug must still be recognised. So only the start of what is read back is compared, and if no
//! form of `W` reads back, the first that was accepted is taken.

use std::fmt;
use std::io::{self, ErrorKind};

use crate::course::connection::{Hope, Request};
use crate::course::manners::Manners;
use crate::course::shell::Transport;
use crate::course::shell::reply::{after_yes, is_no, is_yes};
use crate::disk::remote::parse_shape;

const SECTOR_SIZES: [usize; 6] = [128, 256, 512, 1024, 2048, 4096];
const SHORT_BYTES: usize = 16;
const COMPARED_BYTES: usize = 8;

/// Sends a request, and returns the reply.
pub trait Ask: FnMut(&Request, Hope) -> io::Result<Vec<u8>> {}

impl<F: FnMut(&Request, Hope) -> io::Result<Vec<u8>>> Ask for F {}

/// A cylinder and a sector in it. Either may be off the disk.
pub type Place = (i64, i64);

#[derive(Clone, Copy)]
pub struct SectorDialect {
    pub manners: Manners,
    pub shape: Place,
    /// It is 0 for as long as it is not known.
    pub sector_bytes: usize,
    /// Whether the server takes less than a sector.
    pub has_short_writes: bool,
    geometry_has_yes: bool,
    reads_hex: bool,
    reads_by_index: bool,
    form: WriteForm,
}

#[derive(Clone, Copy)]
struct WriteForm {
    by_index: bool,
    is_counted: bool,
    is_hex: bool,
}

impl WriteForm {
    /// The likeliest first.
    fn all(reads_hex: bool) -> impl Iterator<Item = Self> {
        let forms = match reads_hex {
            false => &[(false, true, false), (true, true, false), (false, false, false)][..],
            true => &[
                (false, false, true),
                (false, true, true),
                (false, true, false),
                (true, true, false),
                (true, true, true),
            ],
        };
        forms.iter().map(|&(by_index, is_counted, is_hex)| Self { by_index, is_counted, is_hex })
    }
}

impl SectorDialect {
    /// Learns what reading alone can tell. `geometry` is the reply to `I`. Also returns the first sector.
    pub fn of_reads(
        manners: Manners,
        geometry: &[u8],
        mut ask: impl Ask,
    ) -> io::Result<(Self, Option<Vec<u8>>)> {
        let stranger =
            || io::Error::new(ErrorKind::ConnectionAborted, "not a disk server: it has no answer to I");
        let (cylinders, sectors) =
            parse_shape(geometry).filter(|&(c, s)| c > 0 && s > 0).ok_or_else(stranger)?;
        let mut dialect = Self {
            manners,
            shape: (cylinders.into(), sectors.into()),
            sector_bytes: 0,
            has_short_writes: true,
            geometry_has_yes: is_yes(geometry),
            reads_hex: false,
            reads_by_index: false,
            form: WriteForm { by_index: false, is_counted: true, is_hex: false },
        };
        // Only a pause shows that a sector of unknown size has ended.
        let whole = Hope { is_listing: true, ..Hope::ANYTHING };
        let mut reply = ask(&dialect.read((0, 0)), whole)?;
        if !is_yes(&reply) {
            reply = ask(&Request::text("R 0"), whole)?;
            dialect.reads_by_index = is_yes(&reply);
        }
        let Some(data) = after_yes(&reply) else { return Ok((dialect, None)) };
        let digits = data.iter().take_while(|byte| byte.is_ascii_hexdigit()).count();
        dialect.reads_hex = SECTOR_SIZES.contains(&(digits / 2));
        // A terminator or two may follow a sector, and a bug may have cut a byte off it.
        let found_bytes = if dialect.reads_hex { digits / 2 } else { data.len() };
        let size = SECTOR_SIZES.into_iter().find(|size| size.abs_diff(found_bytes) <= 3);
        dialect.sector_bytes = size.filter(|_| dialect.reads_hex || !manners.is_padded).unwrap_or(0);
        Ok((dialect, dialect.data_in(&reply)))
    }

    /// Learns the rest, and so overwrites the second sector.
    pub fn learn_writes(&mut self, mut ask: impl Ask) {
        let is_sized = self.sector_bytes > 0;
        self.sector_bytes = if is_sized { self.sector_bytes } else { SECTOR_SIZES[1] };
        let (mut accepted, mut found) = (None, None);
        for (form, has_short_writes) in
            WriteForm::all(self.reads_hex).flat_map(|it| [(it, true), (it, false)])
        {
            let tried = Self { form, has_short_writes, reads_by_index: form.by_index, ..*self };
            let Some(is_stored) = tried.stores(tried.usual_bytes(), &mut ask) else { continue };
            accepted.get_or_insert(tried);
            let other = Self { reads_by_index: !form.by_index, ..tried };
            if is_stored {
                found = Some(tried);
            } else if form.by_index && other.stores(other.usual_bytes(), &mut ask) == Some(true) {
                found = Some(other);
            }
            if found.is_some() {
                break;
            }
        }
        *self = found.or(accepted).unwrap_or(*self);
        if !is_sized && found.is_some() {
            let mut fits = |size| Self { sector_bytes: size, ..*self }.stores(size, &mut ask) == Some(true);
            let largest = SECTOR_SIZES.into_iter().take_while(|&size| fits(size)).last();
            self.sector_bytes = largest.unwrap_or(self.sector_bytes);
        }
    }

    /// Whether a write of so many bytes reads back, or `None` if it is not even accepted.
    fn stores(self, length_bytes: usize, ask: &mut impl Ask) -> Option<bool> {
        let place = if self.shape.1 > 1 { (0, 1) } else { (1.min(self.shape.0 - 1), 0) };
        let data = Vec::from_iter((0..length_bytes).map(|_| fastrand::u8(b'g'..=b'z')));
        ask(&self.write(place, &data), Hope::ANYTHING).ok().filter(|reply| is_yes(reply))?;
        let is_there = |reply: &[u8]| {
            let found = self.data_in(reply).unwrap_or_default();
            let is_long =
                found.iter().take_while(|&&byte| byte != 0).count() + COMPARED_BYTES >= length_bytes;
            found.starts_with(&data[..COMPARED_BYTES]) && is_long
        };
        let hope = Hope { is_met_by: &|reply| is_no(reply) || is_there(reply), is_listing: true };
        Some(ask(&self.read(place), hope).is_ok_and(|reply| is_there(&reply)))
    }

    /// A length that the server is known to take.
    pub fn usual_bytes(self) -> usize {
        if self.has_short_writes { SHORT_BYTES } else { self.sector_bytes }
    }

    /// Whether the dialect has no short writes. A server that takes a count or text, and refuses them, has a bug.
    pub fn takes_only_sectors(self) -> bool {
        !self.has_short_writes && self.form.is_hex && !self.form.is_counted
    }

    pub fn is_counted(self) -> bool {
        self.form.is_counted
    }

    pub fn has(self, (cylinder, sector): Place) -> bool {
        (0..self.shape.0).contains(&cylinder) && (0..self.shape.1).contains(&sector)
    }

    /// Whether a write can hold `byte`. Text ends at a NUL, and a line at a line break.
    pub fn carries(self, byte: u8) -> bool {
        match byte {
            _ if self.form.is_hex => true,
            b'\r' | b'\n' => self.form.is_counted && self.manners.transport == Transport::Frames,
            0 | 0x80.. => self.form.is_counted,
            _ => self.form.is_counted || !byte.is_ascii_control(),
        }
    }

    /// A place that is off the disk gets an index that is.
    fn name(self, place @ (cylinder, sector): Place, by_index: bool) -> String {
        let (total, index) =
            (self.shape.0.saturating_mul(self.shape.1), cylinder.saturating_mul(self.shape.1));
        match by_index {
            false => format!("{cylinder} {sector}"),
            true if self.has(place) => index.saturating_add(sector).to_string(),
            true if cylinder < 0 || sector < 0 => "-1".into(),
            true => total.max(index).to_string(),
        }
    }

    pub fn read(self, place: Place) -> Request {
        Request::text(format!("R {}", self.name(place, self.reads_by_index)))
    }

    pub fn write(self, place: Place, data: &[u8]) -> Request {
        let WriteForm { by_index, is_counted, is_hex } = self.form;
        let count = if is_counted { format!("{} ", data.len()) } else { String::new() };
        let head = format!("W {} {count}", self.name(place, by_index));
        let data = if is_hex { hex::encode(data).into() } else { data.to_vec() };
        Request { bytes: [head.into(), data].concat(), wants_nul: is_hex || !is_counted }
    }

    /// What follows the `Yes` of a reply to `R`, as bytes: the sector, and any ending.
    pub fn data_in(self, reply: &[u8]) -> Option<Vec<u8>> {
        let data = after_yes(reply)?;
        let digits = data.iter().take_while(|byte| self.reads_hex && byte.is_ascii_hexdigit()).count();
        let (digits, rest) = data.split_at(digits - digits % 2);
        Some([&hex::decode(digits).ok()?, rest].concat())
    }
}

impl fmt::Display for SectorDialect {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { manners, shape: (cylinders, sectors), sector_bytes, form, .. } = *self;
        let either = |condition, yes, no| if condition { yes } else { no };
        write!(
            f,
            "{manners}; `I` gives `{}{cylinders} {sectors}`; `R {}` gives {sector_bytes} bytes{}; `W {} {}{}`",
            either(self.geometry_has_yes, "Yes ", ""),
            either(self.reads_by_index, "index", "c s"),
            either(self.reads_hex, " in hex", ""),
            either(form.by_index, "index", "c s"),
            either(form.is_counted, "l ", ""),
            either(form.is_hex, "hex", "data"),
        )
    }
}
