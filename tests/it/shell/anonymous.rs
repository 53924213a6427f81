//! Clients that have not logged in can neither use up memory nor lock others out.

use std::net::SocketAddr;
use std::time::{Duration, Instant};

use socket2::{Domain, Socket, Type};

use super::harness::{Client, Framing, Server, private_address, run_script, trusting_server};
use crate::support::Disk;

fn server_with_alice() -> (Disk, Server) {
    let disk = Disk::new("--size 4M");
    run_script(&disk.image, "cr alice key\n").exits(0);
    let server = Server::on(&disk.image, "");
    (disk, server)
}

#[test]
fn a_request_past_the_limit_is_refused_before_it_arrives() {
    let (_disk, server) = server_with_alice();
    for (login, limit_bytes) in [("", 8_u32 << 10), ("login alice key", 64 << 20)] {
        for framing in [Framing::Frames, Framing::Lines] {
            let mut client = server.client(framing);
            client.play(login);
            match framing {
                Framing::Frames => client.send_raw(&(limit_bytes + 1).to_be_bytes()),
                Framing::Lines => client.send_raw(format!("w f {limit_bytes} ").as_bytes()),
            }
            assert!(
                client.reply().starts_with(&format!("No the request is longer than {limit_bytes} bytes"))
            );
            assert_eq!(client.receive(), None);
        }
    }
}

#[test]
fn a_web_page_cannot_post_commands() {
    let (_disk, server) = trusting_server();
    let mut browser = server.client(Framing::Lines);
    browser.send(b"POST / HTTP/1.1\r\nHost: localhost\r\n\r\nmk posted");
    assert_eq!(browser.receive(), None);
    server.framed().play("ls");
}

#[test]
fn idle_anonymous_clients_evict_only_one_another() {
    let (_disk, server) = server_with_alice();
    let mut early = server.framed();
    early.play("login alice key");
    let mut anonymous: Vec<_> = (0..300).map(|_| server.framed()).collect();
    server.framed().play("login alice key\n pwd => Yes /alice");
    early.play("pwd => Yes /alice");
    assert_eq!(anonymous[0].receive(), None);
    server.stop();
}

#[test]
fn logins_wait_their_turn_in_bounded_memory() {
    let (_disk, server) = server_with_alice();
    let mut clients: Vec<_> = (0..24).map(|_| server.framed()).collect();
    let tries = [
        ("alice key", "Yes"),
        ("alice guess", "No wrong name or key"),
        ("nobody guess", "No wrong name or key"),
    ];
    for (client, (words, _)) in clients.iter_mut().zip(tries.iter().cycle()) {
        client.send(format!("login {words}").as_bytes());
    }
    for (client, (_, reply)) in clients.iter_mut().zip(tries.iter().cycle()) {
        assert_eq!(client.reply(), *reply);
    }
    // All at once would take 768 MiB.
    assert!(server.peak_memory_mib() < 160, "{} MiB", server.peak_memory_mib());
}

#[test]
fn a_failed_login_is_slow() {
    let (_disk, server) = server_with_alice();
    for name in ["alice", "nobody"] {
        let began = Instant::now();
        server.framed().play(&format!("login {name} guess => No wrong name or key"));
        assert!(began.elapsed() >= Duration::from_millis(750));
    }
}

#[test]
fn silent_connections_do_not_fill_a_trusting_server() {
    let (_disk, server) = trusting_server();
    let _silent: Vec<_> = (0..300).map(|_| server.framed()).collect();
    server.framed().play("pwd => Yes /");
}

#[test]
fn one_user_cannot_take_every_connection() {
    let (_disk, server) = trusting_server();
    let log_in = |_| {
        let mut client = server.framed();
        client.play("login 4000");
        client
    };
    let mut greedy: Vec<_> = (0..300).map(log_in).collect();
    server.framed().play("login 4001\n pwd => Yes /4001");
    greedy[127].play("pwd => Yes /4000");
    assert_eq!(greedy[128].receive(), None);
}

#[test]
fn a_flood_from_one_address_evicts_no_client_of_another() {
    let (_disk, server) = server_with_alice();
    let socket = Socket::new(Domain::IPV4, Type::STREAM, None).unwrap();
    socket.bind(&private_address().parse::<SocketAddr>().unwrap().into()).unwrap();
    socket.connect(&server.address.parse::<SocketAddr>().unwrap().into()).unwrap();
    let mut early = Client::over(socket, Framing::Frames);
    let mut flood: Vec<_> = (0..300).map(|_| server.framed()).collect();
    assert_eq!(flood[0].receive(), None);
    early.play("login alice key");
}
