//! Finding the legs whose other end has gone.
//!
//! A party that crashes sends no BYE, and the session timer takes up to half an hour to notice. So
//! a dialog is checked as soon as anything casts doubt on it, and otherwise in turn with the other
//! dialogs of its party. A restart loses them all, so one that has gone has the rest checked.

use std::{
    collections::{BTreeMap, BTreeSet, VecDeque},
    time::{Duration, Instant},
};

use iwf_common::Timers;
use mcptt_core::{LegId, flow::CallType, system::Party};

use super::{Context, Iwf1, leg::Phase};

/// How long a party may take to answer for a dialog that is in doubt. It is sent five times by then.
const IN_DOUBT: Duration = Duration::from_secs(8);
/// How long it may take when nothing is known against it, which is as long as for any request.
const ROUTINE: Duration = Duration::from_secs(32);
/// A host answers a floor request at once, so after this long it may not have the call.
const FLOOR_ANSWER: Duration = Duration::from_millis(500);
const UPDATE_ANSWER: Duration = Duration::from_secs(1);
/// A request could overtake our 200, and draw a 481. That has been sent four times by then.
const UNACKNOWLEDGED: Duration = Duration::from_secs(4);
/// The most dialogs of one party that one turn checks.
const MOST_IN_A_TURN: usize = 8;
/// The losses that a check of all dialogs finds within this long do not start another.
const SWEEP_PAUSE: Duration = Duration::from_secs(1);

#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord)]
enum Timer {
    Turn(Party),
    /// A check of all the party's dialogs that had to wait for the pause after the last.
    Sweep(Party),
    Floor(LegId),
    /// The party should have answered the news of an emergency by now.
    Update(LegId),
    /// Our 200 should have had its ACK by now.
    Ack(LegId),
}

#[derive(Debug, Default)]
struct Dialogs {
    /// By when they were answered or last checked.
    legs: BTreeSet<(Instant, LegId)>,
    swept_at: Option<Instant>,
}

impl Dialogs {
    /// When the pause after the last check of them all ends, unless it has.
    fn pause_after_sweep(&self, now: Instant) -> Option<Instant> {
        self.swept_at.map(|swept| swept + SWEEP_PAUSE).filter(|&end| now < end)
    }
}

#[derive(Debug, Default)]
pub(super) struct Checks {
    dialogs: BTreeMap<Party, Dialogs>,
    timers: Timers<Timer>,
    /// Legs that their party has confirmed, until the node has been told.
    confirmed: VecDeque<LegId>,
    /// Legs whose user has been shown an emergency, until the node has been told.
    shown: VecDeque<LegId>,
}

impl Checks {
    pub(super) fn poll_timeout(&self) -> Option<Instant> {
        self.timers.next_deadline()
    }

    pub(super) fn note_floor_request(&mut self, now: Instant, leg: LegId) {
        self.timers.set_no_later_than(Timer::Floor(leg), now + FLOOR_ANSWER);
    }

    pub(super) fn note_emergency_update(&mut self, now: Instant, leg: LegId) {
        self.timers.set_no_later_than(Timer::Update(leg), now + UPDATE_ANSWER);
    }

    pub(super) fn note_floor_message(&mut self, leg: LegId) {
        self.timers.stop(&Timer::Floor(leg));
    }

    pub(super) fn forget(&mut self, party: &Party, leg: LegId, checked_at: Option<Instant>) {
        self.timers.stop(&Timer::Ack(leg));
        self.timers.stop(&Timer::Update(leg));
        self.timers.stop(&Timer::Floor(leg));
        let (Some(dialogs), Some(checked_at)) = (self.dialogs.get_mut(party), checked_at) else {
            return;
        };
        dialogs.legs.remove(&(checked_at, leg));
        if dialogs.legs.is_empty() {
            self.dialogs.remove(party);
            self.timers.stop(&Timer::Turn(party.clone()));
            self.timers.stop(&Timer::Sweep(party.clone()));
        }
    }
}

impl Iwf1 {
    /// Checks a leg that is in doubt. It ends if its party has lost it, and otherwise
    /// [`Self::poll_confirmed`] gives it. Returns false if it is too young to be checked.
    pub(crate) fn check_leg(&mut self, now: Instant, leg: LegId) -> bool {
        self.check(now, leg, IN_DOUBT)
    }

    /// The next leg that a check has found alive.
    pub(crate) fn poll_confirmed(&mut self) -> Option<LegId> {
        self.checks.confirmed.pop_front()
    }

    pub(super) fn note_confirmed(&mut self, leg: LegId) {
        // A client has no node to take them.
        if self.checks.confirmed.len() < self.legs.len() {
            self.checks.confirmed.push_back(leg);
        }
    }

    /// The next leg that has answered 200 to a host's invitation or update for an emergency.
    pub(crate) fn poll_emergency_shown(&mut self) -> Option<LegId> {
        self.checks.shown.pop_front()
    }

    /// The other party has accepted the call type that the leg has now.
    pub(super) fn note_call_type_shown(&mut self, id: LegId) {
        let is_emergency = self.legs.get(&id).is_some_and(|leg| {
            !leg.subject.towards_host && leg.subject.known.call_type == CallType::Emergency
        });
        if is_emergency && self.checks.shown.len() < self.legs.len() {
            self.checks.shown.push_back(id);
        }
    }

    /// Puts a leg that has been answered or checked at the end of its party's turns.
    pub(super) fn queue_for_checks(&mut self, now: Instant, id: LegId) {
        let Some(leg) = self.legs.get_mut(&id) else { return };
        let dialogs = self.checks.dialogs.entry(leg.party.clone()).or_default();
        match leg.checked_at.replace(now) {
            Some(before) => _ = dialogs.legs.remove(&(before, id)),
            None if leg.phase == Phase::Answered => {
                self.checks.timers.set(Timer::Ack(id), now + UNACKNOWLEDGED)
            }
            None => {}
        }
        dialogs.legs.insert((now, id));
        let party = leg.party.clone();
        if let Some(interval) = self.check_interval(&party) {
            self.checks.timers.set_no_later_than(Timer::Turn(party), now + interval);
        }
    }

    /// Checks every dialog of a party that may have gone or restarted. If that has just been done,
    /// it is done again after a pause.
    pub(super) fn check_party(&mut self, now: Instant, party: &Party) {
        let Some(dialogs) = self.checks.dialogs.get_mut(party) else { return };
        if let Some(later) = dialogs.pause_after_sweep(now) {
            return self.checks.timers.set(Timer::Sweep(party.clone()), later);
        }
        dialogs.swept_at = Some(now);
        for (_, leg) in dialogs.legs.clone() {
            self.check(now, leg, IN_DOUBT);
        }
    }

    /// A leg of `party` has ended without a BYE. `forgotten` says that the party answered 481.
    pub(super) fn handle_loss(&mut self, cx: &mut Context<'_>, party: &Party, forgotten: bool) {
        if self.checks.dialogs.get(party).and_then(|it| it.pause_after_sweep(cx.now)).is_some() {
            return;
        }
        self.check_party(cx.now, party);
        if let (Party::Peer(peer), true) = (party, forgotten) {
            cx.procedures.handle_peer_return(cx.now, peer);
        }
    }

    pub(super) fn run_checks(&mut self, now: Instant) {
        while let Some(timer) = self.checks.timers.pop_due(now) {
            match timer {
                Timer::Floor(leg) => _ = self.check(now, leg, IN_DOUBT),
                Timer::Update(leg) => {
                    if self.legs.get(&leg).is_some_and(|leg| !leg.our_modifies.is_empty()) {
                        self.check(now, leg, IN_DOUBT);
                    }
                }
                Timer::Ack(leg) => {
                    if self.legs.get(&leg).is_some_and(|leg| leg.phase == Phase::Answered) {
                        self.check(now, leg, ROUTINE);
                    }
                }
                Timer::Turn(party) => self.take_turn(now, party),
                Timer::Sweep(party) => self.check_party(now, &party),
            }
        }
    }

    /// The dialog that has waited longest is older than any restart that has not been noticed, so
    /// it stands for all. Others are checked too if they have waited for three turns. A client
    /// has so few that each is checked at every turn.
    fn take_turn(&mut self, now: Instant, party: Party) {
        let (Some(dialogs), Some(interval)) =
            (self.checks.dialogs.get(&party), self.check_interval(&party))
        else {
            return;
        };
        let mut waiting = dialogs.legs.iter();
        let oldest = waiting.next();
        let patience = if let Party::Peer(_) = party { 3 * interval } else { Duration::ZERO };
        let overdue = waiting.take_while(|(since, _)| now >= *since + patience);
        let due: Vec<_> = oldest.into_iter().chain(overdue).take(MOST_IN_A_TURN).copied().collect();
        self.checks.timers.set(Timer::Turn(party), now + interval);
        for (_, leg) in due {
            self.check(now, leg, ROUTINE);
        }
    }

    fn check(&mut self, now: Instant, id: LegId, timeout: Duration) -> bool {
        let Some(leg) = self.legs.get(&id) else { return false };
        let may_be_asked = match leg.phase {
            Phase::Established => true,
            Phase::Answered => leg.checked_at.is_some_and(|since| now >= since + UNACKNOWLEDGED),
            Phase::Ringing(_) | Phase::Calling | Phase::Closing(_) => false,
        };
        let is_asked = may_be_asked && self.endpoint.check_session(now, leg.session, timeout);
        if is_asked {
            self.queue_for_checks(now, id);
        }
        is_asked
    }

    fn check_interval(&self, party: &Party) -> Option<Duration> {
        match party {
            Party::User(_) => self.settings.client_check_interval,
            Party::Peer(domain) => self.settings.peer(domain)?.check_interval,
        }
    }
}
