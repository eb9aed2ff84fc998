//! An input as a series of steps, so that it can lead a state machine somewhere.
//!
//! A step is a line of `==`, a letter that says what to do and a byte that qualifies it, and then
//! its data. Seeds are therefore text.

use std::time::{Duration, Instant};

const MARK: &[u8] = b"\n==";
const MAX_STEPS: usize = 48;
/// More wake-ups than this in one wait mean that a timer spins.
const MAX_WAKE_UPS: usize = 200_000;

#[derive(Debug, Clone, Copy)]
pub struct Step<'a> {
    pub action: u8,
    /// The second byte of the line, counted from the digit 0.
    pub number: u8,
    pub data: &'a [u8],
}

impl Step<'_> {
    /// The data, cut or filled with zeros to length.
    pub fn array<const N: usize>(&self) -> [u8; N] {
        std::array::from_fn(|at| self.data.get(at).copied().unwrap_or(0))
    }

    /// The number as a time: 10 ms doubled that often, up to 5 minutes.
    pub fn duration(&self) -> Duration {
        Duration::from_millis(10 << (self.number % 16))
    }
}

pub fn steps(input: &[u8]) -> impl Iterator<Item = Step<'_>> {
    let mut rest = Some(input.strip_prefix(b"==").unwrap_or(input));
    let pieces = std::iter::from_fn(move || {
        let text = rest?;
        let end = text.windows(MARK.len()).position(|window| window == MARK);
        rest = end.map(|end| &text[end + MARK.len()..]);
        Some(&text[..end.unwrap_or(text.len())])
    });
    pieces.take(MAX_STEPS).filter_map(|piece| {
        let ([action, number], data) = piece.split_first_chunk()?;
        let data = data.strip_prefix(b"\n").unwrap_or(data);
        Some(Step { action: *action, number: number.wrapping_sub(b'0'), data })
    })
}

/// A state machine in virtual time.
pub trait Clocked {
    fn now(&mut self) -> &mut Instant;
    fn poll_timeout(&self) -> Option<Instant>;
    /// Runs the timers that are due, and takes the outputs.
    fn handle_timeout(&mut self);

    fn wait(&mut self, time: Duration) {
        let end = *self.now() + time;
        for _ in 0..MAX_WAKE_UPS {
            let Some(due) = self.poll_timeout().filter(|due| *due <= end) else {
                return *self.now() = end;
            };
            *self.now() = due.max(*self.now());
            self.handle_timeout();
        }
        panic!("time does not pass");
    }
}
