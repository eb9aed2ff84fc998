//! What a node's metrics say, during the run and after it.

use std::{
    collections::BTreeMap,
    time::{Duration, Instant},
};

use iwf_tests::{Node, http, pause};

/// Gauges of what is configured or connected, which must end as they began. Any other of the
/// node's must end at zero.
const CONSTANT_GAUGES: [&str; 4] = [
    "iwf_lmr_link_up",
    "iwf_amr_wb_codec_info",
    "iwf_talkgroups_pooled",
    "iwf_config_last_reload_successful",
];
/// Beyond the 32 s for which SIP repeats a request.
const SETTLING: Duration = Duration::from_secs(45);

/// One scrape.
#[derive(Debug, Clone)]
pub struct Sample {
    pub time: Instant,
    /// Summed over their labels.
    values: BTreeMap<String, f64>,
    gauges: Vec<String>,
    pub page: String,
}

impl Sample {
    pub async fn of(node: &Node) -> Self {
        let (_, page) = http(node.ops, "GET /metrics", "", "").await.expect("the node is alive");
        let (mut values, mut gauges) = (BTreeMap::new(), Vec::new());
        for line in page.lines() {
            match line.split(['{', ' ']).collect::<Vec<_>>()[..] {
                ["#", "TYPE", name, "gauge"] if name.starts_with("iwf_") => {
                    gauges.push(name.into())
                }
                ["#", ..] => {}
                [name, .., value] => {
                    *values.entry(name.to_owned()).or_default() += value.parse::<f64>().unwrap()
                }
                _ => {}
            }
        }
        gauges.sort();
        // Only the gauges on the page are checked, so a page without them would pass.
        for name in ["iwf_calls_active", "iwf_legs_active", "iwf_media_ports_in_use"] {
            assert!(gauges.iter().any(|gauge| gauge == name), "there is no gauge {name}");
        }
        Self { time: Instant::now(), values, gauges, page }
    }

    /// The first sample in which the node is at rest, or else the last.
    pub async fn at_rest(node: &Node, before: &Self) -> Self {
        let deadline = Instant::now() + SETTLING;
        loop {
            let sample = Self::of(node).await;
            let rests = sample.gauges(before).all(|(_, value, due)| value == due)
                && sample.descriptors() <= before.descriptors();
            if rests || sample.time > deadline {
                return sample;
            }
            pause(500).await;
        }
    }

    /// Each with its value, and the value that it has at rest.
    pub fn gauges(&self, before: &Self) -> impl Iterator<Item = (&str, f64, f64)> {
        self.gauges.iter().map(move |name| {
            let due =
                if CONSTANT_GAUGES.contains(&name.as_str()) { before.values[name] } else { 0.0 };
            (name.as_str(), self.values[name], due)
        })
    }

    pub fn mebibytes(&self) -> f64 {
        self.values["process_resident_memory_bytes"] / f64::from(1 << 20)
    }

    /// Without the ports of the legs that are up, which have a gauge of their own.
    pub fn descriptors(&self) -> f64 {
        self.values["process_open_fds"] - self.values["iwf_media_ports_in_use"]
    }

    pub fn cpu_seconds(&self) -> f64 {
        self.values["process_cpu_seconds_total"]
    }

    pub fn late_frames(&self) -> f64 {
        self.values["iwf_speech_late_frames_total"]
    }
}

pub async fn until(node: &Node, end: Instant) -> Vec<Sample> {
    let mut samples = Vec::new();
    while Instant::now() < end {
        samples.push(Sample { page: String::new(), ..Sample::of(node).await });
        pause(2000).await;
    }
    samples
}

/// The least-squares line through some samples.
pub struct Trend {
    pub per_minute: f64,
    /// From the first sample to the last.
    pub growth: f64,
}

impl Trend {
    pub fn of(samples: &[Sample], value: fn(&Sample) -> f64) -> Self {
        let minute = |sample: &Sample| (sample.time - samples[0].time).as_secs_f64() / 60.0;
        let middle = samples.iter().map(minute).sum::<f64>() / samples.len() as f64;
        let weighted = |value: &dyn Fn(&Sample) -> f64| -> f64 {
            samples.iter().map(|sample| (minute(sample) - middle) * value(sample)).sum()
        };
        let per_minute = weighted(&value) / weighted(&minute);
        Self { per_minute, growth: per_minute * minute(&samples[samples.len() - 1]) }
    }
}
