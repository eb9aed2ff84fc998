//! Every reason for which this adapter ignores something. Each has the text of its log line, and
//! what the operator can do about it.

use crate::{DropCause::*, common::notice::Reason};

const NOT_USRP: Reason = Reason::fault(
    "packet ignored: it is not USRP",
    "check that the sender speaks USRP, and is meant to use this port",
)
.counted_as(Malformed);
const BAD_PAYLOAD: Reason = Reason::fault(
    "packet ignored: it holds neither whole 16-bit samples nor DTMF keys",
    "have the sender use 8 kHz 16-bit PCM, and dial only 0-9, A-D, * and #",
)
.counted_as(Malformed);

/// Why `datagram` cannot be read.
pub(super) fn unreadable(datagram: &[u8]) -> &'static Reason {
    if datagram.starts_with(b"USRP") { &BAD_PAYLOAD } else { &NOT_USRP }
}

pub(super) const UNSUPPORTED: Reason = Reason::fault(
    "packet ignored: it is compressed audio, or of an unknown type",
    "have the sender use 8 kHz 16-bit PCM, not ADPCM or µ-law",
)
.counted_as(NotServed);
pub(super) const INFORMATION: Reason = Reason::ordinary(
    "packet ignored: it is a ping, a command or a talker's name",
    "none; the whole channel talks under its `mcptt_id`",
);
pub(super) const COPY: Reason = Reason::ordinary(
    "packet ignored: its sequence number has come before, or came too late",
    "if this is frequent, check the network, and that only one program sends to `listen`",
)
.counted_as(Duplicate);
pub(super) const ECHO: Reason = Reason::fault(
    "packet ignored: it is the gateway's own, coming back",
    "remove the loop between `remote` and `listen`",
)
.counted_as(Echo);
pub(super) const BUSY: Reason = Reason::ordinary(
    "not sent: another call has the channel",
    "if this is frequent, give the calls a channel each",
)
.counted_as(Busy);
pub(super) const BACKLOG: Reason = Reason::fault(
    "not sent: more than five seconds of speech are waiting",
    "look for a talker that sends faster than real time",
)
.counted_as(Overload);
