//! `platterfs watch`. Two threads ask the daemon, so that `q` works even while the daemon is stopped.

use std::io::{self, IsTerminal};
use std::path::PathBuf;
use std::process::ExitCode;
use std::sync::mpsc::{self, Receiver, SyncSender};
use std::thread;
use std::time::{Duration, Instant};

use anyhow::ensure;

use super::observe::Observation;
use super::shown;
use crate::trial::harness::interrupt;
use crate::view::inspect::MapPicture;
use crate::view::watch::{FullScreen, Glance, WatchFrame, map_cells, waiting_rows};

const FRAME_TIME: Duration = Duration::from_millis(50);
const REOPEN_PAUSE: Duration = Duration::from_millis(100);
/// A map takes a walk over all the metadata. Resting this many times as long keeps that to 2% of the time.
const MAP_REST_FACTOR: u32 = 50;

/// Watch a mount live: the head, the queue, a map of the disk, the cache and the journal
///
/// Press q to leave; after an unmount it waits for the next mount. To see the head move and requests queue,
/// mount with a delay, such as -o seek-delay=2ms or -o profile=hdd.
#[derive(clap::Args)]
#[command(after_help = "Example:
  platterfs mount disk.img mnt -o seek-delay=2ms
  platterfs watch mnt       # and work in mnt from another terminal")]
pub struct WatchArgs {
    /// The mount point, or the address of a `disk serve` on this machine
    #[arg(value_name = "DIR", value_hint = clap::ValueHint::DirPath)]
    directory: PathBuf,
    /// Use no colour, as when NO_COLOR is set
    #[arg(long, alias = "no-colour")]
    no_color: bool,
}

pub fn run(args: WatchArgs) -> anyhow::Result<ExitCode> {
    let mut for_glances = Some(Observation::of_drive(&args.directory)?);
    let terminal_kind = std::env::var("TERM").unwrap_or_default();
    ensure!(
        io::stdin().is_terminal() && io::stdout().is_terminal() && terminal_kind != "dumb",
        "watch needs a terminal that can move its cursor; for a script or a pipe, use `platterfs stats`"
    );
    let is_monochrome = ["vt1", "vt2"].iter().any(|family| terminal_kind.starts_with(family));
    let is_refused = args.no_color || std::env::var_os("NO_COLOR").is_some_and(|value| !value.is_empty());
    interrupt::watch()?;
    let [place, same_place] = [(); 2].map(|()| args.directory.clone());
    let glances = feed(0, move |()| {
        let observation = for_glances.take().or_else(|| {
            thread::sleep(REOPEN_PAUSE);
            Observation::of_drive(&place).ok()
        })?;
        observation.glance().ok().inspect(|_| for_glances = Some(observation))
    })?;
    let maps =
        feed(MAP_REST_FACTOR, move |cells| Observation::of_drive(&same_place).ok()?.map(cells).ok()?)?;
    // Every character of the frame must be one column wide.
    let title = shown(&args.directory).to_string().replace(|it: char| !it.is_ascii(), "?");
    show(&title, FullScreen::enter(!is_monochrome && !is_refused)?, glances, maps)?;
    Ok(ExitCode::SUCCESS)
}

/// A thread's questions and its answers. The first channel has no buffer, so a thread is asked only while it is idle.
type Feed<Q, A> = (SyncSender<Q>, Receiver<A>);

/// Returns when the user leaves. A glance of `None` means that nothing is mounted.
fn show(
    title: &str,
    mut screen: FullScreen,
    (ask_glance, glances): Feed<(), Option<Glance>>,
    (ask_map, maps): Feed<u64, Option<MapPicture>>,
) -> io::Result<()> {
    let (mut glance, mut map, mut mapped) = (None, None, None);
    while interrupt::check().is_ok() {
        ask_glance.try_send(()).ok();
        if screen.wants_to_quit(FRAME_TIME)? {
            break;
        }
        match glances.try_recv() {
            Ok(None) => {
                (glance, map, mapped) = (None, None, None);
                screen.draw(waiting_rows(title, screen.size()), screen.size())?;
            }
            newer => glance = newer.ok().flatten().or(glance),
        }
        map = maps.try_recv().ok().flatten().or(map);
        let (Some(glance), size) = (&glance, screen.size()) else { continue };
        // The map shows what is committed, so only a commit or a new size outdates it.
        let wanted = (map_cells(size), glance.changes());
        if mapped != Some(wanted) && ask_map.try_send(wanted.0).is_ok() {
            mapped = Some(wanted);
        }
        screen.draw(WatchFrame { title, glance, map: map.as_ref() }.rows(size), size)?;
    }
    Ok(())
}

/// Starts a thread that answers questions, and rests `rest_factor` times as long as each took.
fn feed<Q: Send + 'static, A: Send + 'static>(
    rest_factor: u32,
    mut ask: impl FnMut(Q) -> A + Send + 'static,
) -> io::Result<Feed<Q, A>> {
    let ((asker, questions), (answerer, answers)) = (mpsc::sync_channel(0), mpsc::channel());
    thread::Builder::new().spawn(move || {
        for question in questions {
            let began = Instant::now();
            answerer.send(ask(question)).ok();
            thread::sleep(began.elapsed() * rest_factor);
        }
    })?;
    Ok((asker, answers))
}
