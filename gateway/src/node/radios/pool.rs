//! The talkgroups that an LMR system lends to ad hoc calls.

use std::collections::{BTreeMap, VecDeque};

use lmr_adapters::Talkgroup;
use mcptt_core::CallId;

/// Lends the talkgroup that has been free longest, so that a radio which is still answering one
/// call is unlikely to land in the next.
#[derive(Debug, Default)]
pub(super) struct Pool {
    free: VecDeque<Talkgroup>,
    leased: BTreeMap<CallId, Talkgroup>,
}

impl Pool {
    /// The call's talkgroup: the one it has, or else a free one.
    pub(super) fn lease(&mut self, call: CallId) -> Option<Talkgroup> {
        if let Some(&talkgroup) = self.leased.get(&call) {
            return Some(talkgroup);
        }
        let talkgroup = self.free.pop_front()?;
        self.leased.insert(call, talkgroup);
        Some(talkgroup)
    }

    /// Gives `talkgroup` to a new call, if it is a free one of this pool.
    pub(super) fn reserve(&mut self, call: CallId, talkgroup: Talkgroup) {
        if let Some(index) = self.free.iter().position(|free| *free == talkgroup) {
            self.free.remove(index);
            self.leased.insert(call, talkgroup);
        }
    }

    /// Ends the call's lease. Its talkgroup is the last to be lent again.
    pub(super) fn give_back(&mut self, call: CallId) {
        self.free.extend(self.leased.remove(&call));
    }

    /// Takes a new set of talkgroups. Those that are leased must all be in it.
    pub(super) fn resize(&mut self, talkgroups: &[Talkgroup]) {
        self.free.retain(|free| talkgroups.contains(free));
        for talkgroup in talkgroups {
            if !self.free.contains(talkgroup) && self.holder_of(*talkgroup).is_none() {
                self.free.push_back(*talkgroup);
            }
        }
    }

    pub(super) fn holder_of(&self, talkgroup: Talkgroup) -> Option<CallId> {
        self.leased.iter().find(|(_, leased)| **leased == talkgroup).map(|(&call, _)| call)
    }

    /// Whether [`Self::lease`] would succeed, for `call` or for a new call.
    pub(super) fn can_serve(&self, call: Option<CallId>) -> bool {
        !self.free.is_empty() || call.is_some_and(|call| self.leased.contains_key(&call))
    }

    pub(super) fn holders(&self) -> impl ExactSizeIterator<Item = CallId> {
        self.leased.keys().copied()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_call_keeps_one_talkgroup_and_the_longest_free_goes_first() {
        let mut pool = Pool::default();
        pool.resize(&[Talkgroup(1), Talkgroup(2)]);
        assert_eq!(pool.lease(CallId(7)), Some(Talkgroup(1)));
        assert_eq!(pool.lease(CallId(7)), Some(Talkgroup(1)));
        pool.give_back(CallId(7));
        pool.give_back(CallId(7));
        assert_eq!(pool.lease(CallId(8)), Some(Talkgroup(2)));
        assert_eq!(pool.lease(CallId(9)), Some(Talkgroup(1)));
        assert_eq!(pool.lease(CallId(10)), None);
        assert!(pool.can_serve(Some(CallId(9))) && !pool.can_serve(None));
    }
}
