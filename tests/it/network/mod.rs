//! The disk server, its clients, and mounts across a socket.

pub mod rig;
mod course_server;
mod odd_server;
mod protocol;
mod bad_peers;
mod tools;
mod breaking;
mod stock_clients;
mod mounts;
mod outages;
mod durability;
mod users;
mod manual;
