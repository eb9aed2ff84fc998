//! The bridge to the transaction state machines of `sipx-sip` (RFC 3261 17, RFC 6026).
//!
//! They decide when to send, and are shown only a method or a status. Messages stay with us as
//! encoded bytes, so a retransmission copies nothing and a finished transaction is small.

use std::{sync::LazyLock, time::Instant};

use bytes::Bytes;
use sipx_sip::{Output, Reliability, StatusCode, TuEvent};

use crate::{
    Method, Transport,
    timers::{Timer, Timers},
};

/// A transaction runs at most one timer of each kind.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) enum Slot {
    /// Timers A, E and G, the delay before 100, and the repetition of a 2xx.
    Resend,
    /// The timers that end a state.
    End,
    /// Ours: bounds the states that RFC 3261 leaves without a timer.
    Patience,
}

/// Which of the machine's timers each slot stands for.
#[derive(Debug, Default)]
pub(super) struct Slots([Option<sipx_sip::Timer>; 3]);

/// What a machine asks for, besides timers.
#[derive(Debug, Default)]
pub(super) struct Step {
    pub(super) send: bool,
    pub(super) deliver: bool,
    pub(super) timed_out: bool,
    pub(super) terminated: bool,
}

impl Slots {
    pub(super) fn take(&mut self, slot: Slot) -> Option<sipx_sip::Timer> {
        self.0[slot as usize].take()
    }

    pub(super) fn apply(
        &mut self,
        now: Instant,
        outputs: Vec<Output>,
        timers: &mut Timers,
        key: impl Fn(Slot) -> Timer,
    ) -> Step {
        let mut step = Step::default();
        for output in outputs {
            match output {
                Output::Send(_) => step.send = true,
                Output::SetTimer { timer, after } => {
                    self.0[slot_of(timer) as usize] = Some(timer);
                    timers.set(key(slot_of(timer)), now + after);
                }
                Output::ClearTimer(timer) if self.0[slot_of(timer) as usize] == Some(timer) => {
                    self.take(slot_of(timer));
                    timers.stop(&key(slot_of(timer)));
                }
                Output::ToTu(event) if matches!(*event, TuEvent::Timeout) => step.timed_out = true,
                Output::ToTu(_) => step.deliver = true,
                Output::Terminated(_) => step.terminated = true,
                _ => {}
            }
        }
        step
    }
}

pub(super) fn stop_timers(timers: &mut Timers, key: impl Fn(Slot) -> Timer) {
    for slot in [Slot::Resend, Slot::End, Slot::Patience] {
        timers.stop(&key(slot));
    }
}

fn slot_of(timer: sipx_sip::Timer) -> Slot {
    use sipx_sip::Timer::{A, E, G, Trying100};
    if matches!(timer, A | E | G | Trying100) { Slot::Resend } else { Slot::End }
}

pub(super) fn request(method: Method) -> sipx_sip::Request {
    static URI: LazyLock<sipx_sip::Uri> = LazyLock::new(|| {
        sipx_sip::Uri::parse(Bytes::from_static(b"sip:invalid")).expect("a well-formed constant")
    });
    let method = sipx_sip::Method::parse(&Bytes::from_static(method.as_str().as_bytes()));
    sipx_sip::Request::new(method, URI.clone())
}

pub(super) fn response(response: &crate::Response) -> sipx_sip::Response {
    let status = StatusCode::new(response.status()).expect("`Response::new` keeps it in range");
    sipx_sip::Response::new(status, Bytes::new())
}

pub(super) fn reliability(transport: Transport) -> Reliability {
    if transport.is_stream() { Reliability::Reliable } else { Reliability::Unreliable }
}
