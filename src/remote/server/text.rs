//! The server's side of the sector protocol: one request, one reply, one line in the log.

use std::io;

use super::shared::Client;
use crate::disk::Sector;
use crate::remote::framing::{Conversation, Incoming};
use crate::remote::net::Wire;
use crate::remote::sectors::{self, Command, Parser};
use crate::text::Escaped;

/// How much of a request the log shows.
const LOGGED_BYTES: usize = 48;

#[derive(PartialEq, Eq)]
pub enum Ending {
    Closed,
    /// The connection goes on as an NBD handshake.
    Nbd,
}

/// A reply as a line has it, and as a frame has it.
enum Answer {
    Same(Vec<u8>),
    /// In a frame, a NUL follows.
    Text(String),
    Farewell(&'static str),
    No,
}

impl Answer {
    fn bytes(self, framed: bool) -> Vec<u8> {
        match (self, framed) {
            (Self::Same(bytes), _) => bytes,
            (Self::Text(text), false) => text.into(),
            (Self::Text(text), true) => (text + "\0").into(),
            (Self::Farewell(text), false) => text.into(),
            (Self::Farewell(_), true) => b"Bye!\0".into(),
            (Self::No, false) => b"No".into(),
            (Self::No, true) => b"No \0".into(),
        }
    }
}

pub fn converse(
    conversation: &mut Conversation<impl Wire>,
    client: &Client,
    parser: Parser,
    offer_nbd: bool,
) -> io::Result<Ending> {
    let limit_bytes = sectors::limit_bytes(parser.geometry);
    loop {
        let incoming = conversation.next(limit_bytes, |head| parser.find_counted(head))?;
        let head = match &incoming {
            Incoming::End => return Ok(Ending::Closed),
            Incoming::Http => return Err(io::Error::other("an HTTP request is not for this server")),
            Incoming::TooLong => b"...",
            Incoming::Short { head, .. } => head.as_slice(),
            Incoming::Request(request) => request.head(),
        };
        let shown = Escaped(head[..head.len().min(LOGGED_BYTES)].trim_ascii_end());
        let command = parser.parse(&incoming).and_then(|command| match command {
            Command::Nbd if !offer_nbd => Err("NBD needs a socket".into()),
            command => Ok(command),
        });
        let ending = match command {
            Ok(Command::Nbd) => Some(Ending::Nbd),
            Ok(Command::Leave(_)) => Some(Ending::Closed),
            _ => None,
        };
        let answer = command.and_then(|command| obey(command, client).map_err(|error| error.to_string()));
        match &answer {
            Ok(_) => log::info!("{}: {shown}: Yes", client.peer),
            Err(reason) => log::info!("{}: {shown}: No: {reason}", client.peer),
        }
        conversation.reply(&answer.unwrap_or(Answer::No).bytes(conversation.is_framed()))?;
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

fn obey(command: Command, client: &Client) -> io::Result<Answer> {
    let geometry = client.geometry();
    let offset = |sector: Sector| sector.0 * geometry.sector_bytes() as u64;
    Ok(match command {
        Command::Geometry => {
            Answer::Text(format!("{} {}", geometry.cylinders(), geometry.sectors_per_cylinder()))
        }
        Command::Read { sector, hex } => {
            let mut buffer = Vec::new();
            let bytes = client.read(offset(sector), geometry.sector_bytes(), &mut buffer)?;
            Answer::Same(if hex {
                format!("Yes {}", hex::encode(bytes)).into()
            } else {
                [b"Yes ", bytes].concat()
            })
        }
        Command::Write { sector, bytes } => {
            client.write(offset(sector), &bytes)?;
            Answer::Text("Yes".into())
        }
        Command::Leave(farewell) => Answer::Farewell(farewell),
        Command::Nbd => Answer::Text("Yes".into()),
    })
}
