//! A node's Prometheus registry. Each module declares the metrics that it moves.

use std::sync::Arc;

use ::metrics::{Counter, Gauge, Histogram, Key, Label, Level, Metadata, Recorder};
use metrics_exporter_prometheus::{PrometheusBuilder, PrometheusRecorder};

/// Every histogram is a delay. 0.3 s and 1 s are the limits of TS 22.179 6.15.
const DELAY_BUCKETS: &[f64] =
    &[0.001, 0.005, 0.01, 0.025, 0.05, 0.1, 0.2, 0.3, 0.5, 1.0, 2.5, 10.0];

const METADATA: Metadata<'static> = Metadata::new("iwf", Level::INFO, None);

/// The name and help text of a metric.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Metric {
    pub name: &'static str,
    pub help: &'static str,
}

/// Label values come from enums or the configuration, never from the network.
type Labels<'a> = &'a [(&'static str, &'a str)];

/// Not the process-wide recorder, because the demo and the tests run several nodes in one process.
///
/// Each call looks the series up: code that runs for every packet keeps the handle.
#[derive(Debug, Clone)]
pub(crate) struct Metrics(Arc<PrometheusRecorder>);

impl Default for Metrics {
    fn default() -> Self {
        let builder =
            PrometheusBuilder::new().set_buckets(DELAY_BUCKETS).expect("buckets are not empty");
        Self(Arc::new(builder.build_recorder()))
    }
}

impl Metrics {
    pub(crate) fn counter(&self, metric: Metric, labels: Labels<'_>) -> Counter {
        self.0.describe_counter(metric.name.into(), None, metric.help.into());
        self.0.register_counter(&key(metric, labels), &METADATA)
    }

    pub(crate) fn gauge(&self, metric: Metric, labels: Labels<'_>) -> Gauge {
        self.0.describe_gauge(metric.name.into(), None, metric.help.into());
        self.0.register_gauge(&key(metric, labels), &METADATA)
    }

    pub(crate) fn histogram(&self, metric: Metric, labels: Labels<'_>) -> Histogram {
        self.0.describe_histogram(metric.name.into(), None, metric.help.into());
        self.0.register_histogram(&key(metric, labels), &METADATA)
    }

    /// Folds recorded samples into their buckets. Without this they pile up until a scrape.
    pub(crate) fn upkeep(&self) {
        self.0.handle().run_upkeep();
    }

    /// The Prometheus text format.
    pub(crate) fn render(&self) -> String {
        self.0.handle().render()
    }
}

fn key(metric: Metric, labels: Labels<'_>) -> Key {
    let labels = labels.iter().map(|&(name, value)| Label::new(name, value.to_owned()));
    Key::from_parts(metric.name, labels.collect::<Vec<_>>())
}
