//! The shell in a real terminal, and the walk-through of `docs/shell.md` typed into one.

use std::net::TcpListener;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::{Duration, Instant};

use super::harness::{Server, run_script, trusting_server};
use crate::support::{Disk, Run, Scratch, eventually, sh};

/// bash in a tmux server of its own, with the prompt `$` and its home in `directory`.
struct Terminal {
    directory: PathBuf,
}

impl Terminal {
    fn open(directory: &Path) -> Self {
        let start = "tmux -u -S tmux.sock -f /dev/null new-session -d -x 120 -y 200 env \"PATH=$PATH\" 'PS1=$ ' bash --norc";
        let mut command = sh(directory, start);
        command.env("HOME", directory).env("LC_ALL", "C.UTF-8");
        command.env_remove("XDG_STATE_HOME").env_remove("NO_COLOR").env_remove("TMUX").succeeds();
        let terminal = Self { directory: directory.into() };
        terminal.expect("$");
        terminal
    }

    fn tmux(&self, arguments: &[&str]) -> Command {
        let mut command = Command::new("tmux");
        command.args(["-u", "-S", "tmux.sock"]).args(arguments).current_dir(&self.directory);
        command
    }

    fn type_text(&self, text: &str) {
        self.tmux(&["send-keys", "-l", "--", text]).succeeds();
    }

    fn screen(&self) -> String {
        self.tmux(&["capture-pane", "-p"]).succeeds().trim_end().into()
    }

    /// Waits until the screen ends with `text`.
    #[track_caller]
    fn expect(&self, text: &str) {
        let began = Instant::now();
        while !self.screen().ends_with(text.trim_end()) {
            assert!(
                began.elapsed() < Duration::from_secs(60),
                "wanted {text:?} at the end of\n{}",
                self.screen()
            );
            std::thread::sleep(Duration::from_millis(10));
        }
    }

    #[track_caller]
    fn press(&self, keys: &str, then_shown: &str) {
        self.type_text(keys);
        self.expect(then_shown);
    }

    /// A prompt for a key may show a moment before echo goes off.
    fn type_key(&self, key: &str) {
        let device = self.tmux(&["display-message", "-p", "#{pane_tty}"]).succeeds();
        let settings = || Command::new("stty").args(["-a", "-F", device.trim()]).succeeds();
        eventually("echo to go off", || settings().contains(" -echo "));
        self.type_text(&format!("{key}\r"));
    }

    fn shows_colour(&self) -> bool {
        self.tmux(&["capture-pane", "-p", "-e"]).succeeds().contains("\x1b[34m")
    }
}

impl Drop for Terminal {
    fn drop(&mut self) {
        self.tmux(&["kill-server"]).run();
    }
}

#[test]
fn it_completes_remembers_colours_and_escapes() {
    let disk = Disk::new("--size 4M");
    let setup = "cr alice key\nlogin alice key\nmkdir papers\nmk 'papers/my notes'\nmk \"odd\\x1b[2J\"\nw \"odd\\x1b[2J\" 4 \x1b[2J\n";
    run_script(&disk.image, setup).exits(0);
    std::fs::write(disk.scratch.join("hosted.txt"), "hello").unwrap();
    let terminal = Terminal::open(disk.scratch.path());
    terminal.press("NO_COLOR=1 platterfs shell disk.img\r", ":/$");
    terminal.press("login 2000000000\r", "Yes\nalice:/alice$");
    terminal.press("ls\r", " papers\nalice:/alice$");
    assert!(!terminal.shows_colour());
    terminal.press("\x04", "\n$");

    terminal.press("platterfs shell disk.img\r", ":/$");
    terminal.press("\x1b[A\x1b[A", ":/$ login 2000000000");
    terminal.press("\r", "Yes\nalice:/alice$");
    terminal.press("ls\r", " papers\nalice:/alice$");
    assert!(
        terminal.shows_colour() && terminal.screen().contains("Z odd\\x1b[2J\n"),
        "{}",
        terminal.screen()
    );
    terminal.press("ca\t", "$ cat");
    terminal.press("o\t", "$ cat \"odd\\x1b[2J\"");
    terminal.press("\r", "\nYes \\x1b[2J\nalice:/alice$");
    terminal.press("put hos\tpa\t", "$ put hosted.txt papers/");
    terminal.press("m\t", "$ put hosted.txt \"papers/my notes\"");
    terminal.press("\r", "Yes 5 bytes\nalice:/alice$");
    terminal.press("cd \t\r", "cd papers/\nYes\nalice:/alice/papers$");
    terminal.press("mkdir ahead\rcd ahead\rcd ..\r", "/papers/ahead$ cd ..\nYes\nalice:/alice/papers$");
    terminal.press("half typed", "half typed");
    terminal.press("\x03", "\nalice:/alice/papers$");
    terminal.press("help mv\r", "rename a to b\nalice:/alice/papers$");
    terminal.press("nonsense\r", "No unknown command nonsense\nalice:/alice/papers$");
    terminal.press("e\r", "Bye!\n$");
    terminal.press("echo $?\r", "\n0\n$");
}

#[test]
fn a_format_is_asked_about_first() {
    let disk = Disk::new("--size 4M");
    run_script(&disk.image, "mk precious\n").exits(0);
    let terminal = Terminal::open(disk.scratch.path());
    terminal.press("platterfs shell disk.img\r", ":/$");
    for refusal in ["\r", "n\r", "\x03", "\x04", "ls\r"] {
        terminal.press("f\r", "[y/N]");
        terminal.press(refusal, ":/$");
    }
    terminal.press("cat precious\r", ":/$");
    eventually("the file", || terminal.screen().contains("cat precious\nYes\n"));
    terminal.press("f\r", "[y/N]");
    terminal.press("y\r", ":/$");
    terminal.press("cat precious\r", ":/$");
    eventually("its absence", || terminal.screen().contains("No precious: no such file"));
}

#[test]
fn keys_are_neither_shown_nor_kept() {
    let disk = Disk::new("--size 4M");
    let terminal = Terminal::open(disk.scratch.path());
    terminal.press("platterfs shell disk.img\r", ":/$");
    for (second, reply) in [("hush-typo", "No the two keys differ"), ("hush \"1\"", "Yes")] {
        terminal.press("cr alice\r", "new key:");
        terminal.type_key("hush \"1\"");
        terminal.expect("again:");
        terminal.type_key(second);
        terminal.expect(":/$");
        assert!(terminal.screen().contains(&format!("again:\n{reply}\n")));
    }
    terminal.press("login alice\r", "\nkey:");
    terminal.type_key("\x03");
    terminal.expect(":/$");
    assert!(!terminal.screen().contains("hush"));
    terminal.press("login alice 'hush \"1\"'\r", "Yes\nalice:/alice$");
    terminal.press("passwd alice hush-2\r", "hush-2\nYes\nalice:/alice$");
    terminal.press("logn alice hush-2\r", "logn\nalice:/alice$");
    terminal.press("e\r", "Bye!\n$");
    let history = std::fs::read_to_string(disk.scratch.join(".local/state/platterfs/history")).unwrap();
    assert_eq!(history.lines().skip(1).collect::<Vec<_>>(), ["cr alice", "login alice", "passwd", "e"]);
}

#[test]
fn ctrl_c_stops_long_work_and_the_shell_goes_on() {
    let disk = Disk::new("--size 4M");
    let mount = disk.mount("");
    mount.sh("mkdir d; truncate -s 1T d/huge").succeeds();
    let terminal = Terminal::open(disk.scratch.path());
    terminal.press("platterfs shell mnt\r", ":/$");
    terminal.press("cd d\r", ":/d$");
    terminal.type_text("get huge /dev/null\r");
    eventually("the progress bar", || terminal.screen().contains("/1.00 TiB"));
    terminal.press("\x03", ":/d$");
    assert!(terminal.screen().contains("No interrupted"));
    terminal.press("ls\r", ":/d$");
    eventually("the listing", || terminal.screen().contains("Z huge"));
}

#[test]
fn the_rest_of_a_paste_does_not_run_in_another_directory() {
    let (disk, mut server) = trusting_server();
    server.framed().play("mk precious\n mkdir d");
    let terminal = Terminal::open(disk.scratch.path());
    terminal.press(&format!("platterfs shell --connect {}\r", server.address), ":/$");
    terminal.press("cd d\r", ":/d$");
    server.kill_and_restart();
    server.framed().play("rmdir d");
    terminal.press("\x1b[200~mk precious\nrm precious\x1b[201~", "rm precious");
    terminal.press("\r", ":/$");
    assert!(terminal.screen().contains("No reconnected, but"), "{}", terminal.screen());
    server.framed().play("rm precious");
}

#[test]
fn a_silent_server_earns_a_tip_before_the_shell_gives_up() {
    // So a server of lines behaves: a frame holds no newline.
    let (scratch, listener) = (Scratch::new(), TcpListener::bind("127.0.0.1:0").unwrap());
    let terminal = Terminal::open(scratch.path());
    let command = format!("platterfs shell --connect {}\r", listener.local_addr().unwrap());
    terminal.press(&command, "not answered yet; a server that reads lines needs --lines");
}

#[test]
fn the_walk_through_works_as_written() {
    const ADDRESS: &str = "127.0.0.1:12356";
    let scratch = Scratch::new();
    let terminal = Terminal::open(scratch.path());
    let own_name = scratch.sh("id -un").succeeds();
    let (mut server, mut user) = (None, String::new());
    // What the page shows between the last thing typed and the next.
    let mut shown = String::new();
    for block in include_str!("../../../docs/shell.md").split("```").skip(1).step_by(2) {
        if let Some(script) = block.strip_prefix("sh\n") {
            terminal.expect(&format!("{shown}$"));
            let script = format!(
                "exec {} \"$@\"",
                script.trim().strip_suffix(&format!("--listen {ADDRESS}")).unwrap()
            );
            let directory = scratch.path().to_owned();
            server = Some(Server::start(move || {
                let mut command = sh(&directory, &script);
                command.arg("bash");
                command
            }));
            continue;
        }
        let block = block.replace(ADDRESS, server.as_ref().map_or(ADDRESS, |server| &server.address));
        for line in block.replace("you:", &format!("{}:", own_name.trim())).lines().skip(1) {
            if let Some((prompt, command)) = line.split_once("$ ") {
                terminal.expect(&format!("{shown}{prompt}$"));
                terminal.type_text(&format!("{command}\r"));
                user = command.rsplit(' ').next().unwrap().into();
                shown = format!("{line}\n");
            } else if line.ends_with(':') {
                terminal.expect(&format!("{shown}{line}"));
                terminal.type_key(&format!("key of {user}"));
                shown += &format!("{line}\n");
            } else {
                shown += &format!("{line}\n");
            }
        }
    }
    terminal.expect(&format!("{shown}$"));
    server.unwrap().stop();
}
