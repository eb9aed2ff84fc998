//! The timers and counters of floor control (TS 24.380 clause 11).

use std::time::Duration;

/// Timers and counters, under their names in the specification.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub struct Settings {
    /// End of RTP media: the floor is freed after this much silence from its holder. 4 s.
    pub t1: Duration,
    /// Stop talking: the longest burst, from its first packet. 30 s.
    pub t2: Duration,
    /// Stop talking grace: how long a revoked talker is still heard. 3 s.
    pub t3: Duration,
    /// Inactivity: how long the floor may be idle before the hang time is over. 30 s.
    pub t4: Duration,
    /// Between repeats of Floor Idle. 1 s.
    pub t7: Duration,
    /// How often Floor Idle is sent. 10.
    pub c7: u32,
    /// Between repeats of Floor Revoke. 1 s.
    pub t8: Duration,
    /// Between repeats of a Floor Granted that its receiver may not be expecting. 1 s.
    pub t20: Duration,
    /// How often that Floor Granted is sent. 3.
    pub c20: u32,
    /// Between repeats of Floor Release. 1 s.
    pub t100: Duration,
    /// Between repeats of Floor Request. 1 s.
    pub t101: Duration,
    /// End of received media: a talker is forgotten after this much silence. 4 s.
    pub t103: Duration,
    /// Between repeats of Floor Queue Position Request. 1 s.
    pub t104: Duration,
    /// How long a participant may take to use a grant that it queued for. 2 s.
    pub t132: Duration,
    /// How often a participant sends each of its messages: C100, C101 and C104. 3.
    pub attempts: u32,
    /// How many requests may wait for the floor. 16.
    pub queue_length: u8,
    /// A request of at least this priority pre-empts a holder of lower priority. 200.
    pub pre_emptive_priority: u8,
}

impl Default for Settings {
    fn default() -> Self {
        let seconds = Duration::from_secs;
        Self {
            t1: seconds(4),
            t2: seconds(30),
            t3: seconds(3),
            t4: seconds(30),
            t7: seconds(1),
            c7: 10,
            t8: seconds(1),
            t20: seconds(1),
            c20: 3,
            t100: seconds(1),
            t101: seconds(1),
            t103: seconds(4),
            t104: seconds(1),
            t132: seconds(2),
            attempts: 3,
            queue_length: 16,
            pre_emptive_priority: 200,
        }
    }
}
