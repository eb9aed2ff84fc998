//! Why a radio's transmission or signal goes no further, and what the operator can do about it.

use std::time::Instant;

use lmr_adapters::notice::{Notice, Reason, Subject};

use super::{Interworking, origination::Origin};

/// A reason, and its `cause` in `iwf_lmr_dropped_total`.
#[derive(Debug)]
pub(super) struct Dropped(&'static str, Reason);

pub(super) const UNKNOWN_RADIO: Dropped = Dropped(
    "not_a_member",
    Reason::ordinary(
        "transmission dropped: the radio has no MCPTT ID",
        "if it is yours, widen `radios`, or give it a [[user]] with `lmr` and `radio_id`",
    ),
);
pub(super) const NOT_A_MEMBER: Dropped = Dropped(
    "not_a_member",
    Reason::ordinary(
        "transmission dropped: the radio is in no call on that address",
        "to carry such speech, add a [[group]] or a [[trigger]], or put the ID in `radios` or \
         `radio_ids`",
    ),
);
pub(super) const NO_CALL: Dropped = Dropped(
    "no_call",
    Reason::ordinary(
        "transmission dropped: its call has ended or failed",
        "see the line about that call",
    ),
);
pub(super) const TOO_MANY_WAITING: Dropped = Dropped(
    "overload",
    Reason::fault(
        "transmission dropped: too many are waiting for the floor of its call",
        "see why the host does not answer floor requests, or shorten `floor_wait`",
    ),
);
pub(super) const CALLEE_BUSY: Dropped = Dropped(
    "busy",
    Reason::ordinary(
        "transmission dropped: the radio that it calls has another private call",
        "none; the radio can try again",
    ),
);
pub(super) const GAVE_WAY: Dropped = Dropped(
    "displaced",
    Reason::ordinary(
        "transmission dropped: a private call between radios gave way to another talker",
        "none; the radio can try again",
    ),
);
pub(super) const UNKNOWN_DTMF: Dropped = Dropped(
    "not_a_trigger",
    Reason::ordinary(
        "signal dropped: the DTMF keys mean nothing",
        "add a [[trigger]] with that `dtmf`",
    ),
);
pub(super) const NOT_A_TRIGGER: Dropped = Dropped(
    "not_a_trigger",
    Reason::ordinary(
        "signal dropped: the radio is unknown, or the ID that it dialled means nothing",
        "add a [[trigger]] with that `dial`, or put the IDs in `radios` or `radio_ids`",
    ),
);

impl Interworking {
    /// Counts a transmission or signal that goes no further, and logs why, at a limited rate.
    pub(super) fn report_dropped(&mut self, now: Instant, origin: Origin, why: &'static Dropped) {
        let Some(lmr) = self.lmrs.get_mut(&origin.address.lmr) else { return };
        let Dropped(cause, reason) = why;
        lmr.metrics.dropped(cause);
        let subject = Subject {
            radio: origin.subscriber.radio,
            destination: Some(origin.address.destination),
            ..Subject::default()
        };
        let _span = tracing::info_span!("lmr", name = &*lmr.settings.name, cause).entered();
        lmr.state.log.write(now, Notice { reason, subject });
    }
}
