//! All that the RFSS refuses or discards: how it is counted, and what an operator can do about it.

use crate::DropCause::{self, *};

#[derive(Debug, Clone, Copy)]
pub(super) struct Discard {
    pub cause: DropCause,
    /// The line in the log.
    pub text: &'static str,
}

macro_rules! discards {
    ($($name:ident: $cause:ident, $text:literal;)*) => {
        $(pub(super) const $name: Discard = Discard { cause: $cause, text: $text };)*
    };
}

discards! {
    BAD_SIP: Malformed, "SIP that cannot be read; check that only RFSSs send to `listen`";
    UNSERVED_SIP: NotServed,
        "SIP that belongs to no call or ISSI procedure; unless the gateway has just restarted, turn that service off at the RFSS";
    RTP_OUTSIDE_CALL: UnknownSource,
        "RTP from outside any call; unless one is just starting or ending, make the RFSS send from the address and port in its SDP, with no NAT between";
    BAD_RTP: Malformed,
        "RTP that is no ISSI packet; make the RFSS use the payload type of its SDP and full block headers";
    SKIPPED_BLOCK: Malformed,
        "a truncated or unknown block was skipped; if speech suffers, turn off the RFSS's own extensions on this link";
    ECHO: Echo, "the gateway's own RTP came back; remove the loop in the network";
    DUPLICATE: Duplicate, "RTP came twice or too late; check the network for doubling and jitter";
    WRONG_ROLE: NotServed,
        "the RFSS disagrees about who grants the floor; make `group_homes` and `unit_homes` match its configuration";
    TOO_MANY_SPURTS: Overload,
        "a talk spurt was denied because eight are open; check that the RFSS's end packets arrive";
    ENCRYPTED: Encrypted, "encrypted speech was dropped; set the radios to clear mode for this call";
    BACKLOG: Overload, "speech waited too long for the RFSS and was cut; check the RFSS's load and its link";
    FLOOR_REFUSED: Busy,
        "speech was dropped because the RFSS denied or ignored the request to talk; if nobody else talked, allow the talker's unit ID there";
    MUTED: Busy, "the RFSS muted the gateway's speech; if nobody else talked, check that it has a free channel";
    NO_REMOTE_PORT: Busy, "speech was dropped because the RFSS had no RTP port for it; give the RFSS more ports";
    NO_SPARE_PORT: Overload, "a unit-to-unit call has no RTP port of its own; widen `rtp_ports`";
    UNSERVED_CHANNEL: NotServed,
        "a call is for an address that this system does not serve; check `talkgroup_pool` and `unit_calls`";
    NOBODY_INVITED: NotServed,
        "speech reaches no RFSS; have one register for the group, or check that the home in `group_homes` or `unit_homes` is up";
    INVITE_UNANSWERED: NotServed, "an INVITE got no answer; check the RFSS's address in `rfss_peers`, and that the called radio is on";
    INVITE_REFUSED: NotServed,
        "the RFSS refused an INVITE; allow the group or the units there, or set `unit_calls = false` if it has no unit-to-unit calls";
}

/// A request that is answered with an error.
#[derive(Debug, Clone, Copy)]
pub(super) struct Refusal {
    pub status: u16,
    /// The text of the Warning, with the ISSI's own code where it has one.
    pub warning: &'static str,
    pub discard: Discard,
}

macro_rules! refusals {
    ($($name:ident: $status:literal, $warning:literal, $cause:ident, $text:literal;)*) => {$(
        pub(super) const $name: Refusal = Refusal {
            status: $status,
            warning: $warning,
            discard: Discard { cause: $cause, text: $text },
        };
    )*};
}

refusals! {
    UNKNOWN_RFSS: 403, "Unknown RFSS", UnknownSource,
        "SIP from an unknown RFSS; add the name in its Via, with its address, to `rfss_peers`";
    BAD_CONTACT: 400, "Malformed To or Contact", Malformed,
        "a REGISTER whose To or Contact cannot be read; check the names that the RFSS is configured with";
    UNKNOWN_GROUP: 404, "TIA-P25-ISSI-21:Unknown target group", NotServed,
        "a request for an unknown group; put it in `talkgroup_pool`, a [[trigger]] or a [[group]], and check `wacn` and `system`";
    WRONG_HOME: 404, "TIA-P25-ISSI-21:Unknown target group", NotServed,
        "the RFSS disagrees about the home of a group; make `group_homes` match its configuration";
    NOT_THE_HOME: 403, "TIA-P25-ISSI-1A:SG not authorized", NotServed,
        "a query for a group from an RFSS that is not its home; make `group_homes` match its configuration";
    NO_SUCH_CALL: 481, "No such call", NotServed,
        "a request in a call that has just ended; no action is needed";
    NO_MEDIA: 488, "No IMBE stream at an address of this RFSS", NotServed,
        "SDP with no IMBE stream at an address of the RFSS; add its speech address to `media` in `rfss_peers`";
    COLLIDING: 603, "TIA-P25-ISSI-28:Colliding Call", Duplicate,
        "an INVITE crossed the gateway's own, which has the higher priority; no action is needed";
    NO_UNIT_CALLS: 403, "TIA-P25-ISSI-1C:Requested procedure not supported", NotServed,
        "a unit-to-unit call was refused; remove `unit_calls = false` to carry it";
    UNKNOWN_UNIT: 404, "TIA-P25-ISSI-22:Unknown SU", NotServed,
        "a REGISTER for a unit that is not homed at the gateway; check `wacn`, `system` and `unit_homes`";
    PRESENCE_REQUIRED: 403, "TIA-P25-ISSI-1B:SU Presence Confirmation required", NotServed,
        "a unit is registered at another RFSS, and this one has not heard it; switch the radio off and on";
    UNKNOWN_CALLER: 404, "TIA-P25-ISSI-1E:Unknown Calling SU", NotServed,
        "a call from a unit of an unknown system; add an RFSS of that system to `rfss_peers`";
    UNKNOWN_CALLEE: 404, "TIA-P25-ISSI-1F:Unknown Called SU", NotServed,
        "a unit-to-unit call leads nowhere; put the caller in `radios`, and the called ID in a user's `radio_ids` or a trigger's `dial`";
    PROTECTED: 403, "TIA-P25-ISSI-2B:Protected audio call not granted", Encrypted,
        "an encrypted unit-to-unit call was refused; set the radio to clear mode";
    NO_RESOURCE: 606, "TIA-P25-ISSI-0A:No RTP Resource", Overload,
        "too many unit-to-unit calls at once; widen `rtp_ports`, or spread the RFSSs over several [[lmr]] tables";
}
