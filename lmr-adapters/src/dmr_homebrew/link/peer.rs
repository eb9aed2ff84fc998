//! `role = "peer"`: the gateway logs in to a master as if it were a repeater.
//!
//! It sends `RPTL`, `RPTK`, `RPTC` and, if options are configured, `RPTO`, and waits for an
//! `RPTACK` after each. The master is then the only site, and is pinged. After any failure the
//! login starts again, with exponential back-off.

use std::{
    net::SocketAddr,
    time::{Duration, Instant},
};

use iwf_common::Secret;
use rand::{Rng, rngs::StdRng};
use tracing::{debug, info};

use super::{Role, Site, Sites};
use crate::{
    common::{
        keys::Remote,
        notice::{Reason, Subject},
        udp::Outbox,
    },
    dmr_homebrew::{
        RepeaterId, Slots,
        packet::{Config, Dmrd, Packet, login_hash},
        reasons,
        settings::{PeerLogin, Settings},
    },
};

/// A master may drop a peer that has sent no ping for 15 s.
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
    /// When the present state's timer expires: the back-off, the wait for an answer, or the next
    /// ping.
    deadline: Option<Instant>,
    back_off: Duration,
    /// The master's latest challenge.
    salt: Option<u32>,
}

/// The progress of the login. The master answers every step with `RPTACK`, so only the state says
/// which step an `RPTACK` belongs to.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum State {
    /// The back-off before the next attempt.
    Waiting,
    Resolving,
    SentLogin,
    SentKey,
    SentConfig,
    SentOptions,
    /// The options have been sent again, with a ping to see whether the master is still there.
    RepeatedOptions,
    /// Logged in. `last_heard` is the time of the last pong.
    Running {
        last_heard: Instant,
    },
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
            salt: None,
        }
    }

    fn send(&self, packet: &Packet, out: &mut Outbox) {
        if let Some(master) = self.master {
            out.send(master, packet.encode());
        }
    }

    /// Sends the next packet of the login, and waits in `state` for its answer.
    fn step(&mut self, now: Instant, state: State, datagram: Vec<u8>, out: &mut Outbox) {
        debug!(master = ?self.master, ?state, "login step sent");
        (self.state, self.deadline) = (state, Some(now + ANSWER_TIMEOUT));
        if let Some(master) = self.master {
            out.send(master, datagram);
        }
    }

    /// Takes an `RPTACK`. `value` is the salt after `RPTL`. Later it should be our ID, but masters
    /// differ.
    fn handle_ack(
        &mut self,
        now: Instant,
        value: Option<u32>,
        sites: &mut Sites,
        out: &mut Outbox,
    ) {
        let id = self.login.id;
        match (self.state, value) {
            (State::SentLogin, Some(salt)) => {
                self.salt = Some(salt);
                let key = Packet::Key(id, login_hash(salt, self.password.expose()));
                self.step(now, State::SentKey, key.encode(), out);
            }
            // This is a copy of the challenge, and must not be taken for the answer to a later
            // step.
            _ if value == self.salt && value != Some(id.0) => {}
            (State::SentKey, _) => {
                let config = Config {
                    callsign: self.login.callsign.clone(),
                    colour_code: self.colour_code,
                    position: None,
                    slots: Slots::Both,
                };
                self.step(now, State::SentConfig, config.encode(id, self.login.frequencies), out);
            }
            (State::SentConfig, _) if self.login.options.is_some() => {
                self.send_options(now, State::SentOptions, out);
            }
            (State::SentConfig | State::SentOptions | State::RepeatedOptions, _) => {
                self.finish_login(now, sites);
            }
            // No step is waiting for this answer.
            (State::SentLogin, None)
            | (State::Waiting | State::Resolving | State::Running { .. }, _) => {}
        }
    }

    fn send_options(&mut self, now: Instant, state: State, out: &mut Outbox) {
        let options = self.login.options.clone().unwrap_or_default();
        self.step(now, state, Packet::Options(self.login.id, options).encode(), out);
    }

    fn finish_login(&mut self, now: Instant, sites: &mut Sites) {
        let Some(address) = self.master else { return };
        info!(master = %address, "logged in");
        self.state = State::Running { last_heard: now };
        self.deadline = Some(now + self.ping_interval());
        sites.add(self.login.id, Site { address, slots: Some(Slots::Both), position: None });
    }

    /// Starts again after a failure that may pass by itself, with the shorter limit on the
    /// back-off.
    fn retry(&mut self, now: Instant, why: &'static Reason, sites: &mut Sites, out: &mut Outbox) {
        self.back_off = self.back_off.min(MAX_BACK_OFF);
        self.back_off(now, why, sites, out);
    }

    /// Gives up the login, reports why, and waits out the back-off.
    fn back_off(
        &mut self,
        now: Instant,
        why: &'static Reason,
        sites: &mut Sites,
        out: &mut Outbox,
    ) {
        // Jitter keeps the peers of a master that restarts from all coming back at once.
        let wait = self.back_off.mul_f64(self.rng.random_range(0.75..=1.0));
        debug!(state = ?self.state, ?wait, why = why.what, "login will be tried again");
        out.notice(why, Subject { address: self.master, ..Subject::default() });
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
            out.notice(&reasons::NOT_THE_MASTER, from);
            return None;
        }
        match (Packet::parse(datagram), &mut self.state) {
            (Some(Packet::Data(_, dmrd)), State::Running { .. }) => {
                return Some((self.login.id, dmrd));
            }
            // Only a pong shows that the master still hears us. Its bursts do not.
            (Some(Packet::Pong(_)), State::Running { last_heard }) => {
                *last_heard = now;
                self.back_off = FIRST_BACK_OFF;
            }
            // Some masters never acknowledge options, and serve the peer all the same.
            (Some(Packet::Pong(_)), State::RepeatedOptions) => {
                out.notice(&reasons::OPTIONS_IGNORED, from);
                self.finish_login(now, sites);
            }
            (Some(Packet::Ack(value)), _) => self.handle_ack(now, Some(value), sites, out),
            (Some(Packet::BareAck), _) => self.handle_ack(now, None, sites, out),
            (Some(Packet::Nak(_) | Packet::Closing(_)), State::Waiting | State::Resolving) => {}
            (Some(Packet::Nak(_)), State::Running { .. }) => {
                self.retry(now, &reasons::LOGIN_FORGOTTEN, sites, out);
            }
            (Some(Packet::Nak(_)), state) => {
                let why = match state {
                    State::SentLogin => &reasons::ID_REFUSED,
                    State::SentKey => &reasons::PASSWORD_REFUSED,
                    State::SentConfig => &reasons::CONFIG_REFUSED,
                    _ => &reasons::OPTIONS_REFUSED,
                };
                self.back_off(now, why, sites, out);
            }
            (Some(Packet::Closing(_)), _) => self.retry(now, &reasons::MASTER_CLOSED, sites, out),
            (Some(Packet::Data(..)), _) => out.notice(&reasons::EARLY_BURST, from),
            (Some(Packet::Pong(_) | Packet::Ignored), _) => {}
            (Some(_), _) => out.notice(&reasons::WRONG_ROLE, from),
            (None, _) => out.notice(reasons::unreadable(datagram), from),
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
            Some(_) => self.step(now, State::SentLogin, Packet::Login(self.login.id).encode(), out),
            None => self.retry(now, &reasons::MASTER_UNRESOLVED, sites, out),
        }
    }

    fn handle_timeout(&mut self, now: Instant, sites: &mut Sites, out: &mut Outbox) {
        if self.deadline.take_if(|deadline| *deadline <= now).is_none() {
            return;
        }
        match (self.state, &self.login.remote) {
            // The name is looked up for each attempt, since the master may have moved.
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
            (State::SentOptions, _) => {
                self.send_options(now, State::RepeatedOptions, out);
                self.send(&Packet::Ping(self.login.id), out);
            }
            _ => self.retry(now, &reasons::MASTER_SILENT, sites, out),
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
