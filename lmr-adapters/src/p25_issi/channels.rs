//! The gateway's commands: the channels that it opens, and its speech on them.
//!
//! A channel is the gateway's path to a group or a radio. It is carried by one leg for each
//! RFSS that has members. Legs come and go while a channel is open, and a new one joins the
//! transmission that is running.

use std::{collections::HashMap, time::Instant};

use tracing::debug;

use super::{
    call::{LegId, Party},
    leg::{Leg, Release},
    payload::PttWord,
    reasons,
    rfss::Rfss,
    settings::PeerId,
    transmit::Talk,
};
use crate::{
    Channel, ChannelId, Command, Destination, Event, Priority, Talker, common::notice::Subject,
};

#[derive(Debug, Clone, Copy)]
struct OpenChannel {
    id: ChannelId,
    priority: Priority,
    /// It has named who calls the radio, so the radio has been called without waiting for speech.
    has_caller: bool,
    /// It names members or a caller, as the channel of a call between two radios does not.
    carries_call: bool,
    /// The running transmission, and the RFSS that it came from, which must not get it back.
    talk: Option<(Talk, Option<PeerId>)>,
}

/// The open channels. There is at most one for each group and each radio.
#[derive(Debug, Default)]
pub(super) struct Channels {
    open: HashMap<Party, OpenChannel>,
    parties: HashMap<ChannelId, Party>,
}

impl Channels {
    pub(super) fn is_open(&self, party: Party) -> bool {
        self.open.contains_key(&party)
    }

    pub(super) fn id_of(&self, party: Party) -> Option<ChannelId> {
        self.open.get(&party).map(|channel| channel.id)
    }

    pub(super) fn carries_call(&self, party: Party) -> bool {
        self.open.get(&party).is_some_and(|channel| channel.carries_call)
    }

    pub(super) fn is_emergency(&self, party: Party) -> bool {
        self.open.get(&party).is_some_and(|channel| channel.priority == Priority::Emergency)
    }

    fn set_talk(&mut self, party: Party, talk: Option<(Talk, Option<PeerId>)>) {
        self.open.entry(party).and_modify(|channel| channel.talk = talk);
    }
}

impl Rfss {
    /// Takes a command from the gateway.
    pub fn handle_command(&mut self, now: Instant, command: Command) {
        match command {
            Command::Open(id, channel) => self.open(now, id, &channel),
            Command::Close(id) => self.close(now, id),
            Command::Start(id, talker) => self.start(now, id, &talker),
            Command::Frame(id, frame) => {
                if let Some(&party) = self.channels.parties.get(&id) {
                    self.each_leg(now, party, |leg, shared| {
                        leg.transmitter.push(now, frame.clone(), &leg.rtp, shared)
                    });
                }
            }
            Command::End(id) => {
                if let Some(&party) = self.channels.parties.get(&id) {
                    self.end_talk(now, party);
                }
            }
            Command::Floor(stream, verdict) => {
                if let Some(origin) = self.shared.origins.get(now, &stream).copied() {
                    self.with_leg(now, origin.leg, |leg, shared| {
                        leg.handle_verdict(now, stream, verdict, shared)
                    });
                }
            }
            Command::Acknowledge { radio, dialled } => self.handle_acknowledge(now, radio, dialled),
            Command::Forward { to, from } => self.connect_radios(now, from, to),
            // Call alerts and alarms are supplementary data, which this adapter does not carry.
            Command::Alert { .. } | Command::AcknowledgeAlarm { .. } => {}
        }
    }

    /// Opens a channel, or applies a change to one that is open.
    fn open(&mut self, now: Instant, id: ChannelId, channel: &Channel) {
        let party = match channel.destination {
            Destination::Talkgroup(group) if self.groups.contains_key(&group) => {
                Party::Group(group)
            }
            Destination::Radio(radio) if self.shared.settings.unit_calls => Party::Unit(radio),
            other => {
                let subject = Subject { destination: Some(other), ..Subject::default() };
                return self.shared.notice(now, subject, &reasons::UNSERVED_CHANNEL);
            }
        };
        debug!(%party, channel = id.0, priority = ?channel.priority, "channel opened or changed");
        let emergency = channel.priority == Priority::Emergency;
        let changed = emergency != self.channels.is_emergency(party);
        let earlier = self.channels.open.get(&party).map(|earlier| earlier.id);
        if let Some(displaced) = earlier.filter(|earlier| *earlier != id) {
            self.channels.parties.remove(&displaced);
            self.shared.event(Event::Displaced(displaced));
            self.end_talk(now, party);
        }
        let talk = self.channels.open.get(&party).and_then(|earlier| earlier.talk);
        let open = OpenChannel {
            id,
            priority: channel.priority,
            has_caller: channel.caller.is_some(),
            carries_call: channel.caller.is_some() || !channel.members.is_empty(),
            talk,
        };
        let had_caller = self.channels.open.insert(party, open).is_some_and(|it| it.has_caller);
        self.channels.parties.insert(id, party);
        // This comes before the channel's priority is applied to a leg that is not the channel's.
        if let (Party::Unit(radio), Some(caller), false) = (party, channel.caller, had_caller)
            && !self.claim_for_call(now, radio, caller)
        {
            return;
        }
        self.each_leg(now, party, |leg, shared| {
            leg.hold();
            leg.transmitter.set_priority(channel.priority);
            // The call's priority is renegotiated only when the channel's changes. So a normal
            // channel that opens on an RFSS's emergency call does not cancel that.
            if !changed {
                return;
            }
            leg.negotiation.change(emergency);
            if !emergency {
                leg.receiver.cancel_emergency();
            } else if let Some((talk, source)) = talk
                && source != Some(leg.rtp.call.peer)
                && !leg.rtp.is_master()
                && !leg.transmitter.is_running()
            {
                // The master has refused this talker as normal speech, and may grant an emergency.
                leg.transmitter.start(now, talk, &leg.rtp, shared);
            }
        });
        // A new channel invites whoever is missing from its call, and so does a new emergency.
        let is_due = earlier != Some(id) || (changed && emergency);
        match (party, channel.caller) {
            (Party::Group(group), _) if is_due => self.invite_all(now, group),
            (Party::Unit(radio), Some(caller)) if is_due || !had_caller => {
                self.call_unit(now, radio, caller)
            }
            // Nothing is new, or the radio is called when the first talker gives it a caller.
            (Party::Group(_) | Party::Unit(_), _) => {}
        }
    }

    /// Closes a channel, and decides for each of its legs when that is to end.
    fn close(&mut self, now: Instant, id: ChannelId) {
        let Some(party) = self.channels.parties.remove(&id) else { return };
        debug!(%party, channel = id.0, "channel closed");
        self.channels.open.remove(&party);
        // A leg ends only once it is idle, so a radio that is talking is not cut off.
        self.each_leg(now, party, |leg, _| {
            leg.transmitter.close();
            leg.release = match (party, leg.release) {
                // The radio has placed a new call, and this channel belonged to its previous one.
                (Party::Unit(_), Release::AfterHangTime) => Release::AfterHangTime,
                (Party::Unit(_), _) if leg.has_lost_partner() => Release::WhenIdle,
                // A call between two radios has a channel only while one of them talks.
                (Party::Unit(_), _) if leg.setup.partner.is_some() => Release::AfterHangTime,
                (Party::Unit(_), _) => Release::WhenIdle,
                // A group call is ended by its home, or after the hang time by whoever set it up.
                // The RFSS can cancel its emergency only while it has the call.
                _ if leg.rtp.is_master() && leg.negotiation.is_raised_by_rfss() => {
                    Release::AfterHangTime
                }
                _ if leg.rtp.is_master() => Release::WhenIdle,
                _ if leg.ours => Release::AfterHangTime,
                (_, release) => release,
            };
            // A call that goes on for a while must not stay an emergency on our account.
            if leg.release != Release::WhenIdle || leg.receiver.is_busy() {
                leg.negotiation.withdraw();
            }
        });
    }

    /// Starts a transmission on every leg of a channel, except towards the RFSS that it came from.
    fn start(&mut self, now: Instant, channel: ChannelId, talker: &Talker) {
        let Some(&party) = self.channels.parties.get(&channel) else { return };
        self.end_talk(now, party);
        let origin =
            talker.relay_of.and_then(|stream| self.shared.origins.get(now, &stream)).copied();
        // Whether this is one radio's speech to another, and no part of an MCPTT call.
        let mut is_between_radios = false;
        // An RFSS may have left during a pause, and a radio may be in no call yet.
        match party {
            Party::Group(group) => self.invite_all(now, group),
            Party::Unit(radio) => {
                is_between_radios = origin.is_some_and(|it| matches!(it.leg.party, Party::Unit(_)))
                    && (self.is_connected_to(talker.radio, radio)
                        || !self.channels.carries_call(party));
                let may_play = match is_between_radios {
                    true => self.admits_radio(now, radio, talker.radio),
                    false => self.claim_for_call(now, radio, talker.radio),
                };
                if !may_play {
                    return debug!(%party, talker = %talker.radio, "speech is not for the radio's present call");
                }
                self.call_unit(now, radio, talker.radio)
            }
        }
        // A relayed radio keeps its own system's ID in the PTT word.
        let system =
            origin.and_then(|origin| origin.system).unwrap_or(self.shared.settings.name.system);
        let source =
            origin.filter(|origin| origin.leg.party == party).map(|origin| origin.leg.peer);
        let talk = Talk { channel, ptt: PttWord::new(system, talker.radio.0) };
        debug!(%party, talker = %talker.radio, "transmission started");
        self.channels.set_talk(party, Some((talk, source)));
        if source.is_none() && self.legs_of(party).next().is_none() {
            self.shared.notice(now, party, &reasons::NOBODY_INVITED);
        }
        self.each_leg(now, party, |leg, shared| {
            if source != Some(leg.rtp.call.peer) {
                leg.hold();
                // A radio answers whoever it has heard last. But another radio's emergency does not
                // take its answers away from its own call, and in an emergency of its own it goes
                // on talking to the radio that it has called.
                let is_partner = leg.setup.partner == Some(talker.radio);
                let keeps_partner =
                    leg.setup.partner.is_some() && leg.negotiation.is_raised_by_rfss();
                if is_partner || !(is_between_radios || keeps_partner) {
                    leg.rtp.call.last_talker = Some(talker.radio);
                }
                leg.transmitter.start(now, talk, &leg.rtp, shared);
            }
        });
    }

    fn end_talk(&mut self, now: Instant, party: Party) {
        self.channels.set_talk(party, None);
        self.each_leg(now, party, |leg, _| leg.transmitter.end());
    }

    /// Adds a leg. It joins the open channel, if there is one, and whatever is being said on it.
    pub(super) fn add_leg(&mut self, now: Instant, mut leg: Leg) {
        let id @ LegId { party, peer } = leg.rtp.id();
        if let Some(channel) = self.channels.open.get(&party) {
            leg.release = Release::Never;
            leg.transmitter.set_priority(channel.priority);
            if let Some((talk, _)) = channel.talk.filter(|(_, source)| *source != Some(peer)) {
                leg.transmitter.start(now, talk, &leg.rtp, &mut self.shared);
            }
        }
        self.legs.insert(id, leg);
    }
}
