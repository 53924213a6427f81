//! `platterfs watch`, in a real terminal of 80 by 24.

use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;

use crate::support::{Disk, Run, eventually};

/// A tmux server of its own, whose one program is `watch`, between two readings of the terminal's settings.
struct Viewer<'a>(&'a Disk);

impl<'a> Viewer<'a> {
    fn open(disk: &'a Disk, environment: &str) -> Self {
        Self::of(disk, "mnt", environment)
    }

    fn of(disk: &'a Disk, place: &str, environment: &str) -> Self {
        let script = format!(
            "stty -g >before; echo earlier; env -u NO_COLOR {environment} platterfs watch {place}
             echo left with $?; stty -g >after; sleep 240"
        );
        std::fs::write(disk.scratch.join("view.sh"), script).unwrap();
        let viewer = Self(disk);
        viewer.tmux("-f /dev/null new-session -d -x 80 -y 24 env \"PATH=$PATH\" sh view.sh");
        viewer.expect("S superblock");
        viewer
    }

    fn tmux(&self, words: &str) -> String {
        self.0.scratch.sh(&format!("env -u TMUX tmux -S tmux.sock {words}")).succeeds()
    }

    #[track_caller]
    fn expect(&self, words: &str) {
        eventually(words, || self.tmux("capture-pane -p").contains(words));
    }

    fn has_colour(&self) -> bool {
        self.tmux("capture-pane -p -e").contains("\x1b[")
    }

    #[track_caller]
    fn assert_restored(&self) {
        self.expect("left with 0");
        self.expect("earlier");
        eventually("the settings", || self.0.scratch.sh("cmp -s before after").run().code == 0);
        assert_eq!(self.tmux("display-message -p '#{cursor_flag}#{alternate_on}'").trim(), "10");
    }
}

impl Drop for Viewer<'_> {
    fn drop(&mut self) {
        self.0.scratch.sh("tmux -S tmux.sock kill-server").run();
    }
}

#[test]
fn it_follows_the_mount_and_q_works_even_if_the_daemon_is_stopped() {
    let disk = Disk::new("--size 16M");
    let mount = disk.mount("seek-delay=10,commit=600");
    mount.sh("seq 100000 >a; sync a").succeeds();
    let viewer = Viewer::open(&disk, "");
    mount.sh("seq 100000 >b; sync b").succeeds();
    for words in ["q quits", "head", "queue", "write journal", "cache hit rate", "2 commits", "disk time"] {
        viewer.expect(words);
    }
    assert!(viewer.has_colour());
    viewer.tmux("resize-window -x 30 -y 5");
    viewer.expect("Too small");
    viewer.tmux("resize-window -x 80 -y 24");
    viewer.expect("disk time");
    mount.daemon().signal(Signal::SIGSTOP);
    viewer.tmux("send-keys q");
    viewer.assert_restored();
    mount.daemon().signal(Signal::SIGCONT);
    mount.unmount();
}

#[test]
fn it_needs_no_colour_costs_the_drive_nothing_and_outlasts_the_mount() {
    let disk = Disk::new("--size 16M");
    let mount = disk.mount("commit=600");
    mount.sh("seq 100000 >a; sync a").succeeds();
    mount.command("watch").run().refuses(1, "needs a terminal");
    let before = mount.command("stats").succeeds();
    let viewer = Viewer::open(&disk, "NO_COLOR=1");
    assert!(!viewer.has_colour());
    assert_eq!(mount.command("stats").succeeds(), before);
    mount.unmount();
    viewer.expect("waiting for");
    let _again = disk.mount("seek-delay=7us");
    viewer.expect("seek-delay=7us");
    viewer.tmux("send-keys q");
    viewer.assert_restored();
}

#[test]
fn it_watches_a_disk_server() {
    let disk = Disk::new("--size 16M");
    let server = disk.scratch.sh("exec platterfs disk serve disk.img --listen 127.0.0.1:0").start();
    eventually("the server", || server.stdout().ends_with('\n'));
    let address = server.stdout().replace("listening on", "").trim().to_owned();
    let viewer = Viewer::of(&disk, &address, "");
    disk.scratch.sh(&format!("platterfs disk shell {address} <<<'R 900 0'")).succeeds();
    viewer.expect("head 900");
    viewer.tmux("send-keys q");
    viewer.assert_restored();
}

#[test]
fn it_shows_the_requests_that_wait() {
    let disk = Disk::new("--size 16M");
    let mount = disk.mount("");
    mount.sh("for name in a b c d; do head -c 2M /dev/urandom >$name; done").succeeds();
    mount.unmount();
    let mount = disk.mount("seek-delay=1ms,noatime,cache=4K,readahead=0");
    let viewer = Viewer::open(&disk, "");
    let read = "dd if=$name of=/dev/null bs=4K iflag=direct status=none";
    let _readers =
        mount.sh(&format!("for name in a b c d; do while {read}; do :; done & done; wait")).start();
    eventually("a queue, with its requests on the track", || {
        let screen = viewer.tmux("capture-pane -p");
        let track = screen.lines().find(|line| line.starts_with("head")).unwrap_or_default();
        screen.contains("waiting, for ") && track.contains('o')
    });
}

#[test]
fn a_stopped_viewer_holds_up_nothing_and_catches_up() {
    let disk = Disk::new("--size 16M");
    let mount = disk.mount("commit=600");
    mount.sh("seq 100000 >a; sync a").succeeds();
    let viewer = Viewer::open(&disk, "");
    let script = viewer.tmux("display-message -p '#{pane_pid}'");
    let children = std::fs::read_to_string(format!("/proc/{0}/task/{0}/children", script.trim())).unwrap();
    let watch = Pid::from_raw(children.trim().parse().unwrap());
    kill(watch, Signal::SIGSTOP).unwrap();
    // These are more requests than a socket's buffer would hold, were each sent to the viewer.
    let work = mount.sh("dd if=/dev/zero of=b bs=512 count=300 oflag=dsync status=none").run();
    kill(watch, Signal::SIGCONT).unwrap();
    work.exits(0);
    viewer.expect(&format!(" {} commits", mount.stat("journal_commits")));
}
