//! Finding the legs whose other end has gone.
//!
//! A party that crashes sends no BYE, and the session timer takes up to half an hour to notice. So
//! the node *checks* a dialog: it sends UPDATE or OPTIONS in it, and ends the leg on 481 or on
//! silence. There are three occasions:
//!
//! - One dialog is suspect, for example because a floor request on it got no answer.
//! - A party may have restarted, which loses all its dialogs. All of them are then checked.
//! - Periodically, a few of each party's dialogs are checked, those that have waited longest.

use std::{
    collections::{BTreeMap, BTreeSet, VecDeque},
    time::{Duration, Instant},
};

use iwf_common::Timers;
use mcptt_core::{LegId, flow::CallType, system::Party};

use super::{Context, Iwf1, leg::Phase};

/// How long a party may take to answer the check of a suspect dialog. Over UDP, the request has
/// been sent five times by then.
const SUSPECT_TIMEOUT: Duration = Duration::from_secs(8);
/// How long it may take to answer any other check. This is the timeout of every SIP transaction.
const ROUTINE_TIMEOUT: Duration = Duration::from_secs(32);
/// A host answers a floor request at once, so after this long it may not have the call.
const FLOOR_ANSWER_WAIT: Duration = Duration::from_millis(500);
/// How long the re-INVITE that announces an emergency may go unanswered before its leg is suspect.
const UPDATE_ANSWER_WAIT: Duration = Duration::from_secs(1);
/// How long a leg without an ACK is spared checks. A check could overtake our 200 and get 481.
/// After this time, the 200 has been sent four times.
const ACK_WAIT: Duration = Duration::from_secs(4);
/// The most dialogs of one party that are checked in one period.
const MAX_PERIODIC_CHECKS: usize = 8;
/// The least time between two checks of all a party's dialogs. Without it, each lost dialog that
/// such a check finds would start another.
const FULL_CHECK_PAUSE: Duration = Duration::from_secs(1);

#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord)]
enum Timer {
    /// The next periodic check of the party's dialogs.
    Periodic(Party),
    /// A check of all the party's dialogs that was put off for [`FULL_CHECK_PAUSE`].
    FullCheck(Party),
    /// A floor request should have been answered by now.
    Floor(LegId),
    /// The re-INVITE that announces an emergency should have been answered by now.
    Update(LegId),
    /// Our 200 should have had its ACK by now.
    Ack(LegId),
}

/// The answered dialogs of one party.
#[derive(Debug, Default)]
struct Dialogs {
    /// Ordered by when they were answered or last checked.
    legs: BTreeSet<(Instant, LegId)>,
    fully_checked_at: Option<Instant>,
}

impl Dialogs {
    /// The end of the pause after the last full check, if that pause is still running.
    fn pause_until(&self, now: Instant) -> Option<Instant> {
        self.fully_checked_at.map(|checked| checked + FULL_CHECK_PAUSE).filter(|&end| now < end)
    }
}

#[derive(Debug, Default)]
pub(super) struct Checks {
    dialogs: BTreeMap<Party, Dialogs>,
    timers: Timers<Timer>,
    /// The queue of [`Iwf1::poll_confirmed`].
    confirmed: VecDeque<LegId>,
    /// The queue of [`Iwf1::poll_emergency_shown`].
    shown: VecDeque<LegId>,
}

impl Checks {
    pub(super) fn poll_timeout(&self) -> Option<Instant> {
        self.timers.next_deadline()
    }

    /// A repeated request does not put off the check for the first.
    pub(super) fn note_floor_request(&mut self, now: Instant, leg: LegId) {
        self.timers.set_no_later_than(Timer::Floor(leg), now + FLOOR_ANSWER_WAIT);
    }

    pub(super) fn note_emergency_update(&mut self, now: Instant, leg: LegId) {
        self.timers.set_no_later_than(Timer::Update(leg), now + UPDATE_ANSWER_WAIT);
    }

    /// Any floor control message shows that the other party still has the leg.
    pub(super) fn note_floor_message(&mut self, leg: LegId) {
        self.timers.stop(&Timer::Floor(leg));
    }

    /// A leg has ended. `checked_at` is its place among the dialogs of `party`, if it was answered.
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
            self.timers.stop(&Timer::Periodic(party.clone()));
            self.timers.stop(&Timer::FullCheck(party.clone()));
        }
    }
}

impl Iwf1 {
    /// Checks a suspect leg. The leg ends if its party has lost it, and otherwise
    /// [`Self::poll_confirmed`] gives it. Returns false, and neither happens, if the leg is not
    /// established.
    pub(crate) fn check_leg(&mut self, now: Instant, leg: LegId) -> bool {
        self.check(now, leg, SUSPECT_TIMEOUT)
    }

    /// The next leg that a check has found alive.
    pub(crate) fn poll_confirmed(&mut self) -> Option<LegId> {
        self.checks.confirmed.pop_front()
    }

    pub(super) fn note_confirmed(&mut self, leg: LegId) {
        tracing::debug!(%leg, "the other party still has the dialog");
        // Nobody polls this queue in a client, so it needs a bound.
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
            !leg.details.towards_host && leg.details.signalled.call_type == CallType::Emergency
        });
        if is_emergency && self.checks.shown.len() < self.legs.len() {
            self.checks.shown.push_back(id);
        }
    }

    /// Puts a leg that has just been answered or checked last in line for its party's periodic
    /// checks.
    pub(super) fn queue_for_checks(&mut self, now: Instant, id: LegId) {
        let Some(leg) = self.legs.get_mut(&id) else { return };
        let dialogs = self.checks.dialogs.entry(leg.party.clone()).or_default();
        match leg.checked_at.replace(now) {
            Some(before) => _ = dialogs.legs.remove(&(before, id)),
            // This is our own 200, whose ACK is still to come.
            None if leg.phase == Phase::Answered => {
                self.checks.timers.set(Timer::Ack(id), now + ACK_WAIT)
            }
            None => {}
        }
        dialogs.legs.insert((now, id));
        let party = leg.party.clone();
        if let Some(interval) = self.check_interval(&party) {
            self.checks.timers.set_no_later_than(Timer::Periodic(party), now + interval);
        }
    }

    /// Checks every dialog of a party that may have gone or restarted. If that has just been done,
    /// it is done again after a pause.
    pub(super) fn check_party(&mut self, now: Instant, party: &Party) {
        let Some(dialogs) = self.checks.dialogs.get_mut(party) else { return };
        if let Some(later) = dialogs.pause_until(now) {
            return self.checks.timers.set(Timer::FullCheck(party.clone()), later);
        }
        tracing::debug!(?party, dialogs = dialogs.legs.len(), "checking all dialogs of a party");
        dialogs.fully_checked_at = Some(now);
        for (_, leg) in dialogs.legs.clone() {
            self.check(now, leg, SUSPECT_TIMEOUT);
        }
    }

    /// A leg of `party` has ended without a BYE, so its others may be lost too. `forgotten` says
    /// that the party answered 481.
    pub(super) fn handle_loss(&mut self, cx: &mut Context<'_>, party: &Party, forgotten: bool) {
        // This loss was most likely found by the full check that has just been made.
        if self.checks.dialogs.get(party).and_then(|it| it.pause_until(cx.now)).is_some() {
            return;
        }
        self.check_party(cx.now, party);
        // A peer that answers 481 is running but has restarted, so it must be told again what it
        // has forgotten.
        if let (Party::Peer(peer), true) = (party, forgotten) {
            cx.procedures.handle_peer_return(cx.now, peer);
        }
    }

    pub(super) fn run_checks(&mut self, now: Instant) {
        while let Some(timer) = self.checks.timers.pop_due(now) {
            match timer {
                Timer::Floor(leg) => _ = self.check(now, leg, SUSPECT_TIMEOUT),
                Timer::Update(leg) => {
                    if self.legs.get(&leg).is_some_and(|leg| !leg.sent_modifies.is_empty()) {
                        self.check(now, leg, SUSPECT_TIMEOUT);
                    }
                }
                Timer::Ack(leg) => {
                    if self.legs.get(&leg).is_some_and(|leg| leg.phase == Phase::Answered) {
                        self.check(now, leg, ROUTINE_TIMEOUT);
                    }
                }
                Timer::Periodic(party) => self.run_periodic_check(now, party),
                Timer::FullCheck(party) => self.check_party(now, &party),
            }
        }
    }

    /// Checks the dialog that has waited longest. If the party has restarted unnoticed, that dialog
    /// is lost for certain, so one request tests for a restart. Single dialogs get lost too, so
    /// those of a peer that have waited for three periods are checked as well. A client has so few
    /// dialogs that none of them waits.
    fn run_periodic_check(&mut self, now: Instant, party: Party) {
        let (Some(dialogs), Some(interval)) =
            (self.checks.dialogs.get(&party), self.check_interval(&party))
        else {
            return;
        };
        let mut waiting = dialogs.legs.iter();
        let oldest = waiting.next();
        let max_wait = if let Party::Peer(_) = party { 3 * interval } else { Duration::ZERO };
        let overdue = waiting.take_while(|(since, _)| now >= *since + max_wait);
        let due: Vec<_> =
            oldest.into_iter().chain(overdue).take(MAX_PERIODIC_CHECKS).copied().collect();
        self.checks.timers.set(Timer::Periodic(party), now + interval);
        for (_, leg) in due {
            self.check(now, leg, ROUTINE_TIMEOUT);
        }
    }

    /// Returns whether the check is under way.
    fn check(&mut self, now: Instant, id: LegId, timeout: Duration) -> bool {
        let Some(leg) = self.legs.get(&id) else { return false };
        let may_be_checked = match leg.phase {
            Phase::Established => true,
            Phase::Answered => leg.checked_at.is_some_and(|since| now >= since + ACK_WAIT),
            Phase::Ringing(_) | Phase::Calling | Phase::Closing(_) => false,
        };
        let is_sent = may_be_checked && self.endpoint.check_session(now, leg.session, timeout);
        if is_sent {
            tracing::debug!(call = %leg.call_name(), leg = %id, ?timeout, "checking the dialog");
            self.queue_for_checks(now, id);
        }
        is_sent
    }

    fn check_interval(&self, party: &Party) -> Option<Duration> {
        match party {
            Party::User(_) => self.settings.client_check_interval,
            Party::Peer(domain) => self.settings.peer(domain)?.check_interval,
        }
    }
}
