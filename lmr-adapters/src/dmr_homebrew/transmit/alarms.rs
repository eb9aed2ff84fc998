//! Acknowledgements of emergency alarms. A radio that gets none tells its user that nobody has
//! heard, so they do not queue behind speech as other signals do.

use std::{
    collections::{BTreeMap, BTreeSet},
    time::Instant,
};

use super::{
    fits,
    timeslots::{Air, Lane},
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

#[derive(Default)]
pub(super) struct Acknowledgements {
    pending: BTreeMap<(RadioId, Talkgroup), Pending>,
    next_beat: Option<Instant>,
}

struct Pending {
    expires: Instant,
    /// The lanes on which it has been sent, and whether that was while nobody talked there.
    sent: BTreeMap<Lane, bool>,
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
        if !fits(alarm) {
            return network.out.notice(&reasons::ADDRESS_TOO_LONG, alarm);
        }
        if self.pending.len() >= MAX_PENDING {
            return network.out.notice(&reasons::BACKLOG, alarm);
        }
        // It outlasts any transmission that may be in its way.
        let expires = now + network.settings.max_transmission + network.settings.stream_timeout;
        self.pending.insert((radio, talkgroup), Pending { expires, sent: BTreeMap::new() });
        self.next_beat.get_or_insert(now);
    }

    pub(super) fn handle_timeout(&mut self, air: &mut Air<'_>) {
        if self.next_beat.take_if(|due| *due <= air.now).is_none() {
            return;
        }
        let mut used = BTreeSet::new();
        self.pending.retain(|&(radio, talkgroup), pending| {
            if air.now >= pending.expires {
                air.network
                    .out
                    .notice(&reasons::SLOT_BUSY, (radio, Destination::Talkgroup(talkgroup)));
                return false;
            }
            !pending.send(radio, talkgroup, &mut used, air)
        });
        if !self.pending.is_empty() || !used.is_empty() {
            self.next_beat = Some(air.now + BURST_INTERVAL);
        }
    }

    pub(super) fn poll_timeout(&self) -> Option<Instant> {
        self.next_beat
    }
}

impl Pending {
    /// Sends it wherever the radio may be, but not on lanes that are `used` in this beat. Returns
    /// whether it is done.
    ///
    /// A site may discard it on a busy slot, so there it is sent again when the slot is free. While
    /// no site is up, it waits for one.
    fn send(
        &mut self,
        radio: RadioId,
        talkgroup: Talkgroup,
        used: &mut BTreeSet<Lane>,
        air: &mut Air<'_>,
    ) -> bool {
        let from = RadioId(talkgroup.0);
        let sites = air.network.sites_of(air.now, &[radio]);
        let mut done = !sites.is_empty();
        for site in sites {
            let Some(lane) = Lane::to_radio(air.now, air.network, site, radio) else { continue };
            // It goes between two superframes of our own speech. Ending that speech for it would
            // not do: an MMDVM repeater empties its queue at the header that resumes it.
            let speech = air.timeslots.writer(lane);
            let has_gap = speech.is_none_or(|writer| writer.is_between_superframes());
            let free = speech.is_none() && air.obstacle(lane, Priority::Normal).is_none();
            let due = self.sent.get(&lane).is_none_or(|was_free| free && !was_free);
            if due && has_gap && used.insert(lane) {
                let call = Call::new(from, Destination::Radio(radio));
                let mut writer = air.network.new_stream(call, lane.slot);
                let block = writer.csbk(&Csbk::Acknowledgement { from, to: radio });
                air.network.send(air.now, site, block);
                self.sent.insert(lane, free);
            }
            done &= self.sent.get(&lane) == Some(&true);
        }
        done
    }
}
