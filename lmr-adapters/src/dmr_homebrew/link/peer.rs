//! `role = "peer"`: the gateway logs in to a master as if it were a repeater.

use std::{
    net::SocketAddr,
    time::{Duration, Instant},
};

use rand::{Rng, rngs::StdRng};
use tracing::{debug, info, warn};

use super::{Role, Site, Sites};
use crate::{
    DropCause,
    dmr_homebrew::{
        RepeaterId, Slots,
        packet::{Config, Dmrd, Packet, login_hash},
        settings::{PeerLogin, Settings},
    },
    keys::{Remote, Secret},
    udp::Outbox,
};

/// A master may drop a peer after 15 s without one.
const PING_INTERVAL: Duration = Duration::from_secs(5);
const ANSWER_TIMEOUT: Duration = Duration::from_secs(2);
const FIRST_BACK_OFF: Duration = Duration::from_secs(1);
/// With the wait for an answer, this finds a master within 7 s of its return.
const MAX_BACK_OFF: Duration = Duration::from_secs(5);
/// A master that refuses the login will go on doing so until somebody changes a setting.
const MAX_BACK_OFF_IF_REFUSED: Duration = Duration::from_secs(30);

pub(super) struct Peer {
    login: PeerLogin,
    password: Secret,
    colour_code: u8,
    link_timeout: Duration,
    rng: StdRng,
    state: State,
    master: Option<SocketAddr>,
    deadline: Option<Instant>,
    back_off: Duration,
    /// Why the link is down, as last logged.
    trouble: Option<&'static str>,
}

/// Every step is answered by `RPTACK`, so only the state says what one means.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum State {
    Waiting,
    Resolving,
    SentLogin,
    SentKey,
    SentConfig,
    SentOptions,
    Running { last_heard: Instant },
}

impl Peer {
    pub(super) fn new(now: Instant, settings: &Settings, login: PeerLogin, rng: StdRng) -> Self {
        Self {
            login,
            password: settings.password.clone(),
            colour_code: settings.colour_code,
            link_timeout: settings.link_timeout,
            rng,
            state: State::Waiting,
            master: None,
            deadline: Some(now),
            back_off: FIRST_BACK_OFF,
            trouble: None,
        }
    }

    fn send(&self, packet: &Packet, out: &mut Outbox) {
        if let Some(master) = self.master {
            out.send(master, packet.encode());
        }
    }

    fn step(&mut self, now: Instant, state: State, packet: &Packet, out: &mut Outbox) {
        (self.state, self.deadline) = (state, Some(now + ANSWER_TIMEOUT));
        self.send(packet, out);
    }

    fn handle_ack(&mut self, now: Instant, value: u32, sites: &mut Sites, out: &mut Outbox) {
        let id = self.login.id;
        match (self.state, self.login.options.clone(), self.master) {
            (State::SentLogin, ..) => {
                let key = Packet::Key(id, login_hash(value, &self.password.0));
                self.step(now, State::SentKey, &key, out);
            }
            _ if value != id.0 => {} // the salt again
            (State::SentKey, ..) => {
                let config = Config {
                    callsign: self.login.callsign.clone(),
                    colour_code: self.colour_code,
                    position: None,
                    slots: Slots::Both,
                };
                self.step(now, State::SentConfig, &Packet::Config(id, config), out);
            }
            (State::SentConfig, Some(options), _) => {
                self.step(now, State::SentOptions, &Packet::Options(id, options), out);
            }
            (State::SentConfig | State::SentOptions, _, Some(address)) => {
                info!(master = %address, "logged in");
                (self.state, self.trouble) = (State::Running { last_heard: now }, None);
                self.deadline = Some(now + self.ping_interval());
                sites.add(id, Site { address, slots: Some(Slots::Both), position: None });
            }
            _ => {}
        }
    }

    fn retry(&mut self, now: Instant, cause: &'static str, sites: &mut Sites) {
        self.back_off = self.back_off.min(MAX_BACK_OFF);
        self.pause(now, cause, sites);
    }

    fn pause(&mut self, now: Instant, cause: &'static str, sites: &mut Sites) {
        // Jitter keeps the peers of a master that restarts from all coming back at once.
        let wait = self.back_off.mul_f64(self.rng.random_range(0.75..=1.0));
        if self.trouble.replace(cause) == Some(cause) {
            debug!(master = ?self.master, cause, ?wait, "still not logged in");
        } else {
            warn!(master = ?self.master, cause, "not logged in; trying again");
        }
        (self.state, self.deadline) = (State::Waiting, Some(now + wait));
        self.back_off = (self.back_off * 2).min(MAX_BACK_OFF_IF_REFUSED);
        sites.remove(self.login.id);
    }

    fn ping_interval(&self) -> Duration {
        PING_INTERVAL.min(self.link_timeout / 3)
    }
}

impl Role for Peer {
    fn handle_datagram(
        &mut self,
        now: Instant,
        from: SocketAddr,
        datagram: &[u8],
        sites: &mut Sites,
        out: &mut Outbox,
    ) -> Option<(RepeaterId, Dmrd)> {
        if self.master != Some(from) {
            out.dropped(DropCause::UnknownSource);
            return None;
        }
        match (Packet::parse(datagram), &mut self.state) {
            (Some(Packet::Data(_, dmrd)), State::Running { .. }) => {
                return Some((self.login.id, dmrd));
            }
            // Only a pong shows that the master still hears us.
            (Some(Packet::Pong(_)), State::Running { last_heard }) => {
                *last_heard = now;
                self.back_off = FIRST_BACK_OFF;
            }
            (Some(Packet::Ack(value)), _) => self.handle_ack(now, value, sites, out),
            (Some(Packet::Nak(_) | Packet::Closing(_)), State::Waiting | State::Resolving) => {}
            (Some(Packet::Nak(_)), State::Running { .. }) => {
                self.retry(now, "the master has forgotten the login", sites);
            }
            (Some(Packet::Nak(_)), state) => {
                let cause = match state {
                    State::SentLogin => "the master refused `repeater_id`",
                    State::SentKey => "the master refused `password`",
                    _ => "the master refused `callsign` or `options`",
                };
                out.dropped(DropCause::Authentication);
                self.pause(now, cause, sites);
            }
            (Some(Packet::Closing(_)), _) => self.retry(now, "the master closed", sites),
            (Some(Packet::Data(..) | Packet::Pong(_) | Packet::Ignored), _) => {}
            _ => out.dropped(DropCause::Malformed),
        }
        None
    }

    fn handle_resolved(
        &mut self,
        now: Instant,
        address: Option<SocketAddr>,
        sites: &mut Sites,
        out: &mut Outbox,
    ) {
        // A name server that is down need not keep us from a master that is up.
        self.master = address.or(self.master);
        match self.master {
            Some(_) => self.step(now, State::SentLogin, &Packet::Login(self.login.id), out),
            None => self.retry(now, "`remote` does not resolve", sites),
        }
    }

    fn handle_timeout(&mut self, now: Instant, sites: &mut Sites, out: &mut Outbox) {
        if self.deadline.take_if(|deadline| *deadline <= now).is_none() {
            return;
        }
        match (self.state, &self.login.remote) {
            (State::Waiting, Remote::Name(name)) => {
                self.state = State::Resolving;
                out.resolve(name);
            }
            (State::Waiting, Remote::Address(address)) => {
                self.handle_resolved(now, Some(*address), sites, out);
            }
            (State::Running { last_heard }, _) if now < last_heard + self.link_timeout => {
                self.deadline = Some(now + self.ping_interval());
                self.send(&Packet::Ping(self.login.id), out);
            }
            _ => self.retry(now, "the master does not answer", sites),
        }
    }

    fn handle_shutdown(&mut self, sites: &Sites, out: &mut Outbox) {
        if !sites.is_empty() {
            self.send(&Packet::Logout(self.login.id), out);
        }
    }

    fn poll_timeout(&self) -> Option<Instant> {
        self.deadline
    }
}
