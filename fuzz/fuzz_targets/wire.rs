//! Any bytes as a message to either side.
#![no_main]

use std::sync::{Arc, LazyLock};

use cokg_common::candidates::Candidates;
use cokg_common::protocol::{Instruction, Survey};
use cokg_common::study::{Brief, Study};
use cokg_common::wire::{decode_report, v1};
use prost::Message;

/// Two candidates, so that a short message can be a valid report.
static ROUND: LazyLock<(Brief, Survey)> = LazyLock::new(|| {
    let text = "goal = 'minimize'\nparameter = [{ name = 'x', type = 'float', low = 0, high = 1 }]";
    let study: Study = text.parse().unwrap();
    let candidates = Arc::new(Candidates::new(&study.brief.space, vec![vec![0.0], vec![1.0]]));
    let survey = Survey { round: 1, candidates, priors: study.first_priors(), warnings: Vec::new() };
    (study.brief, survey)
});

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let (brief, survey) = &*ROUND;
    if let Some(received) = v1::Brief::decode(bytes).ok().and_then(|at| Brief::try_from(at).ok()) {
        assert!(received.space.spans(received.space.witness()) && !received.terms().is_empty());
    }
    if let Ok(response) = v1::NextResponse::decode(bytes) {
        let _ = Instruction::from_wire(response, brief);
    }
    let report = v1::ReportRequest { posterior: v1::Posterior::decode(bytes).ok(), ..Default::default() };
    for posterior in decode_report(report, brief, survey).unwrap_or_default() {
        assert!(posterior.marginals().iter().all(|at| (at.mean + at.variance).is_finite()));
    }
});
