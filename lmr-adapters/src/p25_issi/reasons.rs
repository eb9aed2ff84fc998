//! Every reason for which this adapter refuses or ignores something, with its mend.

use crate::{DropCause::*, common::notice::Reason};

pub(super) const BAD_SIP: Reason =
    Reason::fault("SIP that cannot be read", "check that only RFSSs send to `listen`")
        .counted_as(Malformed);
pub(super) const UNSERVED_SIP: Reason = Reason::ordinary(
    "SIP that belongs to no call or ISSI procedure",
    "unless the gateway has just restarted, turn that service off at the RFSS",
)
.counted_as(NotServed);
pub(super) const RTP_OUTSIDE_CALL: Reason = Reason::ordinary("RTP from outside any call", "unless one is just starting or ending, make the RFSS send from the address and port in its SDP, with no NAT between").counted_as(UnknownSource);
pub(super) const BAD_RTP: Reason = Reason::fault(
    "RTP that is no ISSI packet",
    "make the RFSS use the payload type of its SDP and full block headers",
)
.counted_as(Malformed);
pub(super) const SKIPPED_BLOCK: Reason = Reason::ordinary(
    "a truncated or unknown block was skipped",
    "if speech suffers, turn off the RFSS's own extensions on this link",
)
.counted_as(Malformed);
pub(super) const ECHO: Reason =
    Reason::fault("the gateway's own RTP came back", "remove the loop in the network")
        .counted_as(Echo);
pub(super) const DUPLICATE: Reason =
    Reason::ordinary("RTP came twice or too late", "check the network for doubling and jitter")
        .counted_as(Duplicate);
pub(super) const WRONG_ROLE: Reason = Reason::fault(
    "the RFSS disagrees about who grants the floor",
    "make `group_homes` and `unit_homes` match its configuration",
)
.counted_as(NotServed);
pub(super) const TOO_MANY_SPURTS: Reason = Reason::fault(
    "a talk spurt was denied because eight are open",
    "check that the RFSS's end packets arrive",
)
.counted_as(Overload);
pub(super) const ENCRYPTED: Reason =
    Reason::fault("encrypted speech was dropped", "set the radios to clear mode for this call")
        .counted_as(Encrypted);
pub(super) const BACKLOG: Reason = Reason::fault(
    "speech waited too long for the RFSS and was cut",
    "check the RFSS's load and its link",
)
.counted_as(Overload);
pub(super) const FLOOR_REFUSED: Reason = Reason::ordinary(
    "speech was dropped because the RFSS denied or ignored the request to talk",
    "if nobody else talked, allow the talker's unit ID there",
)
.counted_as(Busy);
pub(super) const MUTED: Reason = Reason::ordinary(
    "the RFSS muted the gateway's speech",
    "if nobody else talked, check that it has a free channel",
)
.counted_as(Busy);
pub(super) const NO_REMOTE_PORT: Reason = Reason::fault(
    "speech was dropped because the RFSS had no RTP port for it",
    "give the RFSS more ports",
)
.counted_as(Busy);
pub(super) const NO_SPARE_PORT: Reason =
    Reason::fault("a unit-to-unit call has no RTP port of its own", "widen `rtp_ports`")
        .counted_as(Overload);
pub(super) const UNSERVED_CHANNEL: Reason = Reason::fault(
    "a call is for an address that this system does not serve",
    "check `talkgroup_pool` and `unit_calls`",
)
.counted_as(NotServed);
pub(super) const NOBODY_INVITED: Reason = Reason::fault("speech reaches no RFSS", "have one register for the group, or check that the home in `group_homes` or `unit_homes` is up").counted_as(NotServed);
pub(super) const INVITE_UNANSWERED: Reason = Reason::ordinary(
    "an INVITE got no answer",
    "check the RFSS's address in `rfss_peers`, and that the called radio is on",
)
.counted_as(NotServed);
pub(super) const INVITE_REFUSED: Reason = Reason::fault("the RFSS refused an INVITE", "allow the group or the units there, or set `unit_calls = false` if it has no unit-to-unit calls").counted_as(NotServed);
pub(super) const NO_ANSWER: Reason = Reason::fault(
    "the RFSS does not answer",
    "check its address in `rfss_peers`, and that it knows the gateway's name and address",
);
pub(super) const REGISTRATION_REFUSED: Reason = Reason::fault(
    "the home did not accept the gateway's registration",
    "allow it for the group there, or correct `group_homes`",
);
pub(super) const UNIT_CALL_DISPLACED: Reason = Reason::ordinary(
    "a unit-to-unit call gave way to an MCPTT call or an emergency",
    "none; a radio has one such call at a time",
)
.counted_as(Busy);
pub(super) const LOSING_TALKER: Reason = Reason::ordinary(
    "speech was ignored because its talker has lost the floor",
    "none; the home forwards losing talkers too",
);

/// A request that is answered with an error.
#[derive(Debug, Clone, Copy)]
pub(super) struct Refusal {
    pub status: u16,
    /// The text of the Warning, with the ISSI's own code where it has one.
    pub warning: &'static str,
    pub reason: &'static Reason,
}

pub(super) const UNKNOWN_RFSS: Refusal = Refusal {
    status: 403,
    warning: "Unknown RFSS",
    reason: &Reason::fault(
        "SIP from an unknown RFSS",
        "add the name in its Via, with its address, to `rfss_peers`",
    )
    .counted_as(UnknownSource),
};
pub(super) const BAD_CONTACT: Refusal = Refusal {
    status: 400,
    warning: "Malformed To or Contact",
    reason: &Reason::fault(
        "a REGISTER whose To or Contact cannot be read",
        "check the names that the RFSS is configured with",
    )
    .counted_as(Malformed),
};
pub(super) const UNKNOWN_GROUP: Refusal = Refusal {
    status: 404,
    warning: "TIA-P25-ISSI-21:Unknown target group",
    reason: &Reason::fault(
        "a request for an unknown group",
        "put it in `talkgroup_pool`, a [[trigger]] or a [[group]], and check `wacn` and `system`",
    )
    .counted_as(NotServed),
};
pub(super) const WRONG_HOME: Refusal = Refusal {
    status: 404,
    warning: "TIA-P25-ISSI-21:Unknown target group",
    reason: &Reason::fault(
        "the RFSS disagrees about the home of a group",
        "make `group_homes` match its configuration",
    )
    .counted_as(NotServed),
};
pub(super) const NOT_THE_HOME: Refusal = Refusal {
    status: 403,
    warning: "TIA-P25-ISSI-1A:SG not authorized",
    reason: &Reason::fault(
        "a query for a group from an RFSS that is not its home",
        "make `group_homes` match its configuration",
    )
    .counted_as(NotServed),
};
pub(super) const NO_SUCH_CALL: Refusal = Refusal {
    status: 481,
    warning: "No such call",
    reason: &Reason::ordinary("a request in a call that has just ended", "none")
        .counted_as(NotServed),
};
pub(super) const NO_MEDIA: Refusal = Refusal {
    status: 488,
    warning: "No IMBE stream at an address of this RFSS",
    reason: &Reason::fault(
        "SDP with no IMBE stream at an address of the RFSS",
        "add its speech address to `media` in `rfss_peers`",
    )
    .counted_as(NotServed),
};
pub(super) const COLLIDING: Refusal = Refusal {
    status: 603,
    warning: "TIA-P25-ISSI-28:Colliding Call",
    reason: &Reason::ordinary(
        "an INVITE crossed the gateway's own, which has the higher priority",
        "none",
    )
    .counted_as(Duplicate),
};
pub(super) const NO_UNIT_CALLS: Refusal = Refusal {
    status: 403,
    warning: "TIA-P25-ISSI-1C:Requested procedure not supported",
    reason: &Reason::fault(
        "a unit-to-unit call was refused",
        "remove `unit_calls = false` to carry it",
    )
    .counted_as(NotServed),
};
pub(super) const UNKNOWN_UNIT: Refusal = Refusal {
    status: 404,
    warning: "TIA-P25-ISSI-22:Unknown SU",
    reason: &Reason::fault(
        "a REGISTER for a unit that is not homed at the gateway",
        "check `wacn`, `system` and `unit_homes`",
    )
    .counted_as(NotServed),
};
pub(super) const PRESENCE_REQUIRED: Refusal = Refusal {
    status: 403,
    warning: "TIA-P25-ISSI-1B:SU Presence Confirmation required",
    reason: &Reason::ordinary(
        "a unit is registered at another RFSS, and this one has not heard it",
        "switch the radio off and on",
    )
    .counted_as(NotServed),
};
pub(super) const UNKNOWN_CALLER: Refusal = Refusal {
    status: 404,
    warning: "TIA-P25-ISSI-1E:Unknown Calling SU",
    reason: &Reason::fault(
        "a call from a unit of an unknown system",
        "add an RFSS of that system to `rfss_peers`",
    )
    .counted_as(NotServed),
};
pub(super) const UNKNOWN_CALLEE: Refusal = Refusal {
 status: 404, warning: "TIA-P25-ISSI-1F:Unknown Called SU", reason: &Reason::fault("a unit-to-unit call leads nowhere", "put the caller in `radios`, and the called ID in a user's `radio_ids` or a trigger's `dial`").counted_as(NotServed) };
pub(super) const PROTECTED: Refusal = Refusal {
    status: 403,
    warning: "TIA-P25-ISSI-2B:Protected audio call not granted",
    reason: &Reason::fault(
        "an encrypted unit-to-unit call was refused",
        "set the radio to clear mode",
    )
    .counted_as(Encrypted),
};
pub(super) const NO_RESOURCE: Refusal = Refusal {
    status: 606,
    warning: "TIA-P25-ISSI-0A:No RTP Resource",
    reason: &Reason::fault(
        "too many unit-to-unit calls at once",
        "widen `rtp_ports`, or spread the RFSSs over several [[lmr]] tables",
    )
    .counted_as(Overload),
};
pub(super) const CALLEE_NOT_REGISTERED: Refusal = Refusal {
    status: 403,
    warning: "TIA-P25-ISSI-15:Called SU not registered",
    reason: &Reason::fault(
        "a call between two radios is for one that is not registered at the gateway",
        "have its RFSS register it, or route the call to its real home",
    )
    .counted_as(NotServed),
};
pub(super) const CALLEE_BUSY: Refusal = Refusal {
    status: 486,
    warning: "Called SU is busy",
    reason: &Reason::ordinary(
        "a call between two radios is for one that is in another unit-to-unit call",
        "none; the radio can try again",
    )
    .counted_as(Busy),
};
