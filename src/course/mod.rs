//! The protocols and programs of the operating-systems course.

pub mod file_server;
pub mod shell;
pub mod manners;
pub mod connection;
pub mod disk_client;
pub mod schedule;
pub mod last_write;
