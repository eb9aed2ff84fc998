//! Short calls of many kinds, on the radio system whose link flaps.

use std::{
    collections::BTreeMap,
    io,
    sync::Mutex,
    time::{Duration, Instant},
};

use iwf_tests::{
    Clip, McSystem, ambe, id, pause, radio,
    sim::{
        repeater::Talk,
        station::{Call, Station},
    },
    wide,
};
use lmr_adapters::Frame;
use mcptt_core::{
    GroupId,
    flow::{CallType, Flow, Modification, Participants, Refusal, ReleaseReason},
};
use rand::{Rng, SeedableRng, rngs::StdRng, seq::SliceRandom};
use tokio::time::timeout;

use crate::setup::{RELEASE_DIAL, Setup};

pub const FIRST_RADIO: u32 = 3_200_000;
const CREWS: u32 = 4;
/// Of each talk burst.
const FRAMES: usize = 24;
/// A radio's call that has not reached the client by then never reached the gateway.
const RADIO_CALL_TIMEOUT: Duration = Duration::from_secs(4);

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Kind {
    List,
    Criteria,
    Emergency,
    Modified,
    Private,
    Prearranged,
    /// The client gives up within 100 ms.
    Cancelled,
    /// The client disappears with the floor, and says no goodbye.
    Vanished,
    /// A radio starts the call, and ends it.
    Dialled,
    /// A radio starts the call with no terminator, and nobody ends it.
    Forsaken,
    /// To a radio that does not exist.
    Unknown,
}

impl Kind {
    pub const ALL: [Self; 11] = [
        Self::List,
        Self::Criteria,
        Self::Emergency,
        Self::Modified,
        Self::Private,
        Self::Prearranged,
        Self::Cancelled,
        Self::Vanished,
        Self::Dialled,
        Self::Forsaken,
        Self::Unknown,
    ];
}

#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord)]
pub enum Outcome {
    Answered,
    Cancelled,
    Refused(u16),
    /// A radio's call did not reach the client.
    Unheard,
    /// Something that must be answered was not.
    Failed(String),
}

#[derive(Debug, Default)]
pub struct Tally {
    pub outcomes: BTreeMap<(Kind, Outcome), u32>,
    /// Calls that should be answered, and met no flap.
    pub fair: u32,
    pub fair_answered: u32,
}

/// How often the link was cut, the gateway saw it down, and the repeater came back.
#[derive(Debug, Clone, Copy, Default, PartialEq)]
pub struct Flaps {
    pub cuts: u32,
    pub noticed: u32,
    pub recoveries: u32,
}

/// A client and three radios, which make one call after another.
#[derive(Debug, Clone, Copy)]
pub struct Crew(u32);

impl Crew {
    pub fn all() -> impl Iterator<Item = Self> {
        (1..=CREWS).map(Self)
    }

    fn name(self) -> String {
        format!("crew-{}", self.0)
    }

    fn radios(self) -> [u32; 3] {
        [1, 2, 3].map(|n| FIRST_RADIO + 10 * self.0 + n)
    }

    fn group(self) -> GroupId {
        id(&format!("sip:team-{}@mc.example", self.0))
    }

    /// Its standing group's talkgroup, and also what its radios dial.
    fn number(self) -> u32 {
        100 + self.0
    }

    pub fn in_mc(self, mc: McSystem) -> String {
        let (user, group) = (mc.user_table(&self.name()), self.group());
        format!("{user}affiliations = ['{group}']\n[[group]]\nid = '{group}'\n")
    }

    pub fn in_gateway(self) -> String {
        let (name, number) = (self.name(), self.number());
        let user = |n| format!("[[user]]\nid = '{}'\nattributes.crew = '{name}'\n", radio(n));
        format!(
            "{}[[trigger]]\nlmr = 'hills'\ndial = {number}\ninvite = ['sip:{name}@mc.example']\n\
             [[group]]\nid = '{}'\ntalkgroups = [{{ lmr = 'hills', id = {number} }}]\n",
            self.radios().map(user).concat(),
            self.group(),
        )
    }
}

pub struct Churn<'a> {
    setup: &'a Setup,
    end: Instant,
    seed: u64,
    speech: Vec<i16>,
    frames: Vec<Frame>,
    pub tally: Mutex<Tally>,
    pub flaps: Mutex<Flaps>,
}

impl<'a> Churn<'a> {
    pub fn new(setup: &'a Setup, end: Instant, seed: u64) -> Self {
        let speech = wide(Clip::Dispatcher)[..FRAMES * 320].to_vec();
        let frames = ambe(Clip::Engine)[..FRAMES].to_vec();
        Self { setup, end, seed, speech, frames, tally: Mutex::default(), flaps: Mutex::default() }
    }

    /// Cuts the link for longer than its timeout, about twice a minute.
    pub async fn flap(&self) {
        let mut random = StdRng::seed_from_u64(self.seed);
        let is_up =
            async || self.setup.gateway.metric("iwf_lmr_link_up lmr=\"hills\"").await == 1.0;
        loop {
            let up = Duration::from_millis(random.random_range(15_000..35_000));
            if Instant::now() + up > self.end {
                return;
            }
            tokio::time::sleep(up).await;
            self.flaps.lock().unwrap().cuts += 1;
            self.setup.network.set_down(true);
            pause(random.random_range(4000..7000)).await;
            let noticed = !is_up().await;
            self.setup.network.set_down(false);
            self.setup.gateway.wait_for_metric("iwf_lmr_link_up lmr=\"hills\"", 1).await;
            let mut flaps = self.flaps.lock().unwrap();
            flaps.noticed += u32::from(noticed);
            flaps.recoveries += 1;
        }
    }

    pub async fn run(&self, crew: Crew) {
        let mut random = StdRng::seed_from_u64(self.seed << 8 | u64::from(crew.0));
        let mut kinds = Kind::ALL;
        loop {
            kinds.shuffle(&mut random);
            for kind in kinds {
                if Instant::now() > self.end {
                    return;
                }
                let before = *self.flaps.lock().unwrap();
                let outcome =
                    self.call(crew, kind, &mut random).await.unwrap_or_else(|error| match error
                        .downcast::<Refusal>(
                    ) {
                        Ok(refusal) => Outcome::Refused(refusal.status()),
                        Err(error) => Outcome::Failed(error.to_string()),
                    });
                let calm =
                    before.cuts == before.recoveries && before == *self.flaps.lock().unwrap();
                {
                    let mut tally = self.tally.lock().unwrap();
                    if calm && !matches!(kind, Kind::Cancelled | Kind::Unknown) {
                        tally.fair += 1;
                        tally.fair_answered += u32::from(outcome == Outcome::Answered);
                    }
                    *tally.outcomes.entry((kind, outcome)).or_default() += 1;
                }
                pause(random.random_range(200..800)).await;
                self.until_free(crew).await;
            }
        }
    }

    /// A client that vanished last would stay registered for an hour.
    pub async fn sign_off(&self, crew: Crew) {
        self.setup.system.client(&crew.name()).await.sign_off().await;
    }

    async fn call(&self, crew: Crew, kind: Kind, random: &mut StdRng) -> io::Result<Outcome> {
        let client = self.setup.system.client(&crew.name()).await;
        let outcome = match kind {
            Kind::Dialled | Kind::Forsaken => self.radio_calls(crew, kind, &client).await,
            _ => self.client_calls(crew, kind, &client, random).await,
        };
        if kind != Kind::Vanished {
            client.sign_off().await;
        }
        outcome
    }

    async fn client_calls(
        &self,
        crew: Crew,
        kind: Kind,
        client: &Station,
        random: &mut StdRng,
    ) -> io::Result<Outcome> {
        let [first, second, third] = crew.radios().map(radio);
        let mut request = client.request(match kind {
            Kind::Criteria => Participants::Criteria(format!("crew={}", crew.name())),
            Kind::Private => Participants::Private(first),
            Kind::Prearranged => Participants::Prearranged(crew.group()),
            Kind::Unknown => Participants::List(vec![radio(7)]),
            _ => Participants::List(vec![first, second.clone()]),
        });
        if kind == Kind::Emergency {
            request.options.call_type = CallType::Emergency;
        }
        if kind == Kind::Cancelled {
            let leg = client.open(Flow::CallRequest(request));
            pause(random.random_range(0..100)).await;
            client.leave(leg, ReleaseReason::UserRequested);
            return Ok(Outcome::Cancelled);
        }
        let call = client.call(request).await?;
        match kind {
            Kind::Vanished => return client.take_floor(call.leg).await.map(|_| Outcome::Answered),
            Kind::Modified => {
                let change = Modification::Participants { add: vec![third], remove: vec![second] };
                client.modify(&call, change).await?.map_err(io::Error::other)?;
            }
            Kind::Prearranged => self.radio_talks(crew, crew.number()).await?,
            Kind::Criteria | Kind::Emergency => {
                if let Some(talkgroup) = self.talkgroup_of(&call).await {
                    self.radio_talks(crew, talkgroup).await?;
                }
            }
            _ => client.talk(call.leg, &self.speech).await?,
        }
        client.release(&call);
        Ok(Outcome::Answered)
    }

    async fn radio_calls(&self, crew: Crew, kind: Kind, client: &Station) -> io::Result<Outcome> {
        let [caller, ..] = crew.radios();
        let mut talk = Talk::private(caller, crew.number());
        talk.no_terminator = kind == Kind::Forsaken;
        self.setup.hills.talk(&talk, &self.frames).await?;
        let Ok(invitation) = timeout(RADIO_CALL_TIMEOUT, client.invitation()).await else {
            return Ok(Outcome::Unheard);
        };
        if kind == Kind::Dialled {
            pause(500).await;
            self.setup.hills.talk(&Talk::private(caller, RELEASE_DIAL), &self.frames).await?;
        }
        client.ended(invitation?.0.leg).await.map(|_| Outcome::Answered)
    }

    async fn radio_talks(&self, crew: Crew, talkgroup: u32) -> io::Result<()> {
        self.setup.hills.talk(&Talk::group(crew.radios()[0], talkgroup), &self.frames).await
    }

    async fn talkgroup_of(&self, call: &Call) -> Option<u32> {
        let (_, status) = self.setup.gateway.api("GET", "status", "").await;
        let mut calls = status["calls"].as_array()?.iter();
        let number = &calls.find(|known| known["group"] == call.group.as_str())?["id"];
        let links = status["links"].as_array()?.iter();
        let mut leases = links.filter_map(|link| link["pool"].as_array()).flatten();
        leases.find(|lease| lease["call"] == *number)?["talkgroup"].as_u64()?.try_into().ok()
    }

    /// Waits out the crew's last call, so that the next is not refused as busy. One that never
    /// ends shows as refusals, and in the gauges.
    async fn until_free(&self, crew: Crew) {
        let marks = [crew.name(), crew.group().to_string()];
        let marks: Vec<_> = marks.into_iter().chain(crew.radios().map(|n| n.to_string())).collect();
        for _ in 0..40 {
            let calls = self.setup.gateway.api("GET", "status", "").await.1["calls"].to_string();
            if !marks.iter().any(|mark| calls.contains(mark)) {
                return;
            }
            pause(500).await;
        }
    }
}
