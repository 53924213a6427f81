//! Tars, as a source ([`index`], [`entry`]) and as a target ([`write`](mod@write)).
//!
//! The `tar` crate reads and writes the headers. Its reader of whole archives is not used: it cuts a pax value at
//! a newline, which a name or an xattr may hold, and it does not say where a sparse file's holes are.

mod pax;
mod acl;
mod sparse;
mod entry;
mod stream;
mod index;
mod write;

pub use index::TarTree;
pub use stream::compressed_as;
pub use write::write;

const BLOCK_BYTES: usize = 512;
/// What a header holds of a name.
const NAME_BYTES: usize = 100;

fn damaged(why: impl ToString) -> std::io::Error {
    std::io::Error::new(std::io::ErrorKind::InvalidData, why.to_string())
}

fn number<T: std::str::FromStr>(text: &[u8]) -> std::io::Result<T> {
    let parsed = str::from_utf8(text).ok().and_then(|text| text.parse().ok());
    parsed.ok_or_else(|| {
        damaged(format!("`{}` is not a number in range", crate::text::Escaped(&text[..text.len().min(40)])))
    })
}
