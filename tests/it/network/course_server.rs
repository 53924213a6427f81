//! Disk servers as a student might write them: frames, `I`, `R` and `W`, and habits of their own.

use std::io::{self, Read, Write};
use std::net::{SocketAddr, TcpListener, TcpStream};
use std::sync::{Arc, Mutex};

use super::rig::frame;

#[derive(Clone, Copy, PartialEq)]
pub enum Habit {
    Plain,
    /// It acknowledges writes and stores nothing.
    Forgetful,
    /// It answers `R` in hex.
    Hex,
}

/// Serves 64 cylinders of 64 sectors, one client at a time, for as long as the tests run.
pub fn start(
    address: SocketAddr,
    sector_bytes: usize,
    yes: &'static str,
    habit: Habit,
) -> Arc<Mutex<Vec<u8>>> {
    let listener = TcpListener::bind(address).unwrap();
    let sectors = Arc::new(Mutex::new(vec![0; 64 * 64 * sector_bytes]));
    let server = Server { sectors: sectors.clone(), sector_bytes, yes, habit };
    std::thread::spawn(move || listener.incoming().flatten().for_each(|peer| drop(server.converse(peer))));
    sectors
}

struct Server {
    sectors: Arc<Mutex<Vec<u8>>>,
    sector_bytes: usize,
    yes: &'static str,
    habit: Habit,
}

impl Server {
    fn converse(&self, mut stream: TcpStream) -> io::Result<()> {
        loop {
            let mut length = [0; 4];
            stream.read_exact(&mut length)?;
            let mut request = vec![0; u32::from_be_bytes(length) as usize];
            stream.read_exact(&mut request)?;
            let reply = frame(self.answer(&request).unwrap_or(b"No".to_vec()));
            stream.write_all(&reply[..4])?;
            stream.write_all(&reply[4..])?;
        }
    }

    fn answer(&self, request: &[u8]) -> Option<Vec<u8>> {
        let words: Vec<&[u8]> = request.splitn(5, |byte| b" \0".contains(byte)).collect();
        let number = |index: usize| str::from_utf8(words.get(index)?).ok()?.parse::<usize>().ok();
        if words[0] == b"I" {
            return Some(format!("{} 64 64\0", self.yes).into());
        }
        let mut sectors = self.sectors.lock().unwrap();
        let sector =
            sectors.chunks_mut(self.sector_bytes).nth(number(1)? * 64 + number(2).filter(|&it| it < 64)?)?;
        match words[0] {
            b"R" if self.habit == Habit::Hex => {
                return Some(format!("{} {}", self.yes, hex::encode(sector)).into());
            }
            b"R" => return Some([self.yes.as_bytes(), b" ", sector].concat()),
            b"W" if self.habit == Habit::Forgetful => {}
            b"W" if self.habit == Habit::Hex => {
                let digits = words.get(4)?.get(..2 * number(3)?)?;
                sector.fill(0);
                hex::decode_to_slice(digits, sector.get_mut(..digits.len() / 2)?).ok()?;
            }
            b"W" => {
                sector.fill(0);
                sector[..number(3)?].copy_from_slice(words.get(4)?);
            }
            _ => return None,
        }
        Some(self.yes.into())
    }
}
