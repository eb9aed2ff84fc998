//! Which of a peer's addresses to use.
//!
//! A peer with a `probe_interval` is sent OPTIONS at each of its addresses (RFC 3261 11). An address
//! is down if a probe fails, or is still unanswered when the next is due. Requests avoid it then.

use std::{collections::BTreeMap, net::SocketAddr, time::Instant};

use iwf_common::Timers;
use mcptt_core::{Domain, system::Party};
use sip_ua::{Hop, Method, RequestId, Response};

use super::{Context, Iwf1, Peer, Resolved, psi::Function};

/// One socket address of a peer.
#[derive(Debug, Clone)]
pub(crate) struct Candidate {
    pub address: SocketAddr,
    /// Unknown until it has been probed.
    pub up: Option<bool>,
    /// The probe that is unanswered.
    probe: Option<RequestId>,
}

#[derive(Debug, Default)]
pub(super) struct Peers {
    /// In the order of preference.
    candidates: BTreeMap<Domain, Vec<Candidate>>,
    probes: Timers<Domain>,
}

impl Peers {
    /// All the addresses of `peer`, in the order of preference.
    pub(super) fn of(&self, peer: &Peer) -> &[Candidate] {
        self.candidates.get(&peer.domain).map_or(&[], Vec::as_slice)
    }

    /// The addresses that are not known to be down, or else all of them, in the order of preference.
    pub(super) fn hops(&self, peer: &Peer) -> impl Iterator<Item = Hop> {
        let all = self.of(peer);
        let all_down = all.iter().all(|candidate| candidate.up == Some(false));
        all.iter()
            .filter(move |candidate| all_down || candidate.up != Some(false))
            .map(|candidate| Hop { address: candidate.address, transport: peer.transport })
    }

    pub(super) fn poll_timeout(&self) -> Option<Instant> {
        self.probes.next_deadline()
    }
}

impl Iwf1 {
    /// Gives the peers their socket addresses, after a look-up or a reload. An address that stays
    /// keeps its state, as long as its peer is probed.
    pub(crate) fn locate_peers(&mut self, now: Instant, resolved: &Resolved) {
        let mut earlier = std::mem::take(&mut self.peers.candidates);
        for peer in &self.settings.peers {
            let known = earlier.remove(&peer.domain).filter(|_| peer.probe_interval.is_some());
            let candidate = |address| {
                let known = known.iter().flatten().find(|known| known.address == address);
                known.cloned().unwrap_or(Candidate { address, up: None, probe: None })
            };
            let addresses =
                peer.addresses.iter().flat_map(|configured| configured.addresses(resolved));
            self.peers.candidates.insert(peer.domain.clone(), addresses.map(candidate).collect());
            if peer.probe_interval.is_some() && !self.peers.probes.is_running(&peer.domain) {
                self.peers.probes.set(peer.domain.clone(), now);
            }
        }
    }

    /// Each peer, with its addresses and their state.
    pub(crate) fn peers(&self) -> impl Iterator<Item = (&Peer, &[Candidate])> {
        self.settings.peers.iter().map(|peer| (peer, self.peers.of(peer)))
    }

    /// Sends the probes that are due.
    pub(super) fn probe_peers(&mut self, cx: &mut Context<'_>) {
        let now = cx.now;
        while let Some(domain) = self.peers.probes.pop_due(now) {
            // A reload may have removed the peer or its probing. The timer then lapses.
            let peer = self.settings.peer(&domain);
            let Some((interval, transport)) =
                peer.and_then(|peer| Some((peer.probe_interval?, peer.transport)))
            else {
                continue;
            };
            self.peers.probes.set(domain.clone(), now + interval);
            let to = Party::Peer(domain.clone());
            let Ok((request, _)) = self.request_for(&to, Function::Participating, Method::Options)
            else {
                continue;
            };
            let mut has_gone_down = false;
            for candidate in self.peers.candidates.get_mut(&domain).into_iter().flatten() {
                let hop = Hop { address: candidate.address, transport };
                tracing::trace!(peer = %domain, %hop, "probe sent");
                let probe = self.endpoint.request(now, request.clone(), hop);
                let last_is_unanswered = candidate.probe.replace(probe).is_some();
                if last_is_unanswered {
                    has_gone_down |= candidate.set_up(&domain, false);
                }
            }
            if has_gone_down {
                self.handle_peer_change(cx, domain, false);
            }
        }
    }

    /// Takes the response to any request outside a dialog, and ignores it unless that was a probe.
    pub(super) fn handle_probe_response(
        &mut self,
        cx: &mut Context<'_>,
        request: RequestId,
        response: &Response,
    ) {
        // Even a refusal shows that the peer is running. The exceptions are a timeout, and the 503
        // of a server that wants to be avoided.
        let up = !matches!(response.status(), 408 | 503);
        for (domain, candidates) in &mut self.peers.candidates {
            if let Some(candidate) =
                candidates.iter_mut().find(|known| known.probe == Some(request))
            {
                candidate.probe = None;
                if candidate.set_up(domain, up) {
                    let domain = domain.clone();
                    self.handle_peer_change(cx, domain, up);
                }
                return;
            }
        }
    }

    /// An address of `peer` has gone down or come back. Either way, the peer may have lost its
    /// dialogs.
    fn handle_peer_change(&mut self, cx: &mut Context<'_>, peer: Domain, up: bool) {
        if up {
            cx.procedures.handle_peer_return(cx.now, &peer);
        }
        self.check_party(cx.now, &Party::Peer(peer));
    }
}

impl Candidate {
    /// Returns whether that is a change. An address that has never been probed counts as up.
    fn set_up(&mut self, peer: &Domain, up: bool) -> bool {
        let before = self.up.replace(up);
        match (before, up) {
            (None | Some(false), true) => tracing::info!(%peer, address = %self.address, "peer up"),
            (None | Some(true), false) => {
                tracing::warn!(%peer, address = %self.address, "peer down")
            }
            (Some(true), true) | (Some(false), false) => {}
        }
        before.unwrap_or(true) != up
    }
}
