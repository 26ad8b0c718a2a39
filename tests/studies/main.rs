//! End to end: real processes and sockets, and whole simulated studies.
//!
//! Objectives are `sh` and `awk` programs, so this needs a Unix.
#![cfg(unix)]

mod by_hand;
mod changes;
mod checks;
mod client;
mod crashes;
mod deployment;
mod faults;
mod hard_objectives;
mod harness;
mod identity;
mod network;
mod objectives;
mod page;
mod plates;
mod privacy_boundary;
mod privacy_modes;
mod quality;
mod released;
mod sheets;
mod simulate;
