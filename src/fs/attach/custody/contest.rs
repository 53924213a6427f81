//! Whether somebody else has this very disk, and not a copy of it.
//!
//! A copy has the same bytes, claim and all. What tells it apart is that a change to one does not show in the other.

use std::io;
use std::thread;
use std::time::{Duration, Instant};

use super::claim::{Claim, Name};
use super::presence::{Heard, LOOK_INTERVAL, Line, Question, users_of};
use super::site::Site;

/// A holder that shows no heartbeat for this long has ended, or will check its claim before it goes on. It is more
/// than three of its intervals: a writer of a plain file can take that long to wake.
pub const PATIENCE: Duration = Duration::from_secs(7);

/// Who is using a disk. It is the cause in an error of the kind `ResourceBusy`.
#[derive(Debug, thiserror::Error)]
#[error("in use by {0}; stop that first")]
pub struct Occupant(String);

pub fn occupied_by(who: impl ToString) -> io::Error {
    io::Error::new(io::ErrorKind::ResourceBusy, Occupant(who.to_string()))
}

/// Fails if `claim`, which the disk shows, is that of a live process. One that cannot be asked is watched for `patience`.
pub fn check_no_writer(site: &Site, claim: Option<Claim>, patience: Duration) -> io::Result<()> {
    let Some(claim) = claim.filter(|claim| !claim.holder.has_other_file_than(site.file_id)) else {
        return Ok(());
    };
    let line = Line::to(&claim.holder)?;
    // A holder of the same file would have the lock that this process has.
    if line.is_none()
        && (claim.would_be_in_reach() || (site.file_id != 0 && claim.holder.file == site.file_id))
    {
        return Ok(());
    }
    let deadline = Instant::now() + patience;
    loop {
        let is_settled = match &line {
            Some(line) => !matches!(line.ask(Question::Beat), Heard::Silence),
            None => {
                thread::sleep(LOOK_INTERVAL);
                false
            }
        };
        match site.read()?.claim() {
            Some(found) if found != claim => return Err(occupied_by(found)),
            Some(_) if !is_settled && Instant::now() < deadline => {}
            _ => return Ok(()),
        }
    }
}

/// Fails if another process on this machine sees `ours`, which has just been written. That finds readers, who
/// leave no mark on a disk, and a writer who is claiming it at the same moment. The holder of the `replaced`
/// claim has been judged already.
pub fn check_no_witness(ours: &Claim, replaced: Option<Claim>) -> io::Result<()> {
    let is_known = |user: &Name| *user == ours.holder || replaced.is_some_and(|claim| claim.holder == *user);
    let others = users_of(ours.holder.family.get()).into_iter();
    let others = others.filter(|user| !is_known(user) && !user.has_other_file_than(ours.holder.file.get()));
    let deadline = Instant::now() + PATIENCE;
    for user in others {
        let Some(line) = Line::to(&user)? else { continue };
        loop {
            match line.ask(Question::Look) {
                Heard::Answer(beat) if beat == ours.beat.get() => {
                    return Err(occupied_by("a read-only mount, a server or a command, under another name"));
                }
                Heard::Silence if Instant::now() < deadline => {}
                // One that stays silent will find itself overtaken.
                _ => break,
            }
        }
    }
    Ok(())
}
