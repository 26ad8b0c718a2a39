//! A study that parses can be described, and is accepted by a site.
#![no_main]

use cokg_common::study::{Brief, Study};
use cokg_common::wire::v1;

libfuzzer_sys::fuzz_target!(|text: &str| {
    // That key would read a file.
    if text.contains("table") || text.contains('\\') {
        return;
    }
    if let Ok(study) = text.parse::<Study>() {
        let received = Brief::try_from(v1::Brief::from(&study.brief)).unwrap();
        assert_eq!(received.terms(), study.brief.terms());
        assert!(!study.terms().is_empty() && !study.first_candidates().is_empty());
    }
});
