//! The radios around the sites, and the users who hold them.

use std::time::Duration;

use lmr_adapters::{Destination, RadioId, dmr_homebrew::air::Csbk};
use rand::Rng;

use super::{
    cast::{Radio, SITES},
    sites::Talk,
    utterances::{Listener, Sound, Token},
    world::{Step, World},
};

/// A radio needs this long to turn from receiving to sending.
const TURNAROUND_MS: u64 = 100;

impl World {
    pub(super) fn key_up(&mut self, talk: Talk) {
        let token = self.utterances.begin(Sound::Talker(talk.radio.user()));
        if self.with_site(talk.radio.site(), |site, now| site.key_up(now, talk, token)) {
            self.tally.count("key-ups");
            self.watch_key_up(&talk, token);
        }
    }

    pub(super) fn send_signal(&mut self, radio: Radio, csbk: Csbk) {
        self.note(format_args!("{} sends {csbk:?}", radio.user()));
        self.with_site(radio.site(), |site, _| site.signal(csbk));
    }

    pub(super) fn hear_speech(&mut self, site: usize, to: Destination, token: Token) {
        self.note_on_air(site, Some(token));
        if self.utterances.note_heard(token, Listener::Site(site, to)) {
            let sound = self.utterances.sound(token);
            self.note(format_args!("site {site} hears {sound:?} on {to}"));
            self.tally.count("transmissions heard at sites");
            if sound == Sound::AlertTone {
                self.note_alert_tone();
            }
        }
    }

    pub(super) fn hear_signal(&mut self, site: usize, csbk: Csbk) {
        self.note_on_air(site, None);
        let (Csbk::CallAlert { from, to } | Csbk::Acknowledgement { from, to }) = csbk else {
            return;
        };
        let radio = Radio { lmr: SITES[site], id: Some(to) };
        if radio.site() != site {
            return;
        }
        self.note(format_args!("{} hears {csbk:?}", radio.user()));
        match csbk {
            Csbk::CallAlert { .. } => self.answer_call_alert(radio, from, to),
            _ => self.check_acknowledgement(radio, from),
        }
    }

    fn answer_call_alert(&mut self, radio: Radio, caller: RadioId, own: RadioId) {
        self.note_call_alert(radio);
        let delay = match self.users_are_prompt {
            true => TURNAROUND_MS,
            false if self.random.random_bool(0.7) => self.random.random_range(TURNAROUND_MS..2500),
            false => return,
        };
        let answer = Csbk::Acknowledgement { from: own, to: caller };
        self.after(Duration::from_millis(delay), Step::Signal(radio, answer));
    }
}
