//! Counts and times for Prometheus. None depends on a posterior.

use prometheus_client::encoding::text::encode;
use prometheus_client::metrics::counter::Counter;
use prometheus_client::metrics::family::Family;
use prometheus_client::metrics::gauge::Gauge;
use prometheus_client::metrics::histogram::{Histogram, exponential_buckets};
use prometheus_client::registry::Registry;

use crate::rounds::Status;

pub(crate) struct Metrics {
    registry: Registry,
    round: Gauge,
    done: Gauge,
    sites: Gauge,
    missing: Gauge,
    pub(super) reports: Counter,
    refusals: Family<[(&'static str, String); 1], Counter>,
    pub(super) turned_away: Counter,
    pub(super) planning: Histogram,
}

impl Metrics {
    pub(super) fn new() -> Self {
        let mut registry = Registry::with_prefix("cokg");
        let mut gauge = |name: &str, help: &str| {
            let gauge = Gauge::default();
            registry.register(name, help, gauge.clone());
            gauge
        };
        let round = gauge("round", "The round that is open");
        let done = gauge("done", "1 once the study has its answer");
        let sites = gauge("sites", "Sites that have joined");
        let missing = gauge("sites_awaited", "Sites that the round is waiting for");
        let (reports, refusals) = (Counter::default(), Family::default());
        let planning = Histogram::new(exponential_buckets(0.005, 2.0, 14));
        registry.register("reports", "Valid posteriors received", reports.clone());
        registry.register("refusals", "Calls refused, by gRPC code", refusals.clone());
        registry.register("planning_seconds", "Time to plan a round", planning.clone());
        let turned_away = Counter::default();
        let help = "Connections closed for being no site's, or one too many";
        registry.register("connections_closed", help, turned_away.clone());
        Self { registry, round, done, sites, missing, reports, refusals, turned_away, planning }
    }

    pub(super) fn show(&self, status: &Status) {
        self.round.set(status.round.into());
        self.done.set(status.done.into());
        self.sites.set(status.sites.len() as i64);
        self.missing.set((status.waiting_for.len() + status.not_joined) as i64);
    }

    /// Counts a refusal on its way out.
    pub(super) fn refuse(&self, status: tonic::Status) -> tonic::Status {
        self.refusals.get_or_create(&[("code", format!("{:?}", status.code()))]).inc();
        status
    }

    pub fn text(&self) -> String {
        let mut text = String::new();
        encode(&mut text, &self.registry).map(|()| text).unwrap_or_default()
    }
}
