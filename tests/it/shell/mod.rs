//! The file server, its users and the shell.

mod harness;
mod transcript;
mod permissions;
mod bad_input;
mod anonymous;
mod durability;
mod beside_mount;
mod scripts;
mod reconnecting;
mod other_servers;
mod other_clients;
mod mistakes;
mod terminal;
