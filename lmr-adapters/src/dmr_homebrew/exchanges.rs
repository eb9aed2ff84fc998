//! Call alerts, radio checks and private call requests that radios have sent, and their answers.
//!
//! The gateway answers a request itself, or has it passed on to the radio that it names. That
//! radio's answer then goes back to the site of the request. Both travel bit for bit, since vendors
//! differ in what they put into them.

use std::{
    collections::BTreeSet,
    time::{Duration, Instant},
};

use super::{RepeaterId, air::Csbk, network::Network, transmit::Signal};
use crate::{RadioId, common::tables::Recent};

/// How long a request is remembered. It may wait ten seconds for a timeslot, and the radio then
/// needs time to answer.
const MEMORY: Duration = Duration::from_secs(15);
const MAX_EXCHANGES: usize = 8192;

/// The open requests, by the radio that asked and the address that it dialled.
pub(super) struct Exchanges(Recent<(RadioId, RadioId), Exchange>);

struct Exchange {
    request: Csbk,
    /// The request as the radio encoded it.
    block: [u8; 12],
    /// The site that heard the request, and to which the answer goes.
    site: RepeaterId,
    state: State,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum State {
    /// The gateway has been told, and has not said what to do.
    Reported,
    /// The gateway has answered it itself.
    Answered,
    /// It has been sent on to the radio that it names.
    PassedOn,
}

impl Exchanges {
    pub(super) fn new() -> Self {
        Self(Recent::new(MEMORY, MAX_EXCHANGES))
    }

    /// Notes a request, which was read from `block`.
    pub(super) fn open(
        &mut self,
        now: Instant,
        pair: (RadioId, RadioId),
        site: RepeaterId,
        request: Csbk,
        block: [u8; 12],
    ) {
        self.0.insert(now, pair, Exchange { request, block, site, state: State::Reported });
    }

    /// The gateway's own answer to what `radio` has asked of `dialled`.
    pub(super) fn answer(&mut self, now: Instant, radio: RadioId, dialled: RadioId) -> Csbk {
        let (from, to) = (dialled, radio);
        match self.decide(now, (radio, dialled), State::Answered).map(|it| it.request) {
            Some(Csbk::RadioCheck { .. }) => Csbk::RadioCheckAnswer { from, to },
            Some(Csbk::CallRequest { .. }) => Csbk::CallAnswer { from, to },
            // A call alert, or a request that is no longer remembered.
            _ => Csbk::Acknowledgement { from, to },
        }
    }

    /// The request that `from` has just made of `to`, if any, for the sites that have not heard it.
    pub(super) fn pass_on(
        &mut self,
        now: Instant,
        from: RadioId,
        to: RadioId,
        network: &Network,
    ) -> Option<Signal> {
        let exchange = self.decide(now, (from, to), State::PassedOn)?;
        let mut sites = network.sites_of(now, &[to]);
        sites.remove(&exchange.site);
        Some(Signal { csbk: exchange.request, block: exchange.block, radio: to, sites })
    }

    /// Takes an answer between `from` and `to` that `site` has heard. If it answers a request that
    /// was passed on, returns that request, the radio that answered, and the signal that carries
    /// the answer back.
    pub(super) fn pass_back(
        &self,
        now: Instant,
        (from, to): (RadioId, RadioId),
        site: RepeaterId,
        answer: Csbk,
        block: [u8; 12],
    ) -> Option<(Csbk, RadioId, Signal)> {
        // Vendors disagree on the order of the addresses in an answer.
        for (asker, answerer) in [(to, from), (from, to)] {
            if let Some(exchange) = self.0.get(now, &(asker, answerer))
                && exchange.state == State::PassedOn
            {
                // Radios at the same site have heard each other directly.
                let sites = BTreeSet::from_iter(Some(exchange.site).filter(|it| *it != site));
                let signal = Signal { csbk: answer, block, radio: asker, sites };
                return Some((exchange.request, answerer, signal));
            }
        }
        None
    }

    /// Records what the gateway does with a request. Each request is decided only once.
    fn decide(
        &mut self,
        now: Instant,
        pair: (RadioId, RadioId),
        state: State,
    ) -> Option<&Exchange> {
        let exchange = self.0.get_mut(now, &pair).filter(|it| it.state == State::Reported)?;
        exchange.state = state;
        Some(exchange)
    }
}
