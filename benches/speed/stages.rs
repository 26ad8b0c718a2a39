//! Adding up the time spent in each tracing span.

use std::collections::BTreeMap;
use std::sync::{Mutex, Once};
use std::time::Instant;

use tracing::span::Id;
use tracing_subscriber::layer::{Context, Layer, SubscriberExt};
use tracing_subscriber::registry::Registry;
use tracing_subscriber::util::SubscriberInitExt;

static SECONDS: Mutex<BTreeMap<&str, f64>> = Mutex::new(BTreeMap::new());

struct Stopwatch;

impl Layer<Registry> for Stopwatch {
    fn on_enter(&self, id: &Id, context: Context<'_, Registry>) {
        context.span(id).map(|span| span.extensions_mut().replace(Instant::now()));
    }

    fn on_exit(&self, id: &Id, context: Context<'_, Registry>) {
        if let Some(span) = context.span(id) {
            let seconds =
                span.extensions().get::<Instant>().map_or(0.0, |t| t.elapsed().as_secs_f64());
            *SECONDS.lock().expect("no stage panics").entry(span.name()).or_default() += seconds;
        }
    }
}

/// The seconds in each stage since the last call.
pub fn take() -> BTreeMap<&'static str, f64> {
    static START: Once = Once::new();
    START.call_once(|| Registry::default().with(Stopwatch).init());
    std::mem::take(&mut SECONDS.lock().expect("no stage panics"))
}
