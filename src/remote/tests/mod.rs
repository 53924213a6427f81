mod parsers;
mod client;
