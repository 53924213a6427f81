mod parsers;
mod client;
mod course;
