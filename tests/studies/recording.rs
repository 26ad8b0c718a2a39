//! The state folders and the transcript of a release, which tests/released/record.py made.

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use cokg::Study;
use cokg_common::protocol::{Instruction, SiteName};
use cokg_common::wire::v1;
use cokg_server::planner::Round;
use cokg_server::rounds::{Coordinator, Ledger};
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

/// Plays a release's agents' calls to a coordinator until it closes a round, and gives that round. After
/// that its surveys are its own, and the recorded reports no longer answer them. `as_read` takes out of
/// an instruction the fields that those agents do not know.
pub fn first_closed_round(
    release: &str,
    ledger: impl FnOnce(&Study) -> Ledger,
    from_saved_state: bool,
    as_read: impl Fn(&mut Instruction),
) -> Round {
    let study = Arc::new(Study::load(&saved(release).join("study.toml")).unwrap());
    let mut coordinator = Coordinator::new(study.clone(), ledger(&study)).unwrap();
    for call in transcript(release).into_iter().filter(|call| call.saved == from_saved_state) {
        match &call.method[..] {
            "Join" => {
                let released: v1::JoinResponse = decode(&call.response);
                assert_eq!(coordinator.join(&call.site).unwrap().brief, released.brief);
            }
            "Next" => {
                let progress = decode::<v1::NextRequest>(&call.request).progress.unwrap();
                let mut told = coordinator.next(&call.site, progress).unwrap();
                as_read(&mut told);
                assert_eq!(told.to_wire(&study.brief), decode(&call.response));
            }
            _ => coordinator.report(&call.site, decode(&call.request)).unwrap(),
        }
        if let Some(closed) = coordinator.advance(Duration::ZERO).plan {
            return closed;
        }
    }
    panic!("no round closed");
}
