//! Damage, repair, check again, and compare with what was there.

mod sample;
mod fixture;
mod blocks;
mod names;
mod journal;
mod hardship;
mod random;
mod sweep_scene;
mod sweep;
