//! Text as people save and type it.

use std::borrow::Cow;

pub use cokg_math::text::{exact, fold, round_to, round_to_place, rounded};
use encoding_rs::{Encoding, UTF_8, UTF_16BE, UTF_16LE, WINDOWS_1252};

/// Decodes by the byte-order mark, else as UTF-16, UTF-8 or Windows-1252, whichever fits first.
/// Every line ending becomes `\n`.
pub fn decode(bytes: &[u8]) -> String {
    let zeros = |parity| bytes.iter().skip(parity).step_by(2).filter(|byte| **byte == 0).count();
    let encoding = match Encoding::for_bom(bytes) {
        Some((marked, _)) => marked,
        None if zeros(1) > bytes.len() / 4 => UTF_16LE,
        None if zeros(0) > bytes.len() / 4 => UTF_16BE,
        None if str::from_utf8(bytes).is_ok() => UTF_8,
        None => WINDOWS_1252,
    };
    let (text, _) = encoding.decode_with_bom_removal(bytes);
    let text = text.trim_start_matches('\u{feff}').trim_end_matches('\u{1a}');
    text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace('\r', "\n")
}

/// Whether [`decode`] would take these bytes for Windows-1252, though they look like damaged UTF-8
/// or another code page.
pub(crate) fn is_garbled(bytes: &[u8]) -> bool {
    let legacy = str::from_utf8(bytes).is_err() && !bytes.contains(&0);
    legacy
        && (bytes.windows(4).any(|run| run.iter().all(|byte| !byte.is_ascii()))
            || bytes.utf8_chunks().any(|chunk| !chunk.valid().is_ascii()))
}

/// The word of `known` that is closest to `typed`.
pub fn nearest<'a>(typed: &str, known: &[&'a str]) -> &'a str {
    let typed = fold(typed);
    let likeness = known.iter().map(|word| strsim::jaro_winkler(&typed, &fold(word)));
    known.get(crate::linalg::argmax(likeness)).copied().unwrap_or_default()
}

/// Puts an apostrophe before text that a spreadsheet would run as a formula.
pub fn spreadsheet_safe(text: &str) -> Cow<'_, str> {
    let is_number = text.parse::<f64>().is_ok_and(f64::is_finite);
    if text.trim_start().starts_with(['=', '+', '-', '@']) && !is_number {
        format!("'{text}").into()
    } else {
        text.into()
    }
}
