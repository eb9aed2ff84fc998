//! Prints the figures, and holds each to its condition.

use std::collections::BTreeMap;

use crate::{
    churn::{Flaps, Kind, Outcome, Tally},
    network::{Count, JITTER, LOSS, Traffic},
    speech::Score,
    watch::{Sample, Trend},
};

/// Of the mean of each direction.
const LEAST_STOI: f64 = 0.78;
/// Of any one burst. Its share of the lost packets varies, but a burst that is cut scores less.
const LEAST_STOI_OF_A_BURST: f64 = 0.7;
/// Of speech that is played backwards.
const MOST_CONTROL: f64 = 0.5;
/// Of the calls that met no flap. A radio's call can be lost on its way to the gateway.
const LEAST_ANSWERED: f64 = 0.95;
/// In MiB, over the whole time after the warm-up.
const MOST_GROWTH: f64 = 1.0;
/// Under load, each of the six clients may or may not have a connection. At rest, none may be left.
const CONNECTIONS: f64 = 6.0;

#[derive(Debug, Default)]
pub struct Report {
    pub failures: Vec<String>,
}

impl Report {
    pub fn require(&mut self, holds: bool, otherwise: impl Into<String>) {
        self.failures.extend((!holds).then(|| otherwise.into()));
    }

    pub fn calls(&mut self, tally: &Tally) {
        println!("\n{:14}{:>6}{:>10}  otherwise", "Calls", "tried", "answered");
        let mut all = [0, 0];
        for kind in Kind::ALL {
            let (mut tried, mut answered, mut others) = (0, 0, Vec::new());
            for ((_, outcome), count) in tally.outcomes.iter().filter(|((of, _), _)| *of == kind) {
                tried += count;
                match outcome {
                    Outcome::Answered => answered += count,
                    _ => others.push(format!("{count} {outcome:?}")),
                }
                let wrong = matches!(outcome, Outcome::Failed(_))
                    || (kind == Kind::Unknown && *outcome != Outcome::Refused(404));
                self.require(!wrong, format!("{kind:?}: {outcome:?}"));
            }
            println!("{:14}{tried:6}{answered:10}  {}", format!("{kind:?}"), others.join(", "));
            let due =
                if matches!(kind, Kind::Cancelled | Kind::Unknown) { tried } else { answered };
            self.require(due > 0, format!("no call of the kind {kind:?} took place"));
            all = [all[0] + tried, all[1] + answered];
        }
        let Tally { fair, fair_answered, .. } = *tally;
        println!("{:14}{:6}{:10}", "All", all[0], all[1]);
        println!("{:14}{fair:6}{fair_answered:10}  of those that can be answered", "With no flap");
        let enough = f64::from(fair_answered) >= LEAST_ANSWERED * f64::from(fair);
        self.require(enough, "too few calls were answered while the link was up");
    }

    pub fn network(&mut self, counts: &BTreeMap<Traffic, Count>, flaps: Flaps) {
        println!("\n{:14}{:>8}{:>9}{:>7}{:>12}", "Packets", "seen", "dropped", "%", "mean delay");
        use Traffic::*;
        for traffic in [Sip, Rtp, Floor, Dmr, Analog, Flapping] {
            let Count { seen, dropped, held, .. } =
                counts.get(&traffic).copied().unwrap_or_default();
            let (loss, delay) =
                (f64::from(dropped) / f64::from(seen), held / (seen - dropped).max(1));
            let name = format!("{traffic:?}");
            println!("{name:14}{seen:8}{dropped:9}{:7.1}{:9} ms", 100.0 * loss, delay.as_millis());
            let deviation = (LOSS * (1.0 - LOSS) / f64::from(seen)).sqrt();
            let impaired = (loss - LOSS).abs() < 4.0 * deviation && delay > JITTER * 2 / 5;
            self.require(impaired, format!("{name} was not impaired as stated"));
        }
        let (Flaps { cuts, noticed, recoveries }, cut) = (flaps, counts[&Flapping].cut);
        println!(
            "Flaps: {cuts}, losing {cut} more packets; {noticed} noticed, {recoveries} recovered"
        );
        self.require(cuts > 0 && noticed == cuts, "the gateway did not see the link flap");
    }

    /// `warm` are the samples under load, after the warm-up.
    pub fn node(&mut self, name: &str, before: &Sample, warm: &[Sample], after: &Sample) {
        let cpu =
            (after.cpu_seconds() - before.cpu_seconds()) / (after.time - before.time).as_secs_f64();
        println!("\n{name}: {:.1}% of a core, {} frames late", 100.0 * cpu, after.late_frames());
        println!(
            "{:14}{:>8}{:>8}{:>8}{:>8}{:>12}",
            "", "start", "warm", "end", "at rest", "per minute"
        );
        let row = |what: &str, value: fn(&Sample) -> f64| {
            let trend = Trend::of(warm, value);
            let cells = [before, &warm[0], &warm[warm.len() - 1], after];
            let cells = cells.map(|sample| format!("{:8.1}", value(sample))).concat();
            println!("{what:14}{cells}{:+12.3}", trend.per_minute);
            trend.growth
        };
        let (memory, descriptors) =
            (row("Memory, MiB", Sample::mebibytes), row("Descriptors", Sample::descriptors));
        self.require(memory <= MOST_GROWTH, format!("{name}: memory grew by {memory:.1} MiB"));
        let flat = descriptors <= CONNECTIONS && after.descriptors() <= before.descriptors();
        self.require(flat, format!("{name}: descriptors are not flat"));
        for (gauge, value, due) in after.gauges(before) {
            println!("{gauge:38}{value:8}");
            self.require(value == due, format!("{name}: {gauge} is {value}, not {due}"));
        }
    }

    pub fn speech(&mut self, paths: &[(String, Vec<Score>)]) {
        println!(
            "\n{:14}{:>8}{:>8}{:>8}{:>8}{:>11}",
            "STOI", "bursts", "mean", "lowest", "under", "backwards"
        );
        for (path, scores) in paths {
            let stois = || scores.iter().map(|score| score.stoi);
            let (mean, lowest) =
                (stois().sum::<f64>() / scores.len() as f64, stois().fold(1.0, f64::min));
            let under = stois().filter(|&stoi| stoi < LEAST_STOI).count();
            let control = scores.iter().map(|score| score.control).fold(0.0, f64::max);
            println!("{path:14}{:8}{mean:8.3}{lowest:8.3}{under:8}{control:11.3}", scores.len());
            self.require(mean >= LEAST_STOI, format!("STOI {path} is under {LEAST_STOI}"));
            let worst = format!("a burst {path} has a STOI of only {lowest:.3}");
            self.require(lowest >= LEAST_STOI_OF_A_BURST, worst);
            self.require(control < MOST_CONTROL, format!("{path} scores well backwards too"));
        }
    }
}
