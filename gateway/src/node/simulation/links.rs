//! The link between each site and its adapter. It loses datagrams, and keeps the rest in order.

use std::time::{Duration, Instant};

use rand::Rng;

use super::{
    cast::{self, SITES},
    sites::{self, Datagram, Output, Site},
    world::{Step, World},
};

const DELAY: Duration = Duration::from_millis(5);

pub(super) struct Link {
    site: Box<dyn Site>,
    pub wake: Option<Instant>,
    loss: f64,
    lossy_until: Instant,
}

impl Link {
    pub(super) fn new(now: Instant, site: usize, seed: u64) -> Self {
        let site = sites::start(now, site, seed);
        Self { wake: site.poll_timeout(), site, loss: 0.0, lossy_until: now }
    }
}

impl World {
    /// With a `loss` of 1 it is an outage.
    pub(super) fn impair_link(&mut self, site: usize, loss: f64, length: Duration) {
        let link = &mut self.links[site];
        link.loss = if self.now < link.lossy_until { link.loss.max(loss) } else { loss };
        link.lossy_until = link.lossy_until.max(self.now + length);
    }

    /// The time since which a site's link has lost nothing, and its adapter has run. It is in the
    /// future while the link is impaired, and there is none while the adapter is down.
    pub(super) fn link_healthy_since(&self, site: usize) -> Option<Instant> {
        let adapter = self.adapters[SITES[site]].as_ref()?;
        Some(adapter.started.max(self.links[site].lossy_until))
    }

    /// Whether every site of an LMR system is logged in, on a link that has lost nothing since `time`.
    pub(super) fn is_lmr_healthy_since(&self, lmr: usize, time: Instant) -> bool {
        cast::sites_of(lmr).all(|site| {
            self.link_healthy_since(site).is_some_and(|since| {
                since <= time && self.links[site].site.is_logged_in_after(since)
            })
        })
    }

    /// Stops every adapter and site, which would otherwise keep each other alive for ever.
    pub(super) fn switch_radios_off(&mut self) {
        for lmr in 0..self.adapters.len() {
            self.stop_adapter(lmr, false);
        }
        self.forget_steps(|it| {
            matches!(it, Step::CrossLink(..) | Step::Signal(..) | Step::RepeatAlarm(_))
        });
        for link in &mut self.links {
            link.wake = None;
        }
    }

    /// Sends a datagram to `site` or from it.
    pub(super) fn send_on_link(&mut self, site: usize, datagram: Datagram) {
        let link = &self.links[site];
        let is_lost = self.now < link.lossy_until && self.random.random_bool(link.loss);
        if self.trace.is_kept() {
            self.note(format_args!("{datagram:?}, lost: {is_lost}"));
        }
        match is_lost {
            true => self.tally.count("radio datagrams lost"),
            false => self.after(DELAY, Step::CrossLink(site, datagram)),
        }
    }

    pub(super) fn cross_link(&mut self, site: usize, datagram: Datagram) {
        self.tally.count("radio datagrams");
        match datagram.to.ip() == sites::address(site).ip() {
            true => self.with_site(site, |site, now| site.handle_datagram(now, datagram)),
            false => self.arrive_at_adapter(SITES[site], datagram),
        }
    }

    /// Lets a site act, and carries out what follows.
    pub(super) fn with_site<T>(
        &mut self,
        site: usize,
        act: impl FnOnce(&mut dyn Site, Instant) -> T,
    ) -> T {
        let link = &mut self.links[site];
        let outcome = act(link.site.as_mut(), self.now);
        link.wake = link.site.poll_timeout();
        while let Some(output) = self.links[site].site.poll_output() {
            match output {
                Output::Datagram(datagram) => self.send_on_link(site, datagram),
                Output::Speech(to, token) => self.hear_speech(site, to, token),
                Output::Signal(csbk) => self.hear_signal(site, csbk),
            }
        }
        outcome
    }
}
