//! Three interconnected systems and their clients, in virtual time.
//!
//! Systems are `a`, `b` and `c`. `ben@b` stands for `sip:ben@b.example`.

use std::{
    collections::{BTreeMap, BTreeSet, VecDeque},
    fmt::Debug,
    str::FromStr,
    time::{Duration, Instant},
};

use mcptt_core::{
    GroupId, LegId, McpttId, floor,
    flow::*,
    media::{FloorParameters, MediaParameters},
    system::{Output, Participation, Party, Peer, Profile, Settings, System, UserChange},
};

pub(crate) fn id<T: FromStr<Err: Debug>>(short: &str) -> T {
    format!("sip:{short}.example").parse().unwrap()
}

pub(crate) fn ids(short: &str) -> Vec<McpttId> {
    short.split_whitespace().map(id).collect()
}

pub(crate) fn user(short: &str) -> User {
    id::<McpttId>(short).into()
}

pub(crate) fn list(short: &str) -> Participants {
    Participants::List(ids(short))
}

pub(crate) fn criteria(text: &str) -> Participants {
    Participants::Criteria(text.to_owned())
}

pub(crate) fn profile<'s>(settings: &'s mut Settings, user: &str) -> &'s mut Profile {
    settings.profiles.entry(id(user)).or_default()
}

/// A request with floor control and queueing.
pub(crate) fn request(caller: &str, participants: Participants) -> AdHocGroupCallRequest {
    let (mut offer, mut floor) = (MediaParameters::default(), FloorParameters::default());
    (floor.queueing, floor.priority) = (true, Some(255));
    offer.floor = Some(floor);
    AdHocGroupCallRequest::new(user(caller), participants, offer)
}

fn short(uri: &impl ToString) -> String {
    uri.to_string().trim_start_matches("sip:").trim_end_matches(".example").to_owned()
}

fn party(name: &str) -> Party {
    if name.contains('@') {
        Party::User(id(name))
    } else {
        Party::Peer(format!("{name}.example").parse().unwrap())
    }
}

/// A system or a client, and its name for a leg.
type End = (String, LegId);

#[derive(Debug)]
enum Payload {
    Flow(Flow),
    Floor(floor::Message),
    Message(Message),
}

#[derive(Debug)]
pub(crate) struct Net {
    pub now: Instant,
    pub systems: BTreeMap<String, System>,
    /// Clients that leave invitations to the scenario, and systems that hear nothing.
    pub silent: BTreeSet<String>,
    /// Each client's latest leg.
    legs: BTreeMap<String, LegId>,
    wires: BTreeMap<End, End>,
    in_flight: VecDeque<(End, String, Payload)>,
    flows: Vec<(String, String, Flow)>,
    messages: Vec<(String, Message)>,
    floor: Vec<(String, floor::Message)>,
    trace: Vec<String>,
    floor_trace: Vec<String>,
    last_leg: u64,
}

impl Net {
    pub(crate) fn new(configure: impl FnOnce(&mut Settings, &mut Settings, &mut Settings)) -> Self {
        let names = ["a", "b", "c"];
        let domain = |name| format!("{name}.example").parse().unwrap();
        let [mut a, mut b, mut c] = names.map(|name| {
            let mut settings = Settings::new(domain(name));
            settings.peers = names
                .into_iter()
                .filter(|other| *other != name)
                .map(|other| Peer::new(domain(other)))
                .collect();
            settings
        });
        configure(&mut a, &mut b, &mut c);
        let systems = names
            .into_iter()
            .zip([a, b, c])
            .zip(1..)
            .map(|((name, settings), seed)| (name.to_owned(), System::new(settings, seed)));
        let (silent, legs, wires, in_flight, flows, messages, floor, trace, floor_trace) =
            Default::default();
        Self {
            now: Instant::now(),
            systems: systems.collect(),
            silent,
            legs,
            wires,
            in_flight,
            flows,
            messages,
            floor,
            trace,
            floor_trace,
            last_leg: 0,
        }
    }

    pub(crate) fn plain() -> Self {
        Self::new(|_, _, _| {})
    }

    fn home(client: &str) -> String {
        client.split_once('@').unwrap().1.to_owned()
    }

    /// News about a user, for their own system. Like every step, it takes effect at [`Self::run`].
    pub(crate) fn change(&mut self, user: &str, change: UserChange) -> &mut Self {
        self.systems.get_mut(&Self::home(user)).unwrap().handle_user(self.now, &id(user), change);
        self.collect()
    }

    /// System `a` takes new settings.
    pub(crate) fn reconfigure(&mut self, change: impl FnOnce(&mut Settings)) -> &mut Self {
        let system = self.systems.get_mut("a").unwrap();
        let mut settings = system.settings().clone();
        change(&mut settings);
        system.reconfigure(settings);
        self.collect().wait(0.0)
    }

    /// These users are there, with this role.
    pub(crate) fn role(&mut self, users: &str, role: &str) -> &mut Self {
        for user in users.split(' ') {
            self.change(user, UserChange::Attribute("role".to_owned(), Some(role.to_owned())));
            self.change(user, UserChange::Available(true));
        }
        self
    }

    /// These visitors go, and their system has had the time to stop repeating that they are there.
    pub(crate) fn sign_off(&mut self, users: &str) -> &mut Self {
        for user in users.split(' ') {
            self.change(user, UserChange::Available(false));
        }
        self.wait(30.0)
    }

    /// A client opens a leg.
    pub(crate) fn open(&mut self, client: &str, flow: Flow) -> &mut Self {
        self.new_leg(client);
        self.send(client, flow)
    }

    fn new_leg(&mut self, client: &str) -> LegId {
        self.last_leg += 1;
        self.legs.insert(client.to_owned(), LegId(self.last_leg));
        LegId(self.last_leg)
    }

    pub(crate) fn call(&mut self, request: AdHocGroupCallRequest) -> &mut Self {
        self.open(&short(&request.caller.id), Flow::CallRequest(request))
    }

    /// Ana of system `a` has a call up, and nothing is in the trace.
    pub(crate) fn establish(&mut self, participants: Participants) -> GroupId {
        self.call(request("ana@a", participants)).skip();
        let response = self.response("ana@a");
        assert!(response.result.is_ok(), "{response:?}");
        response.group.unwrap()
    }

    pub(crate) fn send(&mut self, client: &str, flow: Flow) -> &mut Self {
        self.post((client.to_owned(), self.legs[client]), Self::home(client), Payload::Flow(flow))
    }

    pub(crate) fn floor(&mut self, client: &str, message: impl Into<floor::Message>) -> &mut Self {
        self.post(
            (client.to_owned(), self.legs[client]),
            Self::home(client),
            Payload::Floor(message.into()),
        )
    }

    /// The client's system takes a message, or refuses it.
    pub(crate) fn tell(&mut self, from: &str, to: &str, message: Message) -> Result<(), Refusal> {
        let outcome =
            self.systems.get_mut(to).unwrap().handle_message(self.now, &party(from), message);
        self.collect();
        outcome
    }

    /// The client's RTP is arriving at its system.
    pub(crate) fn speech(&mut self, client: &str) -> &mut Self {
        let (system, leg) = self.far_end(client);
        self.systems.get_mut(&system).unwrap().handle_speech(self.now, leg);
        self.collect()
    }

    fn far_end(&self, client: &str) -> End {
        self.wires[&(client.to_owned(), self.legs[client])].clone()
    }

    /// The clients whom the speech of `client` reaches, through however many systems.
    pub(crate) fn listeners(&self, client: &str) -> String {
        let (mut open, mut reached) = (vec![self.far_end(client)], BTreeSet::new());
        while let Some((name, leg)) = open.pop() {
            match self.systems.get(&name) {
                Some(system) => open.extend(
                    system
                        .listeners(leg)
                        .into_iter()
                        .map(|to| self.wires[&(name.clone(), to)].clone()),
                ),
                None => assert!(reached.insert(name), "heard twice"),
            }
        }
        reached.into_iter().collect::<Vec<_>>().join(" ")
    }

    pub(crate) fn accept(&mut self, client: &str, alias: Option<&str>) -> &mut Self {
        let invitation = self.invitation(client);
        let mut response =
            AdHocGroupCallResponse::to(&invitation, Ok(invitation.sdp_offer.clone()));
        response.responder_alias = alias.map(id);
        self.send(client, Flow::CallResponse(response))
    }

    pub(crate) fn decline(&mut self, client: &str) -> &mut Self {
        self.refuse(client, Refusal::Declined)
    }

    pub(crate) fn refuse(&mut self, client: &str, refusal: Refusal) -> &mut Self {
        self.send(
            client,
            Flow::CallResponse(AdHocGroupCallResponse::to(&self.invitation(client), Err(refusal))),
        )
    }

    pub(crate) fn leave(&mut self, client: &str, reason: ReleaseReason) -> &mut Self {
        self.send(client, Flow::LeaveRequest(LeaveRequest::new(reason)))
    }

    pub(crate) fn release(&mut self, client: &str) -> &mut Self {
        self.send(
            client,
            Flow::ReleaseRequest(ReleaseRequest::new(
                Some(user(client)),
                None,
                ReleaseReason::UserRequested,
            )),
        )
    }

    pub(crate) fn modify(
        &mut self,
        client: &str,
        group: &GroupId,
        modification: Modification,
    ) -> &mut Self {
        self.send(
            client,
            Flow::ModifyRequest(ModifyRequest::new(user(client), group.clone(), modification)),
        )
    }

    /// The latest flow to `to` that `pick` wants.
    pub(crate) fn last<T>(&self, to: &str, pick: impl Fn(&Flow) -> Option<&T>) -> T
    where
        T: Clone,
    {
        self.flows
            .iter()
            .rev()
            .filter(|(_, receiver, _)| receiver == to)
            .find_map(|(_, _, flow)| pick(flow))
            .unwrap()
            .clone()
    }

    pub(crate) fn invitation(&self, to: &str) -> IwfAdHocGroupCallRequest {
        self.last(
            to,
            |flow| if let Flow::Invitation(request) = flow { Some(request) } else { None },
        )
    }

    pub(crate) fn response(&self, to: &str) -> AdHocGroupCallResponse {
        self.last(
            to,
            |flow| if let Flow::CallResponse(response) = flow { Some(response) } else { None },
        )
    }

    pub(crate) fn modified(&self, to: &str) -> Result<Modified, Refusal> {
        self.last(to, |flow| {
            if let Flow::ModifyResponse(response) = flow { Some(&response.result) } else { None }
        })
    }

    pub(crate) fn last_message(&self, to: &str) -> Message {
        self.messages.iter().rfind(|(receiver, _)| receiver == to).unwrap().1.clone()
    }

    pub(crate) fn last_floor(&self, to: &str) -> floor::Message {
        self.floor.iter().rfind(|(receiver, _)| receiver == to).unwrap().1.clone()
    }

    fn post(&mut self, from: End, to: String, payload: Payload) -> &mut Self {
        let (trace, text) = match &payload {
            Payload::Flow(flow) => (&mut self.trace, describe(flow)),
            Payload::Message(message) => (&mut self.trace, describe_message(message)),
            Payload::Floor(message) => (&mut self.floor_trace, describe_floor(&message.body)),
        };
        trace.push(format!("{} > {to}: {text}", from.0).trim_end().to_owned());
        self.in_flight.push_back((from, to, payload));
        self
    }

    fn collect(&mut self) -> &mut Self {
        let name = |party: Party| match party {
            Party::User(user) => short(&user),
            Party::Peer(domain) => short(&domain),
        };
        for from in ["a", "b", "c"].map(String::from) {
            while let Some(output) = self.systems.get_mut(&from).unwrap().poll_output() {
                match output {
                    Output::Flow(leg, to, flow) => {
                        self.post((from.clone(), leg), name(to), Payload::Flow(flow))
                    }
                    Output::Floor(leg, to, message) => {
                        self.post((from.clone(), leg), name(to), Payload::Floor(message))
                    }
                    Output::Message(to, message) => {
                        self.post((from.clone(), LegId(0)), name(to), Payload::Message(message))
                    }
                    _ => self,
                };
            }
        }
        self
    }

    /// Delivers everything, in the order in which it was sent.
    pub(crate) fn run(&mut self) -> &mut Self {
        for _ in 0..10_000 {
            let Some((from, to, payload)) = self.in_flight.pop_front() else { return self };
            self.deliver(from, &to, payload);
            self.collect();
        }
        panic!("the systems do not come to rest");
    }

    fn deliver(&mut self, from: End, to: &str, payload: Payload) {
        let (now, silent, sender) = (self.now, self.silent.contains(to), party(&from.0));
        if silent && self.systems.contains_key(to) {
            return;
        }
        if let Payload::Message(message) = payload {
            self.messages.push((to.to_owned(), message.clone()));
            if let Some(Err(refusal)) = self
                .systems
                .get_mut(to)
                .map(|system| system.handle_message(now, &sender, message.clone()))
            {
                self.trace.push(format!("{to} > {}: refused {}", from.0, refusal.label()));
                self.systems.get_mut(&from.0).unwrap().handle_undelivered(
                    now,
                    &party(to),
                    &message,
                    &refusal,
                );
            }
            return;
        }
        if !self.wires.contains_key(&from) {
            let leg = self
                .systems
                .get_mut(to)
                .map(|system| system.open_leg(sender))
                .unwrap_or_else(|| self.new_leg(to));
            self.wires.extend([
                (from.clone(), (to.to_owned(), leg)),
                ((to.to_owned(), leg), from.clone()),
            ]);
        }
        let leg = self.wires[&from].1;
        match (payload, self.systems.get_mut(to)) {
            (Payload::Floor(message), Some(system)) => system.handle_floor(now, leg, message),
            (Payload::Floor(message), None) => self.floor.push((to.to_owned(), message)),
            (Payload::Flow(flow), system) => {
                self.flows.push((from.0, to.to_owned(), flow.clone()));
                match (system, flow) {
                    (Some(system), flow) => system.handle_flow(now, leg, flow),
                    (None, Flow::Invitation(_)) if !silent => drop(self.accept(to, None)),
                    _ => {}
                }
            }
            (Payload::Message(_), _) => {}
        }
    }

    /// Lets time pass.
    pub(crate) fn wait(&mut self, seconds: f64) -> &mut Self {
        let end = self.run().now + Duration::from_secs_f64(seconds);
        while let Some(due) =
            self.systems.values().filter_map(System::poll_timeout).min().filter(|due| *due <= end)
        {
            self.now = self.now.max(due);
            for system in self.systems.values_mut() {
                system.handle_timeout(self.now);
            }
            self.collect().run();
        }
        self.now = end;
        self
    }

    /// Runs, and forgets the traces.
    pub(crate) fn skip(&mut self) -> &mut Self {
        self.run();
        (self.trace, self.floor_trace) = Default::default();
        self
    }

    /// Runs. Exactly these flows have been sent since the last check, a line each.
    #[track_caller]
    pub(crate) fn expect(&mut self, lines: &str) -> &mut Self {
        assert_lines(&self.run().trace, lines);
        self.skip()
    }

    /// Likewise for floor control.
    #[track_caller]
    pub(crate) fn expect_floor(&mut self, lines: &str) -> &mut Self {
        assert_lines(&self.run().floor_trace, lines);
        self.skip()
    }

    /// Who is in the one call of `a`.
    pub(crate) fn joined(&self) -> Vec<McpttId> {
        let participants = self.systems["a"].calls().next().unwrap().participants.into_iter();
        let joined = participants.filter(|(_, state)| *state == Participation::Joined);
        joined.map(|(user, _)| user).collect()
    }

    /// How many invitations `to` has had.
    pub(crate) fn invitations(&self, to: &str) -> usize {
        let theirs = self.flows.iter().filter(|(_, receiver, _)| receiver == to);
        theirs.filter(|(_, _, flow)| matches!(flow, Flow::Invitation(_))).count()
    }

    /// No system has a call, a watch or a timer.
    #[track_caller]
    pub(crate) fn expect_nothing_left(&mut self) {
        for (name, system) in &self.run().systems {
            assert_eq!(
                (system.call_count(), system.watch_count(), system.poll_timeout()),
                (0, 0, None),
                "system {name}"
            );
        }
    }
}

#[track_caller]
fn assert_lines(actual: &[String], expected: &str) {
    let expected: Vec<_> =
        expected.lines().map(str::trim).filter(|line| !line.is_empty()).collect();
    assert!(actual == expected, "the sequence was:\n{}\n", actual.join("\n"));
}

fn names(users: &[McpttId]) -> String {
    users.iter().map(short).collect::<Vec<_>>().join(" ")
}

fn describe(flow: &Flow) -> String {
    let outcome = |refusal: Option<&Refusal>| refusal.map_or("ok", Refusal::label).to_owned();
    let by = |user: &Option<User>| user.as_ref().map_or("-".to_owned(), |user| short(&user.id));
    let detail = match flow {
        Flow::Invitation(request) => format!("for {}", names(request.invitee.as_slice())),
        Flow::CallResponse(response) => outcome(response.result.as_ref().err()),
        Flow::ModifyResponse(response) => outcome(response.result.as_ref().err()),
        Flow::SubscribeResponse(result) => outcome(result.as_ref().err()),
        Flow::Notify(notify) => [
            ("joined", &notify.joined),
            ("left", &notify.left),
            ("missing", &notify.not_acknowledged),
        ]
        .into_iter()
        .filter(|(_, users)| !users.is_empty())
        .map(|(what, users)| format!("{what} {}", names(users)))
        .collect(),
        Flow::ReleaseRequest(request) => {
            format!("{} {}", by(&request.user), request.reason.label())
        }
        Flow::ReleaseResponse(response) | Flow::LeaveResponse(response) => by(&response.user),
        Flow::LeaveRequest(request) => request.reason.label().to_owned(),
        Flow::Redirection(notify) => {
            format!("{} is {}", short(&notify.primary_id), short(&notify.partner_id))
        }
        Flow::PreconfiguredGroupUpdate(update) => {
            format!("{} {}", short(&update.participant.id), short(&update.preconfigured_group))
        }
        Flow::CallTypeUpdate(update) => {
            format!("{:?} by {}", update.call_type, short(&update.user.id))
        }
        Flow::Roster(roster) => roster
            .users
            .iter()
            .map(|(user, status)| format!("{}={status:?} ", short(&user.id)))
            .collect(),
        _ => String::new(),
    };
    format!("{} {detail}", flow.name())
}

fn describe_message(message: &Message) -> String {
    let detail = match message {
        Message::GetUserlist(request) => request.criteria.clone(),
        Message::UserlistResponse(list, _)
        | Message::AddUsers(list)
        | Message::RemoveUsers(list) => names(&list.users),
        Message::Alert(alert) => format!("for {}", names(alert.target.as_slice())),
        Message::Migration { primary_id, partner_id, .. } => {
            format!("{} is {}", short(primary_id), short(partner_id))
        }
        Message::Affiliation { user, affiliated, .. } => format!("{} {affiliated}", short(user)),
        _ => String::new(),
    };
    format!("{} {detail}", message.name())
}

fn describe_floor(body: &floor::Body) -> String {
    let detail = match body {
        floor::Body::Taken(taken) => names(taken.user.as_slice()),
        floor::Body::Deny(floor::DenyCause(cause))
        | floor::Body::Revoke(floor::RevokeCause(cause)) => cause.to_string(),
        floor::Body::QueuePositionInfo { position, .. } => position.to_string(),
        _ => String::new(),
    };
    format!("{} {detail}", body.name().trim_start_matches("Floor "))
}
