//! A simulated P25 RFSS that serves groups homed at the gateway, with the radios on it and
//! their unit-to-unit calls. It deals in IMBE frames.

mod site;
mod speech;

#[cfg(test)]
mod tests;

use std::{
    io,
    net::{Ipv4Addr, SocketAddr},
    sync::atomic::{AtomicU8, Ordering},
    time::{Duration, Instant},
};

use iwf_telemetry::Tap;
use lmr_adapters::{
    Codec, Destination, Frame, RadioId, Talkgroup,
    p25_issi::{
        names::{RfssName, SystemId},
        payload::{Body, HeaderWord, Kind, PacketType, Payload, PttWord, Voice},
    },
};
use tokio::{
    sync::{Mutex, mpsc, watch},
    task::JoinSet,
    time,
};

use self::site::{Command, Site, Status};

const REQUEST_INTERVAL: Duration = Duration::from_millis(500);
const REQUEST_ATTEMPTS: usize = 40;
/// Commands that wait for the site, and transmissions that nobody has fetched.
const BACKLOG: usize = 256;

/// Who an [`Rfss`] is, and which groups it has members on.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct RfssSettings {
    /// Its SIP address, on loopback. Default: any free port.
    pub listen: SocketAddr,
    /// Its name in the gateway's `rfss_peers`. Default: `02.002.abcde.p25dr`.
    pub name: String,
    /// The gateway's `listen`, on loopback.
    pub gateway: SocketAddr,
    /// The name that the gateway's `rfss`, `system` and `wacn` make. Default: `01.002.abcde.p25dr`.
    pub gateway_name: String,
    /// The groups that it registers for.
    pub talkgroups: Vec<u32>,
}

impl RfssSettings {
    /// An RFSS on the defaults.
    pub fn new(gateway: SocketAddr, talkgroups: impl IntoIterator<Item = u32>) -> Self {
        Self {
            listen: (Ipv4Addr::LOCALHOST, 0).into(),
            name: "02.002.abcde.p25dr".into(),
            gateway,
            gateway_name: "01.002.abcde.p25dr".into(),
            talkgroups: talkgroups.into_iter().collect(),
        }
    }
}

/// One press of a radio's button.
#[derive(Debug, Clone)]
pub struct Talk {
    /// The unit ID.
    pub radio: u32,
    /// The group.
    pub talkgroup: u32,
    /// It signals an emergency.
    pub emergency: bool,
    /// Its end packet is lost.
    pub no_end: bool,
}

impl Talk {
    /// An ordinary transmission to a group.
    pub fn group(radio: u32, talkgroup: u32) -> Self {
        Self { radio, talkgroup, emergency: false, no_end: false }
    }
}

/// One press of a radio's button in a unit-to-unit call.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct UnitTalk {
    /// The unit ID.
    pub radio: u32,
    /// The unit that it calls, unless it is in a call already.
    pub to: u32,
    /// It signals an emergency.
    pub emergency: bool,
    /// It calls without an availability check.
    pub direct: bool,
}

impl UnitTalk {
    /// An ordinary transmission.
    pub fn new(radio: u32, to: u32) -> Self {
        Self { radio, to, emergency: false, direct: false }
    }
}

/// What became of a [`Talk`].
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Outcome {
    /// It was granted, and all of it was sent.
    Sent,
    /// It was denied, and no speech was sent.
    Denied,
    /// It was granted, and then told to stop.
    Revoked,
}

/// A talk spurt from the gateway.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct Transmission {
    /// The unit ID that the radios show.
    pub source: RadioId,
    /// The group, which is zero in a unit-to-unit call.
    pub talkgroup: Talkgroup,
    /// The radio that heard it, in a unit-to-unit call.
    pub unit: Option<RadioId>,
    /// It signalled an emergency.
    pub emergency: bool,
    /// Each frame, and when it arrived.
    pub frames: Vec<(Instant, Frame)>,
    /// It ended with an end packet, and not merely with the call or the next spurt.
    pub ended: bool,
}

/// An RFSS that keeps its groups registered and accepts every call. Dropping it sends no BYE, like
/// a power failure.
///
/// Its sockets and its SIP run in a task of their own. The methods send that task commands, and
/// watch its status.
#[derive(Debug)]
pub struct Rfss {
    local: SocketAddr,
    system: SystemId,
    spurts: AtomicU8,
    commands: mpsc::Sender<Command>,
    status: watch::Receiver<Status>,
    transmissions: Mutex<mpsc::Receiver<Transmission>>,
    _site: JoinSet<()>,
}

impl Rfss {
    /// Binds its sockets. The gateway may start later, with [`Self::local_addr`] in `rfss_peers`.
    pub async fn start(settings: RfssSettings, tap: Tap) -> io::Result<Self> {
        let name = |text| RfssName::parse(text).ok_or(io::ErrorKind::InvalidInput);
        let (own, home) = (name(&settings.name)?, name(&settings.gateway_name)?);
        let (commands, received) = mpsc::channel(BACKLOG);
        let (heard, transmissions) = mpsc::channel(BACKLOG);
        let site = Site::bind(&settings, own, home, heard, tap).await?;
        let (local, status, mut task) = (site.local_addr(), site.status(), JoinSet::new());
        task.spawn(site.run(received));
        let (spurts, transmissions) = (AtomicU8::new(0), Mutex::new(transmissions));
        Ok(Self { local, system: own.system, spurts, commands, status, transmissions, _site: task })
    }

    /// Its SIP address.
    pub fn local_addr(&self) -> SocketAddr {
        self.local
    }

    /// Waits until the gateway has accepted the registration of every group.
    pub async fn registered(&self) {
        let _ = self.status.clone().wait_for(|status| status.unregistered.is_empty()).await;
    }

    /// A radio asks for the floor, and once it is granted sends IMBE `frames` in real time. The
    /// RFSS sets the call up if it is in none. Fails with `TimedOut` if no verdict comes.
    pub async fn talk(&self, talk: &Talk, frames: &[Frame]) -> io::Result<Outcome> {
        self.press(talk, None, frames).await
    }

    /// The same in the radio's unit-to-unit call. If that is refused, the outcome is a denial.
    pub async fn talk_to_unit(&self, talk: &UnitTalk, frames: &[Frame]) -> io::Result<Outcome> {
        let press = Talk { emergency: talk.emergency, ..Talk::group(talk.radio, 0) };
        self.press(&press, Some(talk), frames).await
    }

    /// Registers a radio at the gateway as its home, and waits until that is accepted.
    pub async fn register_unit(&self, radio: u32) -> io::Result<()> {
        self.command(Command::RegisterUnit(RadioId(radio))).await?;
        self.wait_for(|status| status.units.contains(&RadioId(radio))).await
    }

    /// Ends the unit-to-unit call of `radio`.
    pub async fn hang_up(&self, radio: u32) -> io::Result<()> {
        self.command(Command::HangUp(Destination::Radio(RadioId(radio)))).await
    }

    /// Waits until `radio` is in a unit-to-unit call, or in none.
    pub async fn unit_in_call(&self, radio: u32, in_call: bool) -> io::Result<()> {
        let party = Destination::Radio(RadioId(radio));
        self.wait_for(|status| status.calls.contains(&party) == in_call).await
    }

    async fn wait_for(&self, holds: impl FnMut(&Status) -> bool) -> io::Result<()> {
        self.status.clone().wait_for(holds).await.map(drop).map_err(io::Error::other)
    }

    /// One press of the button: the request, then the speech if it is granted, and the end.
    async fn press(
        &self,
        talk: &Talk,
        unit: Option<&UnitTalk>,
        frames: &[Frame],
    ) -> io::Result<Outcome> {
        // A serving RFSS uses the even numbers from 2 to 126.
        let tsn = 2 + self.spurts.fetch_add(1, Ordering::Relaxed) % 63 * 2;
        let group = Talkgroup(talk.talkgroup);
        let party =
            unit.map_or(Destination::Talkgroup(group), |it| Destination::Radio(RadioId(it.radio)));
        let bare = |kind| Payload::new(PacketType::new(kind, tsn, talk.emergency));
        let named = |kind| bare(kind).with(Body::Ptt(PttWord::new(self.system, talk.radio)));
        let mut status = self.status.clone();
        let mut outcome = match self.request_floor(party, unit, tsn, &named(Kind::Request)).await? {
            Kind::Grant => Outcome::Sent,
            _ => Outcome::Denied,
        };
        if outcome == Outcome::Sent {
            self.command(Command::Send(
                party,
                named(Kind::Progress).with(Body::Header(HeaderWord::clear(group))),
            ))
            .await?;
            let mut beat = time::interval(Codec::Imbe.frame_duration());
            for (count, frame) in frames.iter().enumerate() {
                beat.tick().await;
                if status.borrow_and_update().verdicts.get(&tsn) == Some(&Kind::Deny) {
                    outcome = Outcome::Revoked;
                    break;
                }
                let imbe = frame
                    .data()
                    .unwrap_or(Codec::Imbe.silence())
                    .try_into()
                    .map_err(io::Error::other)?;
                self.command(Command::Send(
                    party,
                    named(Kind::Progress).with(Body::Voice(Voice::clear(count, imbe))),
                ))
                .await?;
            }
        }
        if !talk.no_end {
            self.command(Command::Send(party, bare(Kind::End))).await?;
        }
        self.command(Command::Forget(tsn)).await?;
        Ok(outcome)
    }

    /// Makes its running call on `talkgroup` an emergency by re-INVITE, or cancels that.
    pub async fn set_emergency(&self, talkgroup: u32, emergency: bool) -> io::Result<()> {
        self.command(Command::SetEmergency(Destination::Talkgroup(Talkgroup(talkgroup)), emergency))
            .await
    }

    /// Waits for the end of the next transmission from the gateway.
    pub async fn next_transmission(&self) -> Option<Transmission> {
        self.transmissions.lock().await.recv().await
    }

    /// Repeats `request` until a grant or a deny comes, and returns which.
    async fn request_floor(
        &self,
        party: Destination,
        unit: Option<&UnitTalk>,
        tsn: u8,
        request: &Payload,
    ) -> io::Result<Kind> {
        let mut status = self.status.clone();
        for _ in 0..REQUEST_ATTEMPTS {
            self.command(Command::Request(party, unit.cloned(), request.clone())).await?;
            let decided = status.wait_for(|status| status.verdicts.contains_key(&tsn));
            if let Ok(status) = time::timeout(REQUEST_INTERVAL, decided).await {
                return Ok(status.map_err(io::Error::other)?.verdicts[&tsn]);
            }
        }
        Err(io::ErrorKind::TimedOut.into())
    }

    async fn command(&self, command: Command) -> io::Result<()> {
        self.commands.send(command).await.map_err(io::Error::other)
    }
}
