//! The server's side of the sector protocol: one request, one reply, one line in the log.

use std::io;

use super::Permission;
use super::shared::DiskClient;
use crate::disk::Sector;
use crate::disk::remote::framing::{Conversation, Incoming};
use crate::disk::remote::net::Wire;
use crate::disk::remote::sectors::{self, Dialect, Parser, SectorCommand};
use crate::text::Escaped;

/// How much of a request the log shows.
const LOGGED_BYTES: usize = 48;

#[derive(PartialEq, Eq)]
pub enum TextEnding {
    Closed,
    /// The connection goes on as an NBD handshake.
    Nbd,
}

/// Serves requests until the client leaves, or switches to NBD if `offer_nbd` allows that.
pub fn converse(
    conversation: &mut Conversation<impl Wire>,
    client: &DiskClient,
    parser: Parser,
    offer_nbd: bool,
) -> io::Result<TextEnding> {
    let limit_bytes = sectors::limit_bytes(parser.geometry);
    loop {
        let incoming = conversation.next(limit_bytes, |head| parser.find_counted(head))?;
        let head = match &incoming {
            Incoming::End => return Ok(TextEnding::Closed),
            Incoming::Http => return Err(io::Error::other("an HTTP request is not for this server")),
            Incoming::TooLong => b"...",
            Incoming::Short { head, .. } => head.as_slice(),
            Incoming::Request(request) => request.head(),
        };
        let shown = Escaped(head[..head.len().min(LOGGED_BYTES)].trim_ascii_end());
        let command = parser.parse(&incoming).and_then(|command| match command {
            SectorCommand::Nbd if !offer_nbd => Err("NBD needs a socket".into()),
            command => Ok(command),
        });
        let ending = match command {
            Ok(SectorCommand::Nbd) => Some(TextEnding::Nbd),
            Ok(SectorCommand::Leave(_)) => Some(TextEnding::Closed),
            _ => None,
        };
        let framed = conversation.is_framed();
        let answer = command
            .and_then(|command| execute(command, client, parser.dialect, framed).map_err(|e| e.to_string()));
        match &answer {
            Ok(_) => log::info!("{}: {shown}: Yes", client.peer),
            Err(reason) => log::info!("{}: {shown}: No: {reason}", client.peer),
        }
        let no: &[u8] = if framed { b"No \0" } else { b"No" };
        conversation.reply(answer.as_deref().unwrap_or(no))?;
        if incoming == Incoming::TooLong {
            let why = format!(
                "a request or its count is past the limit of {limit_bytes} bytes, so nothing after it was read; \
                 a `W` holds one sector of {}",
                parser.geometry.sector_bytes()
            );
            return Err(io::Error::new(io::ErrorKind::InvalidData, why));
        }
        if let Some(ending) = ending {
            return Ok(ending);
        }
    }
}

/// Carries a command out and returns its reply. In a frame, a reply that holds no sector ends with a NUL.
fn execute(
    command: SectorCommand,
    client: &DiskClient,
    dialect: Dialect,
    framed: bool,
) -> io::Result<Vec<u8>> {
    let geometry = client.geometry();
    let offset = |sector: Sector| sector.0 * geometry.sector_bytes() as u64;
    let text: String = match command {
        SectorCommand::Geometry => {
            client.check_permission(Permission::Read)?;
            let yes = if dialect.yes_geometry { "Yes " } else { "" };
            format!("{yes}{} {}", geometry.cylinders(), geometry.sectors_per_cylinder())
        }
        SectorCommand::Read { sector, hex } => {
            let mut buffer = Vec::new();
            let bytes = client.read(offset(sector), geometry.sector_bytes(), &mut buffer)?;
            let digits = hex.then(|| hex::encode(bytes));
            return Ok([&b"Yes "[..], digits.as_ref().map_or(bytes, String::as_bytes)].concat());
        }
        SectorCommand::Write { sector, bytes } => {
            client.write(offset(sector), &bytes)?;
            "Yes".into()
        }
        SectorCommand::Leave(farewell) => if framed { "Bye!" } else { farewell }.into(),
        SectorCommand::Nbd => "Yes".into(),
    };
    Ok(if framed { text + "\0" } else { text }.into())
}
