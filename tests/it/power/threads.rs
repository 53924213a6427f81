//! What other threads and processes do while a sync is under way.

use super::{assert_says, crashtest};
use crate::support::{Run, Scratch};

/// Each line of the output is a count of records that the run has called durable.
const HAS_RECORDS: &str = r#"[ "$(tr -cd x <log | wc -c)" -ge "0$(tail -n 1 "$PLATTERFS_OUTPUT")" ]"#;

#[track_caller]
fn test_c(source: &str, defines: &str, code: i32) -> String {
    let scratch = Scratch::new();
    let head = "#define _GNU_SOURCE\n#include <fcntl.h>\n#include <pthread.h>\n#include <stdio.h>\n#include <unistd.h>\n";
    std::fs::write(scratch.join("p.c"), format!("{head}{source}")).unwrap();
    scratch.sh(&format!("cc -w -pthread {defines} -o p p.c")).succeeds();
    crashtest(&scratch, ": >log", "$OLDPWD/p", HAS_RECORDS).args(["--max-states", "40"]).run().exits(code)
}

/// The client is slow to print each answer.
const CLIENT_AND_SERVER: &str = r#"int main() {
    int asks[2], answers[2], log = open("log", O_WRONLY | O_APPEND); char byte;
    pipe(asks); pipe(answers);
    if (fork() == 0) for (;;) { read(asks[0], &byte, 1); SERVE; }
    for (int n = 1; n <= 2; n++) { write(asks[1], "?", 1); read(answers[0], &byte, 1); usleep(30000); dprintf(1, "%d\n", n); }
}"#;

#[test]
fn an_answer_before_the_sync_is_found_however_slow_the_client() {
    let serve = |steps: &str, code| {
        let steps = steps
            .replace("APPEND", r#"write(log, "x", 1)"#)
            .replace("ANSWER", r#"write(answers[1], "!", 1)"#);
        test_c(&CLIENT_AND_SERVER.replace("SERVE", &steps), "", code)
    };
    assert_says(
        &serve("APPEND; ANSWER; fdatasync(log)", 1),
        &["LOST  write 1 bytes to log", "had not returned"],
    );
    serve(r#"ANSWER; write(open("log", O_WRONLY | O_DSYNC), "xx", 2)"#, 1);
    serve("APPEND; ANSWER; syncfs(log)", 1);
    serve("APPEND; fdatasync(log); ANSWER", 0);
}

const GROUP_COMMIT: &str = r#"int fd; _Atomic int written;
void *append(void *unused) { while (written < 12) { write(fd, "x", 1); written++; usleep(3000); } }
int main() {
    pthread_t writer; fd = open("log", O_WRONLY | O_APPEND); pthread_create(&writer, 0, append, 0);
    for (int durable = 0; durable < 12; usleep(100)) {
        int before = written;
        if (before > durable) { fsync(fd); durable = COUNT; dprintf(1, "%d\n", durable); }
    }
}"#;

#[test]
fn a_sync_saves_only_what_was_written_before_it_began() {
    assert_says(&test_c(GROUP_COMMIT, "-DCOUNT=written", 1), &["1 bytes to log", "and so did not save it"]);
    assert_says(&test_c(GROUP_COMMIT, "-DCOUNT=before", 0), &["other orders of the run's threads"]);
}

#[test]
fn a_thread_that_never_settles_holds_no_run_up() {
    let source = r#"void *tick(void *unused) { for (;;) sleep(30); }
    int main() {
        pthread_t ticker; int log = open("log", O_WRONLY | O_APPEND); pthread_create(&ticker, 0, tick, 0);
        for (int n = 1; n <= 50; n++) { write(log, "x", 1); fdatasync(log); dprintf(1, "%d\n", n); }
    }"#;
    assert_says(&test_c(source, "", 0), &["what other threads would have done had 50 syncs taken longer"]);
}

#[test]
fn a_pass_says_that_a_long_timeout_was_not_sat_out() {
    let source = r#"#include <sys/epoll.h>
    void *await(void *unused) { struct epoll_event event; epoll_wait(epoll_create(1), &event, 1, 30000); }
    int main() {
        pthread_t waiter; int log = open("log", O_WRONLY | O_APPEND); pthread_create(&waiter, 0, await, 0);
        write(log, "x", 1); fdatasync(log);
    }"#;
    assert_says(&test_c(source, "", 0), &["what other threads would have done had 1 sync taken longer"]);
}
