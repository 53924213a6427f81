//! The shell against stand-ins for students' file servers, written from the table in `docs/students.md`.

use std::collections::BTreeMap;
use std::io::{BufRead, BufReader, Read, Write};
use std::net::{TcpListener, TcpStream};
use std::sync::{Arc, Mutex};
use std::{fs, thread};

use nix::sys::signal::Signal;

use super::harness::{Server, noise, run_script, trusting_server};
use crate::support::{Disk, Outcome, Run, Scratch, platterfs};

/// What a stand-in does with a request that it does not know.
#[derive(Clone, Copy)]
enum OnUnknown {
    Answers(&'static str),
    Ignores,
    HangsUp,
}

#[derive(Clone, Copy)]
struct Habits {
    in_lines: bool,
    /// Sent on connecting.
    banner: &'static str,
    /// Sent on connecting and after each reply, as a message of its own.
    prompt: &'static str,
    /// Ends each reply.
    ending: &'static str,
    on_unknown: OnUnknown,
    /// A verb, and what it is answered without being carried out.
    refuses: (&'static str, &'static str),
}

const FRAMED: Habits = Habits {
    in_lines: false,
    banner: "",
    prompt: "",
    ending: "\0",
    on_unknown: OnUnknown::Answers("Unknown command"),
    refuses: ("", ""),
};
const LINES: Habits = Habits { in_lines: true, ending: "\n", on_unknown: OnUnknown::Ignores, ..FRAMED };

#[derive(Default)]
struct Memory {
    files: BTreeMap<String, Vec<u8>>,
    heard: Vec<String>,
}

struct StandIn {
    habits: Habits,
    address: String,
    memory: Arc<Mutex<Memory>>,
    scratch: Scratch,
}

impl StandIn {
    fn start(habits: Habits) -> Self {
        let (listener, memory) = (TcpListener::bind("127.0.0.1:0").unwrap(), Arc::<Mutex<Memory>>::default());
        let (address, shared) = (listener.local_addr().unwrap().to_string(), memory.clone());
        thread::spawn(move || {
            listener.incoming().for_each(|stream| _ = serve(stream.unwrap(), habits, &shared))
        });
        Self { habits, address, memory, scratch: Scratch::new() }
    }

    fn run(&self, script: &str) -> Outcome {
        let mut shell = platterfs();
        shell.args(["shell", "--connect", &self.address]).args(self.habits.in_lines.then_some("--lines"));
        shell.current_dir(self.scratch.path()).start_with_input(script.as_bytes()).wait()
    }

    fn heard(&self) -> Vec<String> {
        self.memory.lock().unwrap().heard.clone()
    }
}

fn serve(mut stream: TcpStream, habits: Habits, memory: &Mutex<Memory>) -> Option<()> {
    let mut input = BufReader::new(stream.try_clone().unwrap());
    let mut send = |bytes: &[u8]| {
        let length = (bytes.len() as u32).to_be_bytes();
        stream.write_all(&[if habits.in_lines { &[][..] } else { &length }, bytes].concat()).ok()
    };
    if !habits.banner.is_empty() {
        send(habits.banner.as_bytes())?;
    }
    loop {
        if !habits.prompt.is_empty() {
            send(habits.prompt.as_bytes())?;
        }
        let (mut request, mut length) = (Vec::new(), [0; 4]);
        if habits.in_lines {
            input.read_until(b'\n', &mut request).ok()?;
        } else {
            input.read_exact(&mut length).ok()?;
            request.resize(u32::from_be_bytes(length) as usize, 0);
            input.read_exact(&mut request).ok()?;
        }
        // Without its terminator, or past the buffer, a request would crash the program.
        request
            .pop()
            .filter(|&end| end == if habits.in_lines { b'\n' } else { 0 } && request.len() < 4096)?;
        let reply = match (answer(&request, habits, &mut memory.lock().unwrap()), habits.on_unknown) {
            (Some(reply), _) => reply,
            (None, OnUnknown::Answers(text)) => text.into(),
            (None, OnUnknown::Ignores) => continue,
            (None, OnUnknown::HangsUp) => return None,
        };
        send(&[&reply, habits.ending.as_bytes()].concat())?;
    }
}

fn answer(request: &[u8], habits: Habits, Memory { files, heard }: &mut Memory) -> Option<Vec<u8>> {
    heard.push(String::from_utf8_lossy(request).into());
    let words = heard.last().unwrap().split(' ').collect::<Vec<_>>();
    let data = |count: &str| request[request.len() - count.parse::<usize>().unwrap()..].to_vec();
    match words[..] {
        [verb, ..] if verb == habits.refuses.0 => return Some(habits.refuses.1.into()),
        ["login" | "cd", _] => return Some(b"Done".into()),
        ["p"] => return Some(b"root:/$ ".into()),
        ["e"] => return Some(b"See you".into()),
        ["ls"] => return Some(format!("Yes {} files in  all here\nthe end", files.len()).into()),
        ["mk", name] => drop(files.insert(name.into(), Vec::new())),
        ["cat" | "w" | "i" | "rm", name, ..] if !files.contains_key(name) => return Some(b"No".into()),
        ["cat", name] => return Some([b"Yes ", &files[name][..]].concat()),
        ["rm", name] => drop(files.remove(name)),
        ["w", name, count, ..] => drop(files.insert(name.into(), data(count))),
        ["i", name, at, count, ..] => {
            drop(files.get_mut(name)?.splice(at.parse::<usize>().unwrap()..at.parse().unwrap(), data(count)))
        }
        _ => return None,
    }
    Some(b"Yes".into())
}

/// Runs `check` on a stand-in of each kind, all at once.
fn for_each_kind(kinds: &[Habits], check: impl Fn(StandIn) + Sync) {
    thread::scope(|scope| {
        kinds.iter().for_each(|&habits| {
            _ = scope.spawn({
                let check = &check;
                move || check(StandIn::start(habits))
            })
        })
    });
}

const SCRIPT: &str = "login 1\ncd d\nmk a\nw a 5 hello\ncat a\nls\ncat b\nw a 3 hi\nw a 1\ne\n";
const REPLIES: &str = "Done\nDone\nYes\nYes\nYes hello\nYes 1 files in  all here\nthe end\nNo
No the count is 3 but the data ends after 2; usage: w f l data
No the count is 1 but the data ends after 0; usage: w f l data\nSee you\n";

const IN_FRAMES: [Habits; 8] = [
    FRAMED,
    Habits { ending: "", ..FRAMED },
    Habits { banner: "Welcome\0", ..FRAMED },
    Habits { prompt: "fs> \0", ..FRAMED },
    Habits { banner: "Welcome", prompt: "root:/$ ", ending: "", ..FRAMED },
    Habits { on_unknown: OnUnknown::Answers("No "), ..FRAMED },
    Habits { on_unknown: OnUnknown::Ignores, ending: "", ..FRAMED },
    Habits { on_unknown: OnUnknown::HangsUp, ending: "", ..FRAMED },
];
const IN_LINES: [Habits; 4] = [
    LINES,
    Habits { ending: "", ..LINES },
    Habits { ending: "\r\n\0\0\0", ..LINES },
    Habits { prompt: "root:/$ ", ..LINES },
];

impl Habits {
    fn welcome(&self) -> String {
        self.banner.trim_end_matches('\0').lines().map(|line| format!("{line}\n")).collect()
    }
}

#[test]
fn each_kind_of_server_hears_only_what_was_typed_and_its_words_are_shown() {
    for_each_kind(&[&IN_FRAMES[..], &IN_LINES].concat(), |server| {
        assert_eq!(server.run(SCRIPT).exits(1), server.habits.welcome() + REPLIES);
        assert_eq!(server.heard(), ["login 1", "cd d", "mk a", "w a 5 hello", "cat a", "ls", "cat b", "e"]);
    });
}

#[test]
fn put_and_get_need_only_the_courses_requests() {
    let data = [&noise(1, 4999)[..], b"\0"].concat();
    for_each_kind(&IN_FRAMES, |server| {
        fs::write(server.scratch.join("a"), &data).unwrap();
        let replies = server.habits.welcome() + &"Yes 5000 bytes\n".repeat(2);
        assert_eq!(server.run("put a\nput a\n").exits(0), replies);
        assert_eq!(server.memory.lock().unwrap().files["a"], data);
        server.run("get a b\n").exits(0);
        assert_eq!(fs::read(server.scratch.join("b")).unwrap(), data);
        let is_known =
            |request: &String| ["cat ", "mk ", "w ", "i "].iter().any(|it| request.starts_with(it));
        assert!(server.heard().iter().all(is_known), "{:?}", server.heard());
    });
    for_each_kind(&IN_LINES, |server| {
        server.scratch.sh("printf 'one line' >a; printf 'x\\nrm a\\n' >b").succeeds();
        let refusal = "No the file has a line break or a NUL, which a line cannot carry";
        assert_eq!(
            server.run("put a\nput b\ncat a\n").exits(1),
            format!("Yes 8 bytes\n{refusal}\nYes one line\n")
        );
    });
}

#[test]
fn a_last_nul_is_left_out_only_if_the_server_added_it() {
    let (_disk, ours) = trusting_server();
    ours.framed().play("mk a\n w a 3 hi\0");
    assert_eq!(ours.shell().start_with_input(b"cat a\n").wait().exits(0), "Yes hi\0\n");
    for_each_kind(&IN_FRAMES[..2], |server| {
        server.run("mk a\nw a 3 hi\0\n").exits(0);
        assert_eq!(server.run("cat a\n").exits(0), "Yes hi\0\n");
    });
}

#[test]
fn a_request_that_the_server_ignores_does_not_hang_the_shell() {
    let ignoring = Habits { on_unknown: OnUnknown::Ignores, ..FRAMED };
    for_each_kind(&[ignoring, Habits { ending: "", ..ignoring }, LINES], |server| {
        let outcome = server.run("mk a\ntouch b\ncat a\n");
        assert!(outcome.stderr.contains("`mk b`"), "{outcome:#?}");
        assert_eq!(outcome.exits(1), "Yes\nNo the server did not answer in 3 s\nYes \n");
        assert_eq!(server.heard(), ["mk a", "touch b", "cat a"]);
    });
}

#[test]
fn our_server_is_waited_for_however_slow_its_disk() {
    let disk = Disk::new("--size 4M");
    run_script(&disk.image, "mk a\n").exits(0);
    let sectors = Server::of("disk serve", &disk.image, "");
    let server = Server::on(format!("tcp://{}", sectors.address), "--trust");
    sectors.signal(Signal::SIGSTOP);
    let mut shell = server.shell().start_with_input(b"mv a b\ncat b\n");
    // Meanwhile another shell gives up twice on a server that is not ours.
    assert_eq!(StandIn::start(LINES).run("touch a\ntouch b\n").exits(1).matches("did not answer").count(), 2);
    assert!(!shell.has_ended());
    sectors.signal(Signal::SIGCONT);
    assert_eq!(shell.wait().exits(0), "Yes\nYes \n");
}

#[test]
fn a_failed_put_removes_nothing() {
    let server = StandIn::start(Habits { refuses: ("w", "No room"), ..FRAMED });
    fs::write(server.scratch.join("a"), "new").unwrap();
    assert_eq!(server.run("put a\n").exits(1), "No room\n");
    assert_eq!(server.heard(), ["cat '", "w a 3 new", "mk a", "w a 3 new"]);
}

#[test]
fn a_transfer_fails_on_any_answer_but_yes() {
    for verb in ["mk", "w", "i", "cat"] {
        for refusal in ["No", "no room", "Error: disk full", "Yesterday", ""] {
            let server = StandIn::start(Habits { refuses: (verb, refusal), ..FRAMED });
            fs::write(server.scratch.join("a"), noise(1, 2000)).unwrap();
            let output = server.run(if verb == "cat" { "get a b\n" } else { "put a\n" }).exits(1);
            assert!(output.to_lowercase().starts_with("no"), "{verb}: {output}");
            assert!(verb == "mk" || output.contains(refusal), "{verb}: {output}");
            assert!(!server.scratch.join("b").exists());
        }
    }
}

#[test]
fn a_new_connection_repeats_the_typed_login_and_moves() {
    let server = StandIn::start(Habits { on_unknown: OnUnknown::HangsUp, ..FRAMED });
    let output = server.run("login 1\ncd d\nodd\nmk a\n").exits(1);
    assert!(output.contains("was not repeated") && output.ends_with("\nYes\n"), "{output}");
    assert_eq!(server.heard(), ["login 1", "cd d", "odd", "login 1", "cd d", "mk a"]);
}

#[test]
fn a_server_that_sends_lines_is_named() {
    let server = StandIn::start(Habits { banner: "Welcome\n", ..LINES });
    platterfs().args(["shell", "--connect", &server.address]).run().refuses(1, "--lines");
}

#[test]
fn our_own_server_works_in_either_framing_and_with_prompts() {
    let disk = Disk::new("--size 4M");
    let data = [&noise(1, 70_000)[..], b"\n$ \r\n\0"].concat();
    fs::write(disk.scratch.join("a"), &data).unwrap();
    for arguments in ["--trust", "--trust --prompt"] {
        let server = Server::on(&disk.image, arguments);
        for flag in [None, Some("--lines")] {
            let mut shell = server.shell();
            shell.args(flag).current_dir(disk.scratch.path());
            let script = b"f\nput a\nget a b\nmk c\nw c 3 hi\nw c 2 hi\ncat c\nrm d\npwd\n";
            assert_eq!(
                shell.start_with_input(script).wait().exits(1),
                "Yes\nYes 70006 bytes\nYes 70006 bytes\nYes\nNo the count is 3 but the data ends after 2; usage: w f l data\n\
                 Yes\nYes hi\nNo d: no such file or directory\nYes /\n"
            );
            assert!(fs::read(disk.scratch.join("b")).unwrap() == data);
        }
        server.stop();
    }
}
