//! The state folders and the transcript of a release, which tests/released/record.py made.

use std::path::{Path, PathBuf};

use cokg_common::protocol::SiteName;
use prost::Message;
use serde::Deserialize;

use crate::harness::Lab;

pub fn saved(release: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/released").join(release)
}

/// A scratch copy of the saved folders.
pub fn restored(release: &str) -> Lab {
    let lab = Lab::new("");
    lab.start(&format!("cp -R '{}/.' .", saved(release).display())).text();
    lab
}

#[derive(Deserialize)]
pub struct Call {
    pub site: SiteName,
    pub method: String,
    /// Whether it came after the folders were saved.
    pub saved: bool,
    pub request: String,
    pub response: String,
}

pub fn decode<M: Message + Default>(hexadecimal: &str) -> M {
    let byte = |at| u8::from_str_radix(&hexadecimal[at..at + 2], 16).unwrap();
    M::decode(&(0..hexadecimal.len()).step_by(2).map(byte).collect::<Vec<_>>()[..]).unwrap()
}

pub fn transcript(release: &str) -> Vec<Call> {
    let text = std::fs::read_to_string(saved(release).join("transcript.jsonl")).unwrap();
    text.lines().map(|line| serde_json::from_str(line).unwrap()).collect()
}
