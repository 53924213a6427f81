//! A disk server as a subject. Steps say `R c s` and `W c s data`, and are sent in the server's dialect.

use std::time::Duration;

use anyhow::{Context, Result};

use super::Reach;
use super::expected::Reader;
use super::program::Program;
use super::server::{Host, Protocol, Server};
use super::subject::{Move, Trouble};
use crate::course::connection::{Hope, Request};
use crate::course::disk_client::dialect::SectorDialect;
use crate::course::disk_client::spare_file_system;

pub fn meet(reach: Reach, program: Option<Program>, timeout: Duration) -> Result<Server<SectorDialect>> {
    let meet = || {
        let (mut host, geometry) = Host::meet(&reach, program, &["I"], timeout)?;
        let manners = host.manners;
        // A request that breaks the server is for a check to find.
        let mut ask = |request: &Request, hope: Hope| Ok(host.ask(request, hope).unwrap_or_default());
        let (mut dialect, first) = SectorDialect::of_reads(manners, &geometry, &mut ask)?;
        if let Some(first) = first.filter(|_| !reach.force) {
            spare_file_system(dialect, first, &mut ask)?;
        }
        dialect.learn_writes(ask);
        anyhow::Ok(Server::new(host, dialect))
    };
    meet().with_context(|| reach.address.to_string())
}

impl Protocol for SectorDialect {
    const FAREWELL: &str = "E";

    fn dialect(&self) -> String {
        self.to_string()
    }

    fn reader(&self) -> Reader {
        Reader::Sectors(*self)
    }

    fn numbers(&self) -> Vec<(&'static str, i64)> {
        let ((cylinders, sectors), size, usual) =
            (self.shape, self.sector_bytes as i64, self.usual_bytes() as i64);
        vec![("cylinders", cylinders), ("sectors", sectors), ("size", size), ("usual", usual)]
    }

    fn meets(&self, condition: &str) -> bool {
        condition == "counted" && self.is_counted()
    }

    fn translate(&mut self, step: &Move) -> Result<Request, Trouble> {
        let words = Vec::from_iter(step.request.splitn(4, |&byte| byte == b' '));
        let number = |at: usize| str::from_utf8(words.get(at)?).ok()?.parse().ok();
        let cannot = |why: &str| Err(Trouble::CannotRun(why.into()));
        let Some(place) = number(1).zip(number(2)) else { return Ok(Request::text(step.request)) };
        match words[..] {
            [b"R" | b"W", ..] if !self.has(place) && !step.expected.allows_refusal() => {
                cannot("the disk is too small for it")
            }
            [b"R", _, _] => Ok(self.read(place)),
            [b"W", _, _, data] if !data.iter().all(|&byte| self.carries(byte)) => {
                cannot("the dialect cannot carry such bytes")
            }
            [b"W", _, _, data] if data.len() < self.sector_bytes && self.takes_only_sectors() => {
                cannot("the dialect has only whole sectors")
            }
            [b"W", _, _, data] => Ok(self.write(place, data)),
            _ => Ok(Request::text(step.request)),
        }
    }
}
