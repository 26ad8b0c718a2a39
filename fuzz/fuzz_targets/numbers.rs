//! A number as a person types it is refused or finite, and every number reads back as it is printed.
#![no_main]

use cokg_common::table::{Cell, Numbers};
use cokg_common::text::exact;

libfuzzer_sys::fuzz_target!(|text: &str| {
    let read = |text: &str| Numbers::typed().read(&Cell::Text(text.into()));
    if let Ok(number) = read(text) {
        assert!(number.is_finite());
        assert_eq!(read(&exact(number)), Ok(number));
    }
});
