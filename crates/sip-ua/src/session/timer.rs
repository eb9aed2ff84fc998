//! Session timers (RFC 4028).
//!
//! Each 2xx to an INVITE or UPDATE sets the session interval, and says which side refreshes. That
//! side sends a refresh after half the interval. Either side ends a session that expires.

use std::time::{Duration, Instant};

use tracing::debug;

use crate::{Content, Endpoint, Incoming, Request, Response, SessionId, parameter, timers::Timer};

/// The side that does not refresh gives up this long before expiry, at most (RFC 4028 10).
const EXPIRY_MARGIN: Duration = Duration::from_secs(32);
/// Whatever is agreed, a session is not refreshed more often than this.
const MIN_REFRESH_PAUSE: Duration = Duration::from_secs(1);

/// The side of an INVITE or UPDATE that refreshes the session.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Refresher {
    /// The side that sent the request.
    Uac,
    /// The side that answers it.
    Uas,
}

impl Refresher {
    fn of(message: &Content) -> Option<Self> {
        let name = parameter(message.header("Session-Expires")?, "refresher")?;
        [Self::Uac, Self::Uas].into_iter().find(|side| side.name().eq_ignore_ascii_case(&name))
    }

    fn name(self) -> &'static str {
        match self {
            Self::Uac => "uac",
            Self::Uas => "uas",
        }
    }

    fn write(self, interval: Duration, message: &mut Content) {
        message.set_header(
            "Session-Expires",
            format_args!("{};refresher={}", interval.as_secs(), self.name()),
        );
    }
}

/// The session timer that the last INVITE or UPDATE has negotiated.
#[derive(Debug, Clone, Copy)]
pub(super) struct SessionTimer {
    interval: Duration,
    /// The largest Min-SE of the last exchange.
    minimum: Option<Duration>,
    we_refresh: bool,
}

impl SessionTimer {
    /// Puts the present interval and refresher into a request of ours, so that they stay in force
    /// (RFC 4028 7.4).
    pub(super) fn add_to(self, request: &mut Request) {
        let refresher = if self.we_refresh { Refresher::Uac } else { Refresher::Uas };
        refresher.write(self.interval, request);
        if let Some(minimum) = self.minimum {
            request.set_header("Min-SE", minimum.as_secs());
        }
    }
}

fn supports_timer(request: &Request) -> bool {
    request.lists("Supported", "timer") || request.lists("Require", "timer")
}

impl Endpoint {
    /// Answers 422 if the request asks for too short an interval, and says whether it did.
    pub(super) fn refuse_short_interval(&mut self, now: Instant, incoming: &Incoming) -> bool {
        let least = self.settings.min_session_expires;
        let asked = incoming.request.seconds("Session-Expires");
        let refused = asked.is_some_and(|asked| asked < least) && supports_timer(&incoming.request);
        if refused {
            let response = Response::new(422).with_header("Min-SE", least.as_secs());
            self.reject(now, incoming.id, response, "session interval too small");
        }
        refused
    }

    /// Chooses the interval and the refresher, writes them into our 2xx, and starts the timer (RFC
    /// 4028 9).
    pub(super) fn grant_session_timer(
        &mut self,
        now: Instant,
        id: SessionId,
        request: &Request,
        response: &mut Response,
    ) {
        let minimum = request.seconds("Min-SE");
        let ours = self.settings.session_expires.map(|ours| ours.max(minimum.unwrap_or_default()));
        let asked = request
            .seconds("Session-Expires")
            .map(|asked| asked.max(self.settings.min_session_expires));
        // The shorter of the two intervals applies. If neither side wants a timer, there is none.
        let Some(interval) = asked.into_iter().chain(ours).min() else {
            return self.run_session_timer(now, id, None);
        };
        // A peer without session timers cannot refresh, so we do. Otherwise the choice is the
        // peer's, then the application's, and then whoever has refreshed so far goes on.
        let mut refresher = Refresher::Uas;
        if supports_timer(request) {
            let so_far = self.sessions.get(&id).and_then(|session| session.timer);
            let so_far = so_far.filter(|timer| timer.we_refresh).map(|_| Refresher::Uas);
            refresher =
                Refresher::of(request).or(response.refresher).or(so_far).unwrap_or(Refresher::Uac);
            if !response.lists("Require", "timer") {
                response.add_header("Require", "timer");
            }
        }
        refresher.write(interval, response);
        self.run_session_timer(
            now,
            id,
            Some(SessionTimer { interval, minimum, we_refresh: refresher == Refresher::Uas }),
        );
    }

    /// Takes the timer from the peer's 2xx. If the peer has none, we keep ours and refresh alone,
    /// so that a vanished peer is still noticed (RFC 4028 7.2).
    pub(super) fn adopt_session_timer(
        &mut self,
        now: Instant,
        id: SessionId,
        request: &Request,
        response: &Response,
    ) {
        let interval = response.seconds("Session-Expires").or(request.seconds("Session-Expires"));
        let timer = interval.map(|interval| SessionTimer {
            interval: interval.max(MIN_REFRESH_PAUSE * 2),
            minimum: request.seconds("Min-SE"),
            we_refresh: Refresher::of(response) != Some(Refresher::Uas),
        });
        self.run_session_timer(now, id, timer);
    }

    /// After a refused refresh, tries again halfway to the expiry.
    pub(super) fn retry_refresh(&mut self, now: Instant, id: SessionId) {
        if let Some(expiry) = self.timers.deadline(&Timer::SessionExpiry(id)) {
            let pause = expiry.saturating_duration_since(now) / 2;
            self.timers.set(Timer::SessionRefresh(id), now + pause.max(MIN_REFRESH_PAUSE));
        }
    }

    /// Restarts the session's timers, or stops them if none has been negotiated.
    fn run_session_timer(&mut self, now: Instant, id: SessionId, timer: Option<SessionTimer>) {
        let Some(session) = self.sessions.get_mut(&id) else { return };
        session.timer = timer;
        debug!(session = id.0, timer = ?timer, "session timer set");
        self.timers.stop(&Timer::SessionRefresh(id));
        match timer {
            Some(SessionTimer { interval, we_refresh: true, .. }) => {
                self.timers.set(Timer::SessionRefresh(id), now + interval / 2);
                self.timers.set(Timer::SessionExpiry(id), now + interval);
            }
            Some(SessionTimer { interval, .. }) => {
                self.timers.set(
                    Timer::SessionExpiry(id),
                    now + interval - EXPIRY_MARGIN.min(interval / 3),
                );
            }
            None => self.timers.stop(&Timer::SessionExpiry(id)),
        }
    }
}
