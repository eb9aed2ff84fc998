//! The results, and how they are printed.

use std::time::Duration;

/// One measure.
#[derive(Debug, Default)]
pub(crate) struct Row {
    pub measure: String,
    pub iwf: String,
    /// The other tool's name and figure. Empty if there is none.
    pub other: String,
    pub target: String,
    /// `None` for a figure that has no target.
    pub met: Option<bool>,
}

pub(crate) fn render(rows: &[Row]) -> String {
    let mut table = "| Measure | iwf | Other tool | Target | |\n|---|---|---|---|---|\n".to_owned();
    for Row { measure, iwf, other, target, met } in rows {
        let verdict = met.map_or("", |met| if met { "met" } else { "**missed**" });
        table += &format!("| {measure} | {iwf} | {other} | {target} | {verdict} |\n");
    }
    table
}

/// The least sample that `percent` of them do not exceed. `None` if there are none.
pub(crate) fn percentile(mut samples: Vec<Duration>, percent: usize) -> Option<Duration> {
    samples.sort_unstable();
    samples.get((samples.len() * percent).div_ceil(100).saturating_sub(1)).copied()
}

pub(crate) fn milliseconds(time: Duration) -> String {
    format!("{:.1} ms", time.as_secs_f64() * 1e3)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_percentile_is_a_sample_by_its_rank() {
        let samples = |count| (1..=count).rev().map(Duration::from_secs).collect();
        assert_eq!(percentile(samples(200), 99), Some(Duration::from_secs(198)));
        assert_eq!(percentile(samples(10), 99), Some(Duration::from_secs(10)));
        assert_eq!(percentile(samples(0), 99), None);
    }
}
