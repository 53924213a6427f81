//! The terminal, taken over for as long as a [`FullScreen`] lives and then put back as it was.

use std::io::{self, Write};
use std::os::fd::AsFd;
use std::time::Duration;

use crossterm::cursor::{Hide, MoveTo, Show};
use crossterm::style::{Print, ResetColor, SetForegroundColor};
use crossterm::terminal::{self, Clear, ClearType, EnterAlternateScreen, LeaveAlternateScreen};
use crossterm::{execute, queue};
use nix::errno::Errno;
use nix::poll::{PollFd, PollFlags, PollTimeout, poll};

use super::frame::Row;

/// `q`, Ctrl-C and Ctrl-D. In raw mode the last two arrive as bytes.
const QUIT_KEYS: &[u8] = b"qQ\x03\x04";
/// For a terminal that does not know its size, such as a serial line.
const DEFAULT_SIZE: (usize, usize) = (80, 24);

pub struct FullScreen {
    has_colour: bool,
    /// What is on the screen, and the size that it was drawn for.
    shown: (Vec<Row>, (usize, usize)),
}

impl FullScreen {
    pub fn enter(has_colour: bool) -> io::Result<Self> {
        terminal::enable_raw_mode()?;
        // Made first, so that its drop ends raw mode if the next line fails.
        let screen = Self { has_colour, shown: Default::default() };
        execute!(io::stdout(), EnterAlternateScreen, Hide)?;
        Ok(screen)
    }

    /// Columns and rows.
    pub fn size(&self) -> (usize, usize) {
        match terminal::window_size() {
            Ok(size) if size.columns > 0 && size.rows > 0 => (size.columns.into(), size.rows.into()),
            _ => DEFAULT_SIZE,
        }
    }

    /// Sends only the rows that differ, in one write, so that nothing flickers.
    pub fn draw(&mut self, rows: Vec<Row>, size: (usize, usize)) -> io::Result<()> {
        let mut out = Vec::new();
        if self.shown.1 != size {
            queue!(out, Clear(ClearType::All))?;
            self.shown.0.clear();
        }
        for (index, row) in
            rows.iter().enumerate().filter(|&(index, row)| self.shown.0.get(index) != Some(row))
        {
            queue!(out, MoveTo(0, index as u16))?;
            for run in row.chunk_by(|a, b| a.1 == b.1) {
                let text = Print(run.iter().map(|&(character, _)| character).collect::<String>());
                match run[0].1.filter(|_| self.has_colour) {
                    Some(colour) => queue!(out, SetForegroundColor(colour), text, ResetColor)?,
                    None => queue!(out, text)?,
                }
            }
            queue!(out, Clear(ClearType::UntilNewLine))?;
        }
        self.shown = (rows, size);
        let mut stdout = io::stdout().lock();
        stdout.write_all(&out)?;
        stdout.flush()
    }

    /// Waits for a key, for `time` at most. A terminal that has hung up counts as a `q`.
    pub fn wants_to_quit(&self, time: Duration) -> io::Result<bool> {
        let (stdin, mut keys) = (io::stdin(), [0; 256]);
        let timeout = PollTimeout::try_from(time).unwrap_or(PollTimeout::MAX);
        match poll(&mut [PollFd::new(stdin.as_fd(), PollFlags::POLLIN)], timeout) {
            Ok(0) | Err(Errno::EINTR) => return Ok(false),
            ready => ready?,
        };
        let length = nix::unistd::read(&stdin, &mut keys).unwrap_or(0);
        Ok(length == 0 || keys[..length].iter().any(|key| QUIT_KEYS.contains(key)))
    }
}

impl Drop for FullScreen {
    fn drop(&mut self) {
        execute!(io::stdout(), Show, LeaveAlternateScreen).ok();
        terminal::disable_raw_mode().ok();
    }
}
