//! What a change to one user costs, while many calls follow criteria. It runs `mcptt-core` in this
//! process, since HTTP would cost more than the change does.

use std::{
    path::Path,
    time::{Duration, Instant},
};

use anyhow::{Context, Result, ensure};
use mcptt_core::{
    McpttId,
    flow::{AdHocGroupCallRequest, AdHocGroupCallResponse, Flow, Participants},
    location::Position,
    media::MediaParameters,
    system::{Output, Party, Settings, System, UserChange},
};

use crate::table::{Row, percentile};

const CALLS: u32 = 1000;
/// Users whom each call has at first. The others are far away.
const MEMBERS: u32 = 20;
const CHANGES: u32 = 2000;

pub(crate) fn measure(_: &Path) -> Result<Vec<Row>> {
    let (mut usual, mut tenfold) = (City::new(100_000)?, City::new(1_000_000)?);
    // In turns, so that both see the same machine.
    let mut times = [Vec::new(), Vec::new()];
    for n in 0..CHANGES {
        times[0].extend(usual.change(n)?);
        times[1].extend(tenfold.change(n)?);
    }
    let figures =
        |times: &Vec<_>| [50, 99].map(|rank| percentile(times.clone(), rank).unwrap_or_default());
    let [[median, worst], [tenfold, tenfold_worst]] = times.each_ref().map(figures);
    let show = |median: Duration, worst: Duration| {
        format!("{} µs, p99 {} µs", median.as_micros(), worst.as_micros())
    };
    Ok(vec![
        Row {
            measure: "One user's change, with 100,000 users and 1,000 criteria calls".to_owned(),
            iwf: show(median, worst),
            target: "under 1 ms".to_owned(),
            met: Some(worst < Duration::from_millis(1)),
            ..Row::default()
        },
        Row {
            measure: "The same with 1,000,000 users".to_owned(),
            iwf: show(tenfold, tenfold_worst),
            target: "no slower, within 10%".to_owned(),
            met: Some(tenfold <= median.mul_f32(1.1)),
            ..Row::default()
        },
    ])
}

/// Incidents on a grid, each with a call for the fire units near it.
struct City {
    system: System,
    now: Instant,
    users: u32,
}

fn user(n: u32) -> Result<McpttId> {
    Ok(format!("sip:{n}@mc.example").parse()?)
}

fn incident(n: u32) -> Result<Position> {
    Position::new(50.0 + f64::from(n / 40) / 10.0, 10.0 + f64::from(n % 40) / 10.0)
        .context("no position")
}

impl City {
    fn new(users: u32) -> Result<Self> {
        let mut city = Self {
            system: System::new(Settings::new("mc.example".parse()?), 1),
            now: Instant::now(),
            users,
        };
        let enrol = |city: &mut Self, n: u32, at| -> Result<()> {
            let role = UserChange::Attribute("role".to_owned(), Some("fire".to_owned()));
            for change in [role, UserChange::Located(incident(at)?), UserChange::Available(true)] {
                city.system.handle_user(city.now, &user(n)?, change);
            }
            Ok(())
        };
        for n in 0..users {
            enrol(
                &mut city,
                n,
                if n < CALLS * MEMBERS { n % CALLS } else { 2 * CALLS + n % CALLS },
            )?;
        }
        let start = Instant::now();
        for n in 0..CALLS {
            let at = incident(n)?;
            let criteria =
                format!("role=fire|ems, within=2km@{}/{}", at.latitude(), at.longitude());
            let offer = MediaParameters::default();
            let request = AdHocGroupCallRequest::new(
                user(n)?.into(),
                Participants::Criteria(criteria),
                offer,
            );
            let leg = city.system.open_leg(Party::User(user(n)?));
            city.system.handle_flow(city.now, leg, Flow::CallRequest(request));
            ensure!(city.settle() == MEMBERS - 1, "call {n} has not invited its members");
        }
        eprintln!(
            "{users} users: a call by criteria takes {:?} to set up",
            start.elapsed() / CALLS
        );
        ensure!(city.system.watch_count() == CALLS as usize, "the criteria are not watched");
        Ok(city)
    }

    /// A user from far away arrives at an incident, signs off, and signs on again.
    fn change(&mut self, n: u32) -> Result<Vec<Duration>> {
        let others = self.users - CALLS * MEMBERS;
        let (user, at) = (user(CALLS * MEMBERS + n * (others / CHANGES))?, incident(n % CALLS)?);
        let timed = |(change, invitations)| {
            let start = Instant::now();
            self.system.handle_user(self.now, &user, change);
            let time = start.elapsed();
            ensure!(self.settle() == invitations, "the call does not follow {user}");
            Ok(time)
        };
        let (off, on) = (UserChange::Available(false), UserChange::Available(true));
        [(UserChange::Located(at), 1), (off, 0), (on, 1)].into_iter().map(timed).collect()
    }

    /// Accepts every invitation, and counts them.
    fn settle(&mut self) -> u32 {
        let mut invited = 0;
        while let Some(output) = self.system.poll_output() {
            if let Output::Flow(leg, _, Flow::Invitation(request)) = output {
                let response = AdHocGroupCallResponse::to(&request, Ok(request.sdp_offer.clone()));
                self.system.handle_flow(self.now, leg, Flow::CallResponse(response));
                invited += 1;
            }
        }
        invited
    }
}
