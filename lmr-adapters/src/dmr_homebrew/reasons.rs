//! Every reason for which this adapter refuses or ignores something. Each has the text of its log
//! line, and what the operator can do about it.

use crate::{DropCause::*, common::notice::Reason};

// Datagrams that are not of the protocol which the role speaks.

pub(super) const UNREADABLE: Reason = Reason::fault(
    "packet ignored: it is not Homebrew, or is cut short",
    "check that the sender speaks the MMDVM Homebrew protocol, and is meant to use this port",
)
.counted_as(Malformed);
const MMDVMHOST_ALONE: Reason = Reason::fault(
    "repeater refused: MMDVMHost announced itself with DMRC, and cannot log in",
    "run DMRGateway between MMDVMHost and this port",
)
.counted_as(Malformed);
const TRUNKING: Reason = Reason::fault(
    "repeater refused: it speaks the trunking protocol of DMRGateway",
    "set TrunkingEnabled=0 in DMRGateway",
)
.counted_as(Malformed);
const OPENBRIDGE_SENDER: Reason = Reason::fault(
    "packet ignored: it is OpenBridge",
    "give that server an [[lmr]] table of its own, with role = \"openbridge\"",
)
.counted_as(Malformed);
const USRP_SENDER: Reason = Reason::fault(
    "packet ignored: it is USRP",
    "give that channel an [[lmr]] table of its own, with kind = \"usrp\"",
)
.counted_as(Malformed);
pub(super) const WRONG_ROLE: Reason = Reason::fault(
    "packet ignored: the far end does not have the role that `role` expects",
    "make one end the master and the other a peer, or both OpenBridge",
)
.counted_as(Malformed);

/// Why a master or a peer cannot read `datagram`.
pub(super) fn unreadable(datagram: &[u8]) -> &'static Reason {
    match datagram {
        [b'D', b'M', b'R', b'C', ..] => &MMDVMHOST_ALONE,
        [b'D', b'T', b'C', ..] | [b'D', b'M', b'R', b'T', ..] => &TRUNKING,
        [b'U', b'S', b'R', b'P', ..] => &USRP_SENDER,
        _ if is_openbridge(datagram) || is_enhanced_openbridge(datagram) => &OPENBRIDGE_SENDER,
        _ => &UNREADABLE,
    }
}

/// Why a datagram from an OpenBridge server holds no burst.
pub(super) fn not_openbridge(datagram: &[u8]) -> &'static Reason {
    match datagram {
        [b'D', b'M', b'R', b'D', ..] => &WRONG_SIGNATURE,
        [b'R', b'P', b'T', ..] | [b'M', b'S', b'T', ..] => &WRONG_ROLE,
        _ if is_enhanced_openbridge(datagram) => &ENHANCED_OPENBRIDGE,
        _ => unreadable(datagram),
    }
}

fn is_openbridge(datagram: &[u8]) -> bool {
    datagram.starts_with(b"DMRD") && super::packet::SIGNED_LENS.contains(&datagram.len())
}

/// FreeDMR's later versions: speech, keep-alive, version, source quench and stun.
fn is_enhanced_openbridge(datagram: &[u8]) -> bool {
    let tags = [b"DMRE", b"DMRF", b"BCKA", b"BCVE", b"BCSQ", b"BCST"];
    tags.iter().any(|tag| datagram.starts_with(*tag))
}

// As master.

pub(super) const NOT_LISTED: Reason =
    Reason::fault("repeater refused: its ID is not listed", "add the ID to `repeaters`")
        .counted_as(UnknownSource);
pub(super) const WRONG_PASSWORD: Reason =
    Reason::fault("repeater refused: wrong password", "give it the text of `password`")
        .counted_as(Authentication);
pub(super) const NOT_LOGGED_IN: Reason = Reason::fault(
    "repeater refused: not logged in",
    "it should log in again by itself; if this recurs, raise `link_timeout`, or look for a NAT \
     that changes its port",
)
.counted_as(UnknownSource);
pub(super) const TOO_MANY_LOGINS: Reason = Reason::fault(
    "repeater refused: too many logins from its address",
    "correct the password there, or block the address",
)
.counted_as(Overload);
pub(super) const TOO_MANY_REPEATERS: Reason = Reason::fault(
    "repeater refused: too many repeaters",
    "spread them over several [[lmr]] tables",
)
.counted_as(Overload);

// As peer.

pub(super) const NOT_THE_MASTER: Reason = Reason::fault(
    "packet ignored: it is not from the master",
    "set `remote` to the address that the master sends from; for repeaters, use role = \"master\"",
)
.counted_as(UnknownSource);
pub(super) const EARLY_BURST: Reason = Reason::ordinary(
    "packet ignored: the master sent a burst before the login was complete",
    "none, unless the login fails",
);
pub(super) const ID_REFUSED: Reason = Reason::fault(
    "not logged in: the master refused `repeater_id`",
    "use an ID that the master admits, and that no other peer has",
)
.counted_as(Authentication);
pub(super) const PASSWORD_REFUSED: Reason =
    Reason::fault("not logged in: the master refused `password`", "use the master's password")
        .counted_as(Authentication);
pub(super) const CONFIG_REFUSED: Reason = Reason::fault(
    "not logged in: the master refused the configuration",
    "set `callsign`, `rx_frequency` and `tx_frequency` to values that it accepts",
)
.counted_as(Authentication);
pub(super) const OPTIONS_REFUSED: Reason =
    Reason::fault("not logged in: the master refused `options`", "correct or remove `options`")
        .counted_as(Authentication);
pub(super) const OPTIONS_IGNORED: Reason = Reason::fault(
    "the master does not acknowledge `options` (RPTO); going on without",
    "set the talkgroups at the master, and remove `options`",
);
pub(super) const MASTER_SILENT: Reason = Reason::fault(
    "not logged in: the master does not answer",
    "check `remote`, that the master runs, and any firewall between",
);
pub(super) const MASTER_UNRESOLVED: Reason =
    Reason::fault("not logged in: `remote` does not resolve", "check the name and the DNS");
pub(super) const MASTER_CLOSED: Reason =
    Reason::fault("not logged in: the master closed", "none, if it comes back");
pub(super) const LOGIN_FORGOTTEN: Reason = Reason::fault(
    "not logged in: the master has forgotten the login",
    "none, if it has restarted; otherwise see that no other peer uses `repeater_id`",
);

// On OpenBridge.

const WRONG_SIGNATURE: Reason = Reason::fault(
    "packet ignored: its signature is wrong",
    "give both servers the same `password`; in FreeDMR, also set PROTO_VER: 1",
)
.counted_as(Authentication);
const ENHANCED_OPENBRIDGE: Reason = Reason::fault(
    "packet ignored: it is of a later version of OpenBridge than 1",
    "in FreeDMR, set PROTO_VER: 1 and ENHANCED_OBP: False for this bridge",
)
.counted_as(Malformed);

// From radios.

pub(super) const DAMAGED: Reason = Reason::ordinary(
    "burst ignored: it has more bit errors than can be corrected",
    "if this is frequent, check the repeater's reception",
)
.counted_as(Malformed);
pub(super) const WRONG_SLOT: Reason = Reason::fault(
    "transmission ignored: its talkgroup belongs on the other timeslot",
    "program the radio for `slot`, or list the talkgroup in `other_slot_talkgroups`",
)
.counted_as(NotServed);
pub(super) const ENCRYPTED: Reason = Reason::fault(
    "transmission ignored: it is encrypted",
    "turn privacy off on this channel of the radio",
)
.counted_as(Encrypted);
pub(super) const COPY: Reason = Reason::ordinary(
    "copy ignored: the same packet or transmission has come before",
    "none, if two repeaters hear the radio; otherwise look for a loop between servers",
)
.counted_as(Duplicate);
pub(super) const ECHO: Reason = Reason::ordinary(
    "transmission ignored: it is the gateway's own, coming back",
    "remove the bridge or parrot that returns it, and give no radio an ID that the gateway uses",
)
.counted_as(Echo);
pub(super) const DATA: Reason = Reason::ordinary(
    "data ignored: it is neither speech nor a signal that the gateway carries",
    "none; it still shows where the radio is",
)
.counted_as(Data);
pub(super) const UNASKED_ANSWER: Reason = Reason::ordinary(
    "signal ignored: it answers nothing that the gateway has sent lately",
    "none, if it is between two radios that hear each other",
)
.counted_as(NotServed);
pub(super) const TOO_MANY_STREAMS: Reason = Reason::fault(
    "transmission ignored: its sender has too many at once, or sends faster than real time",
    "look for a loop or a fault at that repeater or server",
)
.counted_as(Overload);

// Towards radios.

pub(super) const SLOT_BUSY: Reason = Reason::ordinary(
    "not sent to a repeater in time: its timeslot is in use",
    "if this is frequent, move some talkgroups to `other_slot_talkgroups`",
)
.counted_as(Busy);
pub(super) const SLOT_MISSING: Reason = Reason::fault(
    "not sent to a repeater: it has logged in without the timeslot of the talkgroup",
    "enable that slot at the repeater, or change `slot` or `other_slot_talkgroups`",
);
pub(super) const BACKLOG: Reason = Reason::fault(
    "not sent: too much is waiting for a timeslot",
    "spread calls over both slots with `other_slot_talkgroups`, or lower `alert_preambles`",
)
.counted_as(Overload);
pub(super) const ADDRESS_TOO_LONG: Reason =
    Reason::fault("not sent: an address has more than 24 bits", "use IDs up to 16777215")
        .counted_as(NotServed);
pub(super) const ORIGIN_FORGOTTEN: Reason = Reason::ordinary(
    "not relayed: the repeater that it came from is no longer known",
    "none; it could have returned to the talker",
)
.counted_as(NotServed);
