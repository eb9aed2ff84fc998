//! The bridge to the transaction state machines of `sipx-sip` (RFC 3261 17, RFC 6026).
//!
//! They decide when to send and when to time out, and are shown only a method or a status. The
//! messages stay with us as encoded bytes, so a retransmission copies nothing and a finished
//! transaction is small.

use std::{sync::LazyLock, time::Instant};

use bytes::Bytes;
use sipx_sip::{Output, Reliability, StatusCode, TuEvent};
use tracing::debug;

use crate::{
    Method, Transport,
    timers::{Timer, Timers},
};

/// The kinds of transaction timer. A transaction runs at most one of each kind at a time.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) enum TimerKind {
    /// Timers A, E and G. Also the delay before 100 Trying, and the retransmission of a 2xx.
    Retransmit,
    /// The timers that end a state: B, F and H, which are timeouts, and D, I, J, L and M, which
    /// wait for retransmissions.
    Timeout,
    /// Our own limit on a state in which RFC 3261 waits too long or for ever. A client uses it for
    /// failover, for an INVITE that rings, and for one that was cancelled. A server uses it for a
    /// request that the application does not answer.
    Guard,
}

/// Which of the state machine's timers is running, for each kind.
#[derive(Debug, Default)]
pub(super) struct RunningTimers([Option<sipx_sip::Timer>; 3]);

/// What a machine asks for, besides timers.
#[derive(Debug, Default)]
pub(super) struct Step {
    /// Send the last message again. After a failure response to an INVITE, send its ACK.
    pub(super) send: bool,
    /// Pass the message on to the transaction user. It is not set for one that is absorbed.
    pub(super) deliver: bool,
    pub(super) timed_out: bool,
    pub(super) terminated: bool,
}

impl RunningTimers {
    /// The timer of this kind, which has fired.
    pub(super) fn take(&mut self, kind: TimerKind) -> Option<sipx_sip::Timer> {
        self.0[kind as usize].take()
    }

    /// Starts and stops the timers that `outputs` ask for, and sums up the other outputs.
    pub(super) fn apply(
        &mut self,
        now: Instant,
        outputs: Vec<Output>,
        timers: &mut Timers,
        key: impl Fn(TimerKind) -> Timer,
    ) -> Step {
        let mut step = Step::default();
        for output in outputs {
            match output {
                Output::Send(_) => step.send = true,
                Output::SetTimer { timer, after } => {
                    self.0[kind_of(timer) as usize] = Some(timer);
                    timers.set(key(kind_of(timer)), now + after);
                }
                Output::ClearTimer(timer) if self.0[kind_of(timer) as usize] == Some(timer) => {
                    self.take(kind_of(timer));
                    timers.stop(&key(kind_of(timer)));
                }
                Output::ToTu(event) if matches!(*event, TuEvent::Timeout) => step.timed_out = true,
                Output::ToTu(_) => step.deliver = true,
                Output::Terminated(_) => step.terminated = true,
                // Another timer of the same kind has taken its place.
                Output::ClearTimer(_) => {}
                _ => debug!("unknown output of a transaction state machine ignored"),
            }
        }
        step
    }
}

pub(super) fn stop_timers(timers: &mut Timers, key: impl Fn(TimerKind) -> Timer) {
    for kind in [TimerKind::Retransmit, TimerKind::Timeout, TimerKind::Guard] {
        timers.stop(&key(kind));
    }
}

fn kind_of(timer: sipx_sip::Timer) -> TimerKind {
    use sipx_sip::Timer::{A, E, G, Trying100};
    if matches!(timer, A | E | G | Trying100) { TimerKind::Retransmit } else { TimerKind::Timeout }
}

/// A stand-in for a request, with only the method that the state machine looks at.
pub(super) fn request(method: Method) -> sipx_sip::Request {
    static URI: LazyLock<sipx_sip::Uri> = LazyLock::new(|| {
        sipx_sip::Uri::parse(Bytes::from_static(b"sip:invalid")).expect("a well-formed constant")
    });
    let method = sipx_sip::Method::parse(&Bytes::from_static(method.as_str().as_bytes()));
    sipx_sip::Request::new(method, URI.clone())
}

/// A stand-in for a response, with only its status.
pub(super) fn response(response: &crate::Response) -> sipx_sip::Response {
    let status = StatusCode::new(response.status()).expect("`Response::new` keeps it in range");
    sipx_sip::Response::new(status, Bytes::new())
}

pub(super) fn reliability(transport: Transport) -> Reliability {
    if transport.is_stream() { Reliability::Reliable } else { Reliability::Unreliable }
}
