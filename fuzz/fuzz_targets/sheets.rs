//! Any bytes as a table: of results, as a filled-in sheet, and to guess a study from.
#![no_main]

use std::sync::LazyLock;

use cokg_common::study::Study;
use cokg_common::table::{self, Options};

static STUDY: LazyLock<Study> =
    LazyLock::new(|| include_str!("../../tests/sheets/study.toml").parse().unwrap());

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    read(bytes, Options::default());
    read(bytes, Options { outcomes: vec!["yield".into(), "cost".into()], ..Options::default() });
});

fn read(bytes: &[u8], options: Options) {
    let space = &STUDY.brief.space;
    if let Ok((rows, _)) = table::measurements(bytes, space, &options) {
        for (point, readings) in rows.good {
            assert!(space.parameters().iter().zip(point).all(|(p, setting)| p.tolerates(setting)));
            assert!(readings.iter().any(Option::is_some));
            for table::Reading { value, sd } in readings.into_iter().flatten() {
                assert!(value.is_finite() && sd.is_none_or(|sd| sd.is_finite() && sd >= 0.0));
            }
        }
    }
    let look_up = |id: &str| Ok((id.parse().map_err(|_| "no id")?, space.witness().clone()));
    let _ = table::plate(bytes, space, &options, look_up);
    let _ = table::guess(bytes, &options);
}
