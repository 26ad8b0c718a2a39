//! However a command's output is cut into pieces, its last line and its named results are the same.
#![no_main]

#[allow(dead_code)]
#[path = "../../agent/src/objective/output.rs"]
mod output;
#[path = "../../agent/src/objective/named.rs"]
mod named;

libfuzzer_sys::fuzz_target!(|input: (u8, &[u8])| {
    let (size, bytes) = input;
    let result = |piece: usize| {
        let mut kept = Vec::new();
        bytes.chunks(piece).for_each(|piece| output::append(&mut kept, piece));
        assert!(kept.len() < 5000);
        let mut scanner = named::Scanner::new(&["a".into(), "é a".into()]);
        bytes.chunks(piece).for_each(|piece| scanner.feed(piece));
        let last = output::last_line(&output::text(&kept)).parse::<f64>().ok();
        Vec::from_iter(scanner.values().into_iter().chain([last]).map(|at| at.map(f64::to_bits)))
    };
    assert_eq!(result(1 + usize::from(size)), result(usize::MAX));
});
