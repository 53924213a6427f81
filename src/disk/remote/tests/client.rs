//! The client against a real server in this process, whose disk can lose what was not flushed.

use std::io::{self, ErrorKind};
use std::sync::Arc;
use std::sync::mpsc::{SyncSender, sync_channel};
use std::thread::{self, JoinHandle};
use std::time::Duration;

use crate::disk::remote::net::{Listener, Stop};
use crate::disk::remote::sectors::Dialect;
use crate::disk::remote::{Address, Contact, DiskServer, RECONNECT_FOR, RemoteDisk, Route};
use crate::disk::remote::{LockKind, WHOLE_DISK};
use crate::disk::{Content, Defect, Disk, Geometry, MemoryDisk, Sector, Tag, TestDisk};

const SECTOR_BYTES: usize = 512;

fn geometry() -> Geometry {
    Geometry::new(64, 2048, SECTOR_BYTES as u32).unwrap()
}

struct Site {
    disk: Arc<TestDisk>,
    /// Stays bound between servers, so that no other test is dealt its port.
    listener: Arc<[Listener]>,
    running: Option<(Stop, JoinHandle<io::Result<()>>)>,
}

impl Site {
    fn new() -> Self {
        // Every request would wait, so the server spreads them over threads and they overtake each other.
        let disk = TestDisk::new(Arc::new(MemoryDisk::new(geometry()))).slow();
        let disk = Arc::new(disk.pausing(Duration::from_micros(80)).volatile());
        let mut site = Self { disk, listener: Arc::new([Listener::tcp("0", 0).unwrap()]), running: None };
        site.start();
        site
    }

    fn start(&mut self) {
        let server = DiskServer::new(self.disk.clone(), Dialect::default(), true);
        let (stop, listener) = (Stop::new().unwrap(), self.listener.clone());
        self.running = Some((stop.clone(), thread::spawn(move || server.listen(&listener, None, &stop))));
    }

    fn cut_power(&mut self) {
        if let Some((stop, thread)) = self.running.take() {
            stop.request();
            thread.join().unwrap().unwrap();
        }
        self.disk.cut_power();
    }

    fn restart(&mut self) {
        self.cut_power();
        self.start();
    }

    fn connect(&self, timeout: Duration) -> io::Result<RemoteDisk> {
        let address = Address::of_disk_server(&self.listener[0].to_string())?;
        RemoteDisk::new(
            Contact::reach(&Route { address, lock: Some(LockKind::Exclusive), bytes: WHOLE_DISK, timeout })?,
            geometry(),
            true,
            |start| uuid::Uuid::from_slice(&start[..16]).ok(),
        )
    }
}

impl Drop for Site {
    fn drop(&mut self) {
        self.cut_power();
    }
}

fn fill(disk: &dyn Disk, sector: u64, byte: u8) -> io::Result<()> {
    disk.write(Sector(sector), &[byte; SECTOR_BYTES], Tag::default())
}

fn fill_data(disk: &dyn Disk, sector: u64, byte: u8) {
    disk.write(Sector(sector), &[byte; SECTOR_BYTES], Tag::of(Content::Data)).unwrap();
}

fn is_confirmed(disk: &dyn Disk, sector: u64) -> bool {
    disk.confirm(Sector(sector), SECTOR_BYTES).is_ok()
}

fn first_byte(disk: &dyn Disk, sector: u64) -> io::Result<u8> {
    let mut bytes = [0; SECTOR_BYTES];
    disk.read(Sector(sector), &mut bytes, Tag::default()).map(|()| bytes[0])
}

fn write_superblock(disk: &dyn Disk, uuid: u128, nonce: u64) {
    let mut sector = [uuid, nonce.into()].map(u128::to_le_bytes).concat();
    sector.resize(SECTOR_BYTES, 0);
    disk.write(Sector(0), &sector, Tag::default()).unwrap();
}

/// Random requests on 16 sectors of its own, each read checked. Returns what they should hold.
/// Twice on the way it calls for a power cut, and goes on as that begins.
fn exercise(disk: &dyn Disk, seed: u64, cuts: &SyncSender<()>) -> Vec<u8> {
    let mut random = fastrand::Rng::with_seed(seed);
    let mut model = vec![0; 16 * SECTOR_BYTES];
    for step in 0..1500 {
        if step % 750 == 100 * seed {
            cuts.send(()).unwrap();
        }
        let first = random.usize(..16);
        let part = &mut model[first * SECTOR_BYTES..random.usize(first + 1..=16) * SECTOR_BYTES];
        let first = Sector(seed * 16 + first as u64);
        match random.u8(..100) {
            0 => disk.flush().unwrap(),
            1..60 => {
                part.fill(random.u8(..));
                disk.write(first, part, Tag::default()).unwrap();
            }
            _ => {
                let mut found = vec![0; part.len()];
                disk.read(first, &mut found, Tag::default()).unwrap();
                assert!(found == part, "seed {seed}, step {step}");
            }
        }
    }
    model
}

#[test]
fn threads_see_their_own_writes_while_the_server_loses_power_again_and_again() {
    let mut site = Site::new();
    let disk = &site.connect(RECONNECT_FOR).unwrap();
    let models = thread::scope(|scope| {
        let (cuts, calls) = sync_channel(0);
        let workers = [1, 2, 3, 4].map(|seed| {
            let cuts = cuts.clone();
            scope.spawn(move || exercise(disk, seed, &cuts))
        });
        drop(cuts);
        calls.into_iter().for_each(|()| site.restart());
        workers.map(|worker| worker.join().unwrap()).concat()
    });
    disk.flush().unwrap();
    let mut durable = vec![0; models.len()];
    site.disk.cut_power();
    site.disk.read(Sector(16), &mut durable, Tag::default()).unwrap();
    assert!(durable == models);
}

#[test]
fn an_unflushed_superblock_may_or_may_not_have_arrived() {
    for arrives in [false, true] {
        let mut site = Site::new();
        let disk = site.connect(RECONNECT_FOR).unwrap();
        write_superblock(&disk, 1, 1);
        fill(&disk, 9, 7).unwrap();
        first_byte(&disk, 0).unwrap();
        if arrives {
            site.disk.flush().unwrap();
        }
        site.restart();
        assert_eq!(first_byte(&disk, 9).unwrap(), 7);
    }
}

#[test]
fn a_disk_that_was_used_meanwhile_is_never_written_to() {
    for (uuid, nonce, cause) in [(1, 3, "mounted"), (1, 1, "mounted"), (2, 2, "formatted")] {
        let mut site = Site::new();
        let disk = site.connect(RECONNECT_FOR).unwrap();
        write_superblock(&disk, 1, 1);
        write_superblock(&disk, 1, 2);
        disk.flush().unwrap();
        fill(&disk, 9, 7).unwrap();
        site.cut_power();
        write_superblock(&*site.disk, uuid, nonce);
        site.start();
        let error = disk.flush().unwrap_err();
        assert!(error.to_string().contains(cause), "{error}");
        assert!(fill(&disk, 9, 7).is_err());
        assert_eq!(first_byte(&*site.disk, 9).unwrap(), 0);
    }
}

#[test]
fn a_server_that_stays_away_gives_an_error_for_good() {
    let mut site = Site::new();
    // The timeout also applies to the first read, which a loaded machine may be too slow for.
    let disk = (0..60).find_map(|_| site.connect(Duration::from_secs(2)).ok()).unwrap();
    site.cut_power();
    let error = first_byte(&disk, 99).unwrap_err();
    assert!(error.to_string().starts_with("gave up after 2s"), "{error}");
    site.start();
    assert!(disk.flush().is_err());
}

#[test]
fn a_refused_write_fails_every_flush_and_is_never_read_as_written() {
    let site = Site::new();
    let disk = site.connect(RECONNECT_FOR).unwrap();
    site.disk.damage(0..u64::MAX, Defect::NoRoom);
    fill(&disk, 9, 7).unwrap();
    assert!(first_byte(&disk, 9).is_err());
    site.disk.mend();
    assert!(disk.flush().unwrap_err().to_string().contains("no space"));
    assert!(disk.flush().is_err());
    assert_eq!(first_byte(&disk, 10).unwrap(), 0);
}

#[test]
fn refused_data_fails_only_its_own_sectors_whenever_the_server_restarts() {
    for restart_at in 0..5 {
        let mut site = Site::new();
        let disk = site.connect(RECONNECT_FOR).unwrap();
        site.disk.damage(9..10, Defect::NoRoom);
        let steps: [&dyn Fn(); 4] = [
            &|| (8..11).for_each(|sector| fill_data(&disk, sector, 7)),
            &|| disk.flush().unwrap(),
            &|| assert_eq!([8, 9, 10].map(|sector| is_confirmed(&disk, sector)), [true, false, true]),
            &|| assert_eq!([8, 9].map(|sector| first_byte(&disk, sector).ok()), [Some(7), None]),
        ];
        for (index, step) in steps.iter().enumerate() {
            if index == restart_at {
                site.restart();
            }
            step();
        }
        site.disk.mend();
        fill_data(&disk, 9, 8);
        assert!(is_confirmed(&disk, 9));
        assert_eq!(first_byte(&disk, 9).unwrap(), 8);
    }
}

#[test]
fn data_that_is_refused_when_sent_again_fails_the_flush_only_if_it_was_confirmed() {
    for was_confirmed in [false, true] {
        let mut site = Site::new();
        let disk = (0..60).find_map(|_| site.connect(Duration::from_secs(3)).ok()).unwrap();
        fill_data(&disk, 9, 7);
        assert!(!was_confirmed || is_confirmed(&disk, 9));
        site.cut_power();
        site.disk.damage(9..10, Defect::NoRoom);
        site.start();
        assert_eq!(disk.flush().is_err(), was_confirmed);
        assert!(!is_confirmed(&disk, 9));
    }
}

#[test]
fn a_long_run_of_writes_is_flushed_unasked_and_outlives_the_server() {
    let mut site = Site::new();
    let disk = site.connect(RECONNECT_FOR).unwrap();
    let bytes: Vec<u8> = (0..50_u8).flat_map(|mib| vec![mib; 1 << 20]).collect();
    disk.write(Sector(8), &bytes, Tag::default()).unwrap();
    assert!(site.disk.unflushed_bytes() <= 32 << 20);
    site.restart();
    let mut found = vec![0; bytes.len()];
    disk.read(Sector(8), &mut found, Tag::default()).unwrap();
    assert!(found == bytes);
}

#[test]
fn the_lock_ends_with_the_disk() {
    let site = Site::new();
    let first = site.connect(RECONNECT_FOR).unwrap();
    assert_eq!(site.connect(RECONNECT_FOR).err().map(|error| error.kind()), Some(ErrorKind::ResourceBusy));
    drop(first);
    site.connect(RECONNECT_FOR).unwrap();
}
