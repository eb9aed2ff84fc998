//! Acknowledgements of emergency alarms. A radio that gets none tells its user that nobody has
//! heard, so they do not queue behind speech as other signals do.

use std::{
    collections::{BTreeMap, BTreeSet},
    time::Instant,
};

use tracing::debug;

use super::{
    fits_24_bits,
    timeslots::{SendContext, Timeslot},
};
use crate::{
    Destination, Priority, RadioId, Talkgroup,
    dmr_homebrew::{
        BURST_INTERVAL,
        air::{Call, Csbk},
        network::Network,
        reasons,
    },
};

const MAX_PENDING: usize = 1024;

/// The acknowledgements that still have to be sent somewhere. They are tried every 60 ms.
#[derive(Default)]
pub(super) struct Acknowledgements {
    pending: BTreeMap<(RadioId, Talkgroup), Pending>,
    next_burst_at: Option<Instant>,
}

struct Pending {
    expires: Instant,
    /// The timeslots on which it has been sent, each with whether the timeslot was free then.
    sent: BTreeMap<Timeslot, bool>,
}

impl Acknowledgements {
    pub(super) fn push(
        &mut self,
        now: Instant,
        radio: RadioId,
        talkgroup: Talkgroup,
        network: &mut Network,
    ) {
        let alarm = (radio, Destination::Talkgroup(talkgroup));
        if !fits_24_bits(alarm) {
            return network.out.notice(&reasons::ADDRESS_TOO_LONG, alarm);
        }
        if self.pending.len() >= MAX_PENDING {
            return network.out.notice(&reasons::BACKLOG, alarm);
        }
        // It outlasts any transmission that may be in its way.
        let expires = now + network.settings.max_transmission + network.settings.stream_timeout;
        self.pending.insert((radio, talkgroup), Pending { expires, sent: BTreeMap::new() });
        self.next_burst_at.get_or_insert(now);
    }

    pub(super) fn handle_timeout(&mut self, cx: &mut SendContext<'_>) {
        if self.next_burst_at.take_if(|due| *due <= cx.now).is_none() {
            return;
        }
        let mut used = BTreeSet::new();
        self.pending.retain(|&(radio, talkgroup), pending| {
            if cx.now >= pending.expires {
                cx.network
                    .out
                    .notice(&reasons::SLOT_BUSY, (radio, Destination::Talkgroup(talkgroup)));
                return false;
            }
            !pending.send(radio, talkgroup, &mut used, cx)
        });
        // After the last burst the timer runs once more, so that a new acknowledgement does not
        // follow it in less than 60 ms.
        if !self.pending.is_empty() || !used.is_empty() {
            self.next_burst_at = Some(cx.now + BURST_INTERVAL);
        }
    }

    pub(super) fn poll_timeout(&self) -> Option<Instant> {
        self.next_burst_at
    }
}

impl Pending {
    /// Sends it wherever the radio may be, except on the timeslots in `used`, which have had an
    /// acknowledgement in this burst period. Returns whether it is done.
    ///
    /// A site may discard it on a busy timeslot, so there it is sent again when the timeslot is
    /// free. While no site is up, it waits for one.
    fn send(
        &mut self,
        radio: RadioId,
        talkgroup: Talkgroup,
        used: &mut BTreeSet<Timeslot>,
        cx: &mut SendContext<'_>,
    ) -> bool {
        let from = RadioId(talkgroup.0);
        let sites = cx.network.sites_of(cx.now, &[radio]);
        let mut done = !sites.is_empty();
        for site in sites {
            let Some(timeslot) = Timeslot::to_radio(cx.now, cx.network, site, radio) else {
                continue;
            };
            // It goes between two superframes of our own speech. Ending that speech for it would
            // not do: an MMDVM repeater empties its queue at the header that resumes it.
            let speech = cx.timeslots.writer(timeslot);
            let has_gap = speech.is_none_or(|writer| writer.is_between_superframes());
            let free = speech.is_none() && cx.obstacle(timeslot, Priority::Normal).is_none();
            let due = self.sent.get(&timeslot).is_none_or(|was_free| free && !was_free);
            if due && has_gap && used.insert(timeslot) {
                let call = Call::new(from, Destination::Radio(radio));
                let mut writer = cx.network.new_stream(call, timeslot.slot);
                let block = writer.csbk(&Csbk::Acknowledgement { from, to: radio });
                cx.network.send(cx.now, site, block);
                debug!(
                    %radio,
                    %talkgroup,
                    repeater = site.0,
                    slot_free = free,
                    "emergency alarm acknowledged"
                );
                self.sent.insert(timeslot, free);
            }
            done &= self.sent.get(&timeslot) == Some(&true);
        }
        done
    }
}
