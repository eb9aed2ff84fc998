//! A node's Prometheus registry. Each module declares the metrics that it updates.

use std::{
    collections::BTreeSet,
    sync::{Arc, Mutex, PoisonError},
};

use ::metrics::{Counter, Gauge, Histogram, Key, Label, Level, Metadata, Recorder};
use metrics_exporter_prometheus::{
    PrometheusBuilder, PrometheusRecorder, formatting::sanitize_label_value,
};

/// Every histogram is a delay. 0.3 s and 1 s are the limits of TS 22.179 6.15.
const DELAY_BUCKETS: &[f64] =
    &[0.001, 0.005, 0.01, 0.025, 0.05, 0.1, 0.2, 0.3, 0.5, 1.0, 2.5, 10.0];

const METADATA: Metadata<'static> = Metadata::new("iwf", Level::INFO, None);

/// The name and help text of a metric.
#[derive(Debug, Clone, Copy)]
pub struct Metric {
    /// Starts with `iwf_`, and follows Prometheus naming.
    pub name: &'static str,
    /// One sentence, which a scrape shows.
    pub help: &'static str,
}

/// Label values come from enums or the configuration, never from the network.
type Labels<'a> = &'a [(&'static str, &'a str)];

/// Not the process-wide recorder, because the demo and the tests run several nodes in one process.
///
/// Each call looks the series up: code that runs for every packet keeps the handle.
#[derive(Debug, Clone)]
pub struct Metrics {
    recorder: Arc<PrometheusRecorder>,
    /// Labels, as they are rendered, of things that are no longer configured.
    hidden: Arc<Mutex<BTreeSet<String>>>,
}

impl Default for Metrics {
    fn default() -> Self {
        let builder =
            PrometheusBuilder::new().set_buckets(DELAY_BUCKETS).expect("buckets are not empty");
        Self { recorder: Arc::new(builder.build_recorder()), hidden: Arc::default() }
    }
}

impl Metrics {
    /// The counter with these labels, which starts at zero.
    pub fn counter(&self, metric: Metric, labels: Labels<'_>) -> Counter {
        self.recorder.describe_counter(metric.name.into(), None, metric.help.into());
        self.recorder.register_counter(&key(metric, labels), &METADATA)
    }

    /// The gauge with these labels, which starts at zero.
    pub fn gauge(&self, metric: Metric, labels: Labels<'_>) -> Gauge {
        self.recorder.describe_gauge(metric.name.into(), None, metric.help.into());
        self.recorder.register_gauge(&key(metric, labels), &METADATA)
    }

    /// The histogram with these labels. Its samples are delays in seconds.
    pub fn histogram(&self, metric: Metric, labels: Labels<'_>) -> Histogram {
        self.recorder.describe_histogram(metric.name.into(), None, metric.help.into());
        self.recorder.register_histogram(&key(metric, labels), &METADATA)
    }

    /// Folds recorded samples into their buckets. Without this they pile up until a scrape.
    pub fn upkeep(&self) {
        self.recorder.handle().run_upkeep();
    }

    /// Hides the series that have this label, or shows them again. The recorder cannot drop them,
    /// and a link that is gone would stay down for ever.
    pub fn hide(&self, label: &str, value: &str, hide: bool) {
        let rendered = format!("{label}=\"{}\"", sanitize_label_value(value));
        let mut hidden = self.hidden.lock().unwrap_or_else(PoisonError::into_inner);
        _ = if hide { hidden.insert(rendered) } else { hidden.remove(&rendered) };
    }

    /// The Prometheus text format.
    pub fn render(&self) -> String {
        let hidden = self.hidden.lock().unwrap_or_else(PoisonError::into_inner).clone();
        let page = self.recorder.handle().render();
        let is_shown = |line: &&str| !hidden.iter().any(|label| line.contains(label));
        page.split_inclusive('\n').filter(is_shown).collect()
    }
}

fn key(metric: Metric, labels: Labels<'_>) -> Key {
    let labels = labels.iter().map(|&(name, value)| Label::new(name, value.to_owned()));
    Key::from_parts(metric.name, labels.collect::<Vec<_>>())
}
