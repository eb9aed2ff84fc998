//! The registering side: sends REGISTER, refreshes it, and tries again after a failure.

use std::time::{Duration, Instant};

use rand::Rng;
use tracing::debug;

use super::{DEFAULT_EXPIRES, lifetime};
use crate::{
    Endpoint, Event, Method, NameAddr, RegistrationId, Request, Response, Target,
    endpoint::{Outgoing, Usage},
    timers::Timer,
};

const MIN_PAUSE: Duration = Duration::from_secs(1);
const MAX_RETRY_PAUSE: Duration = Duration::from_secs(60);

/// A registration that we keep alive. All its REGISTERs share one Call-ID, and their CSeq counts
/// up.
#[derive(Debug)]
pub(crate) struct Registration {
    request: Request,
    target: Target,
    pub(crate) sequence: u32,
    retry_pause: Duration,
}

impl Registration {
    fn next(&mut self, usage: Usage) -> Outgoing {
        self.sequence += 1;
        self.request.set_header("CSeq", format_args!("{} REGISTER", self.sequence));
        Outgoing::new(self.request.clone(), self.target.clone(), usage)
    }
}

impl Endpoint {
    /// Registers the request's To for its Expires (default: 3,600 s), and refreshes that halfway.
    /// After a failure it tries again, at pauses that double up to a minute. Each outcome is an
    /// [`Event::Registration`].
    pub fn register(
        &mut self,
        now: Instant,
        mut request: Request,
        target: impl Into<Target>,
    ) -> RegistrationId {
        let (id, target) = (RegistrationId(self.next_id()), target.into());
        request.method = Method::Register;
        request.default_header("Expires", DEFAULT_EXPIRES.as_secs());
        self.complete_initial(&mut request, target.path.hop.transport);
        self.registrations
            .insert(id, Registration { request, target, sequence: 0, retry_pause: MIN_PAUSE });
        self.send_register(now, id);
        id
    }

    /// Refreshes a registration ahead of time, as when its registrar may have restarted. Does
    /// nothing while a REGISTER is open.
    pub fn refresh_registration(&mut self, now: Instant, registration: RegistrationId) {
        if self.timers.deadline(&Timer::Registration(registration)).is_some() {
            self.timers.stop(&Timer::Registration(registration));
            self.send_register(now, registration);
        }
    }

    /// Stops refreshing a registration, and asks the registrar to remove it.
    pub fn unregister(&mut self, now: Instant, registration: RegistrationId) {
        self.timers.stop(&Timer::Registration(registration));
        let Some(mut registration) = self.registrations.remove(&registration) else { return };
        let request = &mut registration.request;
        request.set_header("Expires", 0);
        if let Some(contact) =
            request.address("Contact").filter(|contact| contact.parameter("expires").is_some())
        {
            request.set_header("Contact", contact.with_parameter("expires", "0"));
        }
        self.start_client(now, registration.next(Usage::Unobserved));
    }

    pub(crate) fn send_register(&mut self, now: Instant, id: RegistrationId) {
        if let Some(register) =
            self.registrations.get_mut(&id).map(|kept| kept.next(Usage::Register(id)))
        {
            self.start_client(now, register);
        }
    }

    pub(crate) fn handle_register_response(
        &mut self,
        now: Instant,
        id: RegistrationId,
        request: &Request,
        response: Response,
    ) {
        let Some(registration) = self.registrations.get_mut(&id) else { return };
        let pause = if response.is_success() {
            registration.retry_pause = MIN_PAUSE;
            // Keep the Expires that was accepted, which a 423 may have raised.
            registration.request.remove_header("Expires");
            registration.request.copy_headers(request, &["Expires"]);
            let ours = request.address("Contact");
            let mut listed =
                response.list("Contact").filter_map(|contact| contact.parse::<NameAddr>().ok());
            let listed = listed
                .find(|contact| ours.as_ref().is_some_and(|ours| ours.uri() == contact.uri()));
            let granted = lifetime(listed.as_ref(), &response).or(lifetime(ours.as_ref(), request));
            (granted.unwrap_or(DEFAULT_EXPIRES) / 2).max(MIN_PAUSE / 2)
        } else {
            // Spread out, so that the clients of a restarted registrar do not return together.
            let pause = registration.retry_pause.mul_f64(self.random.random_range(0.75..=1.0));
            registration.retry_pause = (registration.retry_pause * 2).min(MAX_RETRY_PAUSE);
            pause.max(response.seconds("Retry-After").unwrap_or_default().min(DEFAULT_EXPIRES))
        };
        debug!(
            call_id = request.call_id(),
            status = response.status(),
            ?pause,
            "next REGISTER scheduled"
        );
        self.timers.set(Timer::Registration(id), now + pause);
        self.events.push_back(Event::Registration { registration: id, response });
    }
}
