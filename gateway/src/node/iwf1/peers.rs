//! Which of a peer's addresses to use. OPTIONS shows which of them are alive (RFC 3261 11).

use std::{collections::BTreeMap, net::SocketAddr, time::Instant};

use iwf_common::Timers;
use mcptt_core::{Domain, system::Party};
use sip_ua::{Hop, Method, RequestId, Response};

use super::{Context, Iwf1, Peer, Resolved, addressing::Function};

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
    /// Gives the peers their addresses. One that stays keeps what is known of it.
    pub(crate) fn locate_peers(&mut self, now: Instant, resolved: &Resolved) {
        let mut earlier = std::mem::take(&mut self.peers.candidates);
        for peer in &self.settings.peers {
            let known = earlier.remove(&peer.domain).filter(|_| peer.probe_interval.is_some());
            let candidate = |address| {
                let known = known.iter().flatten().find(|known| known.address == address);
                known.cloned().unwrap_or(Candidate { address, up: None, probe: None })
            };
            let addresses = peer.hosts.iter().flat_map(|host| host.addresses(resolved));
            self.peers.candidates.insert(peer.domain.clone(), addresses.map(candidate).collect());
            if peer.probe_interval.is_some() && !self.peers.probes.is_running(&peer.domain) {
                self.peers.probes.set(peer.domain.clone(), now);
            }
        }
    }

    pub(crate) fn peers(&self) -> impl Iterator<Item = (&Peer, &[Candidate])> {
        self.settings.peers.iter().map(|peer| (peer, self.peers.of(peer)))
    }

    pub(super) fn probe_peers(&mut self, cx: &mut Context<'_>) {
        let now = cx.now;
        while let Some(domain) = self.peers.probes.pop_due(now) {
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
            let mut has_gone = false;
            for candidate in self.peers.candidates.get_mut(&domain).into_iter().flatten() {
                let hop = Hop { address: candidate.address, transport };
                if candidate
                    .probe
                    .replace(self.endpoint.request(now, request.clone(), hop))
                    .is_some()
                {
                    has_gone |= candidate.note(&domain, false);
                }
            }
            if has_gone {
                self.handle_peer_change(cx, domain, false);
            }
        }
    }

    /// Any answer shows life, except one that says to go elsewhere.
    pub(super) fn handle_probe_response(
        &mut self,
        cx: &mut Context<'_>,
        request: RequestId,
        response: &Response,
    ) {
        let up = !matches!(response.status(), 408 | 503);
        for (domain, candidates) in &mut self.peers.candidates {
            if let Some(candidate) =
                candidates.iter_mut().find(|known| known.probe == Some(request))
            {
                candidate.probe = None;
                if candidate.note(domain, up) {
                    let domain = domain.clone();
                    self.handle_peer_change(cx, domain, up);
                }
                return;
            }
        }
    }

    /// Whether a peer has gone or has come back, it may no longer have its dialogs.
    fn handle_peer_change(&mut self, cx: &mut Context<'_>, peer: Domain, up: bool) {
        if up {
            cx.procedures.handle_peer_return(cx.now, &peer);
        }
        self.check_party(cx.now, &Party::Peer(peer));
    }
}

impl Candidate {
    /// Gives whether the address has gone down, or has come up after being down.
    fn note(&mut self, peer: &Domain, up: bool) -> bool {
        let before = self.up.replace(up);
        match (before, up) {
            (None | Some(false), true) => tracing::info!(%peer, address = %self.address, "peer up"),
            (None | Some(true), false) => {
                tracing::warn!(%peer, address = %self.address, "peer down")
            }
            _ => {}
        }
        before.unwrap_or(true) != up
    }
}
