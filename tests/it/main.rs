//! Tests of the built program, through real mounts, sockets and other programs.

mod support;
mod layers;
mod mount;
mod drive;
mod report;
mod lecture;
mod grade;
mod network;
mod conformance;
mod shell;
mod repair;
mod space;
mod images;
mod power;
mod errors;
mod library;
mod released;
