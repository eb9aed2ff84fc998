//! `role = "master"`: repeaters log in here.

use std::{
    collections::{BTreeSet, HashMap},
    net::{IpAddr, SocketAddr},
    time::{Duration, Instant},
};

use iwf_common::{Secret, Timers};
use rand::{Rng, rngs::StdRng};
use subtle::ConstantTimeEq;
use tracing::info;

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
/// Past this, the oldest are forgotten: a flood cannot keep a prompt repeater out.
const MAX_PENDING_LOGINS: usize = 2048;
/// Unfinished logins from one IP address in a `LOGIN_TIMEOUT`. Each is one guess at the password.
const MAX_LOGINS_PER_HOST: u32 = 64;
const LOGIN_TIMEOUT: Duration = Duration::from_secs(10);

pub(super) struct Master {
    password: Secret,
    allowed: Option<BTreeSet<RepeaterId>>,
    link_timeout: Duration,
    rng: StdRng,
    /// Apart from the sites, so that no attempt touches a repeater until it has succeeded.
    logins: Recent<(SocketAddr, RepeaterId), Login>,
    attempts: Recent<IpAddr, u32>,
    by_address: HashMap<SocketAddr, RepeaterId>,
    silence: Timers<RepeaterId>,
    /// Streams from strangers, which are counted once.
    strays: Recent<(SocketAddr, u32)>,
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
            silence: Timers::default(),
            strays: Recent::new(LOGIN_TIMEOUT, MAX_PENDING_LOGINS),
        }
    }

    fn challenge(
        &mut self,
        now: Instant,
        from: SocketAddr,
        id: RepeaterId,
    ) -> Result<Packet, Refusal> {
        if self.allowed.as_ref().is_some_and(|allowed| !allowed.contains(&id)) {
            return Err(&reasons::NOT_LISTED);
        }
        // A repeated request gets the same salt, or the first answer would fail.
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
        let salt = self.rng.random();
        self.logins.insert(now, (from, id), Login { salt, authenticated: false });
        Ok(Packet::Ack(salt))
    }

    fn authenticate(
        &mut self,
        now: Instant,
        from: SocketAddr,
        id: RepeaterId,
        hash: &[u8; 32],
    ) -> Result<Packet, Refusal> {
        let Login { salt, .. } =
            self.logins.remove(now, &(from, id)).ok_or(&reasons::NOT_LOGGED_IN)?;
        if !bool::from(hash.ct_eq(&login_hash(salt, self.password.expose()))) {
            return Err(&reasons::WRONG_PASSWORD);
        }
        self.logins.insert(now, (from, id), Login { salt, authenticated: true });
        Ok(Packet::Ack(id.0))
    }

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
        if let Some(attempts) = self.attempts.get_mut(now, &from.ip()) {
            *attempts = attempts.saturating_sub(1);
        }
        for earlier in [Some(id), self.by_address.get(&from).copied()].into_iter().flatten() {
            self.remove(earlier, "replaced by a new login", sites);
        }
        if self.by_address.len() >= MAX_REPEATERS {
            return Err(&reasons::TOO_MANY_REPEATERS);
        }
        info!(repeater = id.0, callsign = config.callsign, address = %from, "repeater logged in");
        sites.add(id, Site { address: from, slots: Some(config.slots), position: config.position });
        self.by_address.insert(from, id);
        self.silence.set(id, now + self.link_timeout);
        Ok(Packet::Ack(id.0))
    }

    fn check(&self, from: SocketAddr, id: RepeaterId) -> Result<(), Refusal> {
        if self.by_address.get(&from) == Some(&id) { Ok(()) } else { Err(&reasons::NOT_LOGGED_IN) }
    }

    fn remove(&mut self, id: RepeaterId, cause: &str, sites: &mut Sites) {
        if let Some(site) = sites.remove(id) {
            info!(repeater = id.0, address = %site.address, cause, "repeater gone");
            self.by_address.remove(&site.address);
            self.silence.stop(&id);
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
            self.silence.set(id, now + self.link_timeout);
        }
        let (id, answer) = match (packet, sender) {
            // The ID inside may be that of a repeater further away.
            (Packet::Data(_, dmrd), Some(id)) => return Some((id, dmrd)),
            (Packet::Data(id, dmrd), None) => {
                if self.strays.insert(now, (from, dmrd.stream), ()).is_none() {
                    out.notice(&reasons::NOT_LOGGED_IN, id.with(from));
                    // A repeater that has been forgotten need not wait for its next ping to learn so.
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
            (_, sender) => {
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
        while let Some(id) = self.silence.pop_due(now) {
            self.remove(id, "silent for `link_timeout`", sites);
        }
    }

    fn handle_shutdown(&mut self, sites: &Sites, out: &mut Outbox) {
        for (id, site) in &sites.up {
            out.send(site.address, Packet::Closing(*id).encode());
        }
    }

    fn poll_timeout(&self) -> Option<Instant> {
        self.silence.next_deadline()
    }
}
