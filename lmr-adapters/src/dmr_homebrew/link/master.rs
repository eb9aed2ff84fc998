//! `role = "master"`: repeaters log in here.
//!
//! A login has three steps, and each is answered with `RPTACK` or `MSTNAK`:
//!
//! 1. `RPTL` asks for a random salt ([`Master::challenge`]).
//! 2. `RPTK` proves the password with a hash of salt and password ([`Master::authenticate`]).
//! 3. `RPTC` describes the repeater, which then becomes a site ([`Master::admit`]).
//!
//! From then on the repeater is known only by its source address, until it logs out or is silent
//! for `link_timeout`.

use std::{
    collections::{BTreeSet, HashMap},
    net::{IpAddr, SocketAddr},
    time::{Duration, Instant},
};

use iwf_common::{Secret, Timers};
use rand::{Rng, rngs::StdRng};
use subtle::ConstantTimeEq;
use tracing::{debug, info};

use super::{Role, Site, Sites};
use crate::{
    common::{notice::Reason, tables::Recent, udp::Outbox},
    dmr_homebrew::{
        RepeaterId,
        packet::{Config, Dmrd, Packet, login_hash},
        reasons,
        settings::Settings,
    },
};

const MAX_REPEATERS: usize = 1024;
/// The most unfinished logins. The oldest are forgotten to make room, so a flood cannot keep out a
/// repeater that answers promptly.
const MAX_PENDING_LOGINS: usize = 2048;
/// The most unfinished logins from one IP address in a `LOGIN_TIMEOUT`. This limits guesses at the
/// password.
const MAX_LOGINS_PER_HOST: u32 = 64;
const LOGIN_TIMEOUT: Duration = Duration::from_secs(10);

pub(super) struct Master {
    password: Secret,
    allowed: Option<BTreeSet<RepeaterId>>,
    link_timeout: Duration,
    rng: StdRng,
    /// Unfinished logins. They are kept apart from the sites, so that an attempt under the ID of a
    /// connected repeater does not disturb it unless it succeeds.
    logins: Recent<(SocketAddr, RepeaterId), Login>,
    /// How many unfinished logins each host has begun.
    attempts: Recent<IpAddr, u32>,
    /// The repeaters that are logged in.
    by_address: HashMap<SocketAddr, RepeaterId>,
    /// When each of them will have been silent for `link_timeout`.
    link_timers: Timers<RepeaterId>,
    /// The streams of senders that are not logged in, so that each is counted and answered once.
    unknown_streams: Recent<(SocketAddr, u32)>,
}

#[derive(Clone, Copy)]
struct Login {
    salt: u32,
    authenticated: bool,
}

type Refusal = &'static Reason;

impl Master {
    pub(super) fn new(
        settings: &Settings,
        allowed: Option<BTreeSet<RepeaterId>>,
        rng: StdRng,
    ) -> Self {
        Self {
            password: settings.password.clone(),
            allowed,
            link_timeout: settings.link_timeout,
            rng,
            logins: Recent::new(LOGIN_TIMEOUT, MAX_PENDING_LOGINS),
            attempts: Recent::new(LOGIN_TIMEOUT, MAX_PENDING_LOGINS),
            by_address: HashMap::new(),
            link_timers: Timers::default(),
            unknown_streams: Recent::new(LOGIN_TIMEOUT, MAX_PENDING_LOGINS),
        }
    }

    /// Answers `RPTL` with a salt.
    fn challenge(
        &mut self,
        now: Instant,
        from: SocketAddr,
        id: RepeaterId,
    ) -> Result<Packet, Refusal> {
        if self.allowed.as_ref().is_some_and(|allowed| !allowed.contains(&id)) {
            return Err(&reasons::NOT_LISTED);
        }
        // A repeated `RPTL` gets the same salt, because the repeater may be hashing the first one.
        if let Some(login) = self.logins.get(now, &(from, id)) {
            return Ok(Packet::Ack(login.salt));
        }
        match self.attempts.get_mut(now, &from.ip()) {
            Some(MAX_LOGINS_PER_HOST..) => {
                return Err(&reasons::TOO_MANY_LOGINS);
            }
            Some(attempts) => *attempts += 1,
            None => _ = self.attempts.insert(now, from.ip(), 1),
        }
        debug!(repeater = id.0, address = %from, "login challenged");
        let salt = self.rng.random();
        self.logins.insert(now, (from, id), Login { salt, authenticated: false });
        Ok(Packet::Ack(salt))
    }

    /// Checks the hash in `RPTK`.
    fn authenticate(
        &mut self,
        now: Instant,
        from: SocketAddr,
        id: RepeaterId,
        hash: &[u8; 32],
    ) -> Result<Packet, Refusal> {
        // The login is removed first, so that each salt allows only one guess.
        let Login { salt, .. } =
            self.logins.remove(now, &(from, id)).ok_or(&reasons::NOT_LOGGED_IN)?;
        if !bool::from(hash.ct_eq(&login_hash(salt, self.password.expose()))) {
            return Err(&reasons::WRONG_PASSWORD);
        }
        debug!(repeater = id.0, address = %from, "password accepted");
        self.logins.insert(now, (from, id), Login { salt, authenticated: true });
        Ok(Packet::Ack(id.0))
    }

    /// Completes a login on `RPTC`.
    fn admit(
        &mut self,
        now: Instant,
        from: SocketAddr,
        id: RepeaterId,
        config: &Config,
        sites: &mut Sites,
    ) -> Result<Packet, Refusal> {
        if !self.logins.get(now, &(from, id)).is_some_and(|login| login.authenticated) {
            // A repeater repeats its configuration if our answer was lost.
            return self.check(from, id).map(|()| Packet::Ack(id.0));
        }
        self.logins.remove(now, &(from, id));
        // A login that succeeds does not count against its host, where many repeaters may share a
        // NAT.
        if let Some(attempts) = self.attempts.get_mut(now, &from.ip()) {
            *attempts = attempts.saturating_sub(1);
        }
        // The new login replaces any earlier one with its ID or from its address.
        for earlier in [Some(id), self.by_address.get(&from).copied()].into_iter().flatten() {
            self.remove(earlier, "replaced by a new login", sites);
        }
        if self.by_address.len() >= MAX_REPEATERS {
            return Err(&reasons::TOO_MANY_REPEATERS);
        }
        info!(repeater = id.0, callsign = config.callsign, address = %from, "repeater logged in");
        sites.add(id, Site { address: from, slots: Some(config.slots), position: config.position });
        self.by_address.insert(from, id);
        self.link_timers.set(id, now + self.link_timeout);
        Ok(Packet::Ack(id.0))
    }

    /// Whether `id` is logged in from this address.
    fn check(&self, from: SocketAddr, id: RepeaterId) -> Result<(), Refusal> {
        if self.by_address.get(&from) == Some(&id) { Ok(()) } else { Err(&reasons::NOT_LOGGED_IN) }
    }

    fn remove(&mut self, id: RepeaterId, cause: &str, sites: &mut Sites) {
        if let Some(site) = sites.remove(id) {
            info!(repeater = id.0, address = %site.address, cause, "repeater gone");
            self.by_address.remove(&site.address);
            self.link_timers.stop(&id);
        }
    }
}

impl Role for Master {
    fn handle_datagram(
        &mut self,
        now: Instant,
        from: SocketAddr,
        datagram: &[u8],
        sites: &mut Sites,
        out: &mut Outbox,
    ) -> Option<(RepeaterId, Dmrd)> {
        let Some(packet) = Packet::parse(datagram) else {
            out.notice(reasons::unreadable(datagram), from);
            return None;
        };
        let sender = self.by_address.get(&from).copied();
        if let Some(id) = sender.filter(|_| matches!(packet, Packet::Data(..) | Packet::Ping(_))) {
            self.link_timers.set(id, now + self.link_timeout);
        }
        let (id, answer) = match (packet, sender) {
            // The site is found by the source address. The ID in the packet may be that of a
            // repeater behind it.
            (Packet::Data(_, dmrd), Some(id)) => return Some((id, dmrd)),
            (Packet::Data(id, dmrd), None) => {
                if self.unknown_streams.insert(now, (from, dmrd.stream), ()).is_none() {
                    out.notice(&reasons::NOT_LOGGED_IN, id.with(from));
                    // The NAK makes a repeater that we have forgotten log in again now, and not at
                    // its next ping.
                    out.send(from, Packet::Nak(id).encode());
                }
                return None;
            }
            (Packet::Login(id), _) => (id, self.challenge(now, from, id)),
            (Packet::Key(id, hash), _) => (id, self.authenticate(now, from, id, &hash)),
            (Packet::Config(id, config), _) => (id, self.admit(now, from, id, &config, sites)),
            (Packet::Ping(id), _) => (id, self.check(from, id).map(|()| Packet::Pong(id))),
            (Packet::Options(id, _), _) => (id, self.check(from, id).map(|()| Packet::Ack(id.0))),
            (Packet::Moved(_, position), Some(id)) => {
                sites.up.get_mut(&id)?.position = position;
                return None;
            }
            (Packet::Logout(_), Some(id)) => {
                self.remove(id, "logged out", sites);
                return None;
            }
            (Packet::Ignored, Some(_)) => return None,
            (
                Packet::Moved(..)
                | Packet::Logout(_)
                | Packet::Ignored
                | Packet::Ack(_)
                | Packet::BareAck
                | Packet::Nak(_)
                | Packet::Pong(_)
                | Packet::Closing(_),
                sender,
            ) => {
                out.notice(sender.map_or(&reasons::NOT_LOGGED_IN, |_| &reasons::WRONG_ROLE), from);
                return None;
            }
        };
        let answer = answer.unwrap_or_else(|reason| {
            out.notice(reason, id.with(from));
            Packet::Nak(id)
        });
        out.send(from, answer.encode());
        None
    }

    fn handle_timeout(&mut self, now: Instant, sites: &mut Sites, _: &mut Outbox) {
        while let Some(id) = self.link_timers.pop_due(now) {
            self.remove(id, "silent for `link_timeout`", sites);
        }
    }

    fn handle_shutdown(&mut self, sites: &Sites, out: &mut Outbox) {
        for (id, site) in &sites.up {
            out.send(site.address, Packet::Closing(*id).encode());
        }
    }

    fn poll_timeout(&self) -> Option<Instant> {
        self.link_timers.next_deadline()
    }
}
