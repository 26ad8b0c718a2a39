#![allow(missing_docs, dead_code)]
use std::sync::OnceLock;
fn all() -> &'static Vec<(String, f64)> {
    static ALL: OnceLock<Vec<(String, f64)>> = OnceLock::new();
    ALL.get_or_init(|| {
        std::env::var("KNOBS")
            .unwrap_or_default()
            .split(',')
            .map(|e| match e.split_once('=') {
                Some((k, v)) => (k.to_owned(), v.parse().unwrap()),
                None => (e.to_owned(), 1.0),
            })
            .collect()
    })
}
pub fn knob(name: &str, default: f64) -> f64 {
    all().iter().find(|e| e.0 == name).map_or(default, |e| e.1)
}
pub fn off(name: &str) -> bool {
    knob(name, 0.0) != 0.0
}
