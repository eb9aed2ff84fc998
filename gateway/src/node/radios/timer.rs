//! The timers of the radio side. `Interworking::handle_timeout` runs them.

use iwf_speech::plan::{LmrId, RadioStream, ToneId};
use mcptt_core::LegId;

use super::{Subscriber, channel::Address, origination::Origin};

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Timer {
    /// The timers of the leg's floor participant, which repeats unanswered messages.
    Floor(LegId),
    /// Send an invited radio the next call alert, or give up after the last.
    Alert(LegId),
    /// The host has not answered an emergency upgrade in time.
    Upgrade(LegId),
    /// The floor has not been granted within `floor_wait`.
    FloorWait(RadioStream),
    /// See again whether speech that has the floor can be played.
    Playout(RadioStream),
    /// Offer held speech to a call again. Speech counts as held while this runs.
    Held(RadioStream),
    /// See whether a relay is to start playing.
    Relay(RadioStream),
    /// Start a tone, or end one that has played for too long.
    Tone(ToneId),
    /// Make the next attempt to reach someone.
    Emergency(Origin),
    /// Send the next call alert for an emergency alert, or give up after the last.
    CallAlert(Subscriber),
    /// Try a pending invitation again.
    PendingInvitation(LegId),
    /// The pause between two talkers on a channel is over.
    Handover(Address),
    /// Release the claim that kept a channel open after a relay or a tone.
    HangTime(Address),
    /// Give the standing groups their talkgroups back, and join chat groups.
    StandingGroups,
    /// The pause between attempts to join chat groups is over.
    ChatGroups,
    /// A repeat of this radio's alarm is from now on a new alarm.
    AlarmRepeats(Subscriber),
    /// No further DTMF key has come.
    Dtmf(LmrId),
    /// The adapter has had time to send the latest acknowledgement of an alarm. A draining node
    /// does not stop while this runs.
    Acknowledged,
}
