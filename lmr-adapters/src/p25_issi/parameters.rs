//! The ISSI's own body part: the parameters of a call or a registration, and service profiles.

use sip_ua::{Content, Part};

const CONTENT_TYPE: &str = "application/x-tia-p25-issi";
/// An RFSS may look for this very boundary, whatever Content-Type says.
const BOUNDARY: &str = "P25 ISSI body boundary";

/// A group that is homed here: full access, priority 4, emergencies that pre-empt, no hang time on
/// the air, unconfirmed calls, interruption by priority, clear speech only, and no telephone calls.
const GROUP_PROFILE: &str = "g-as:1\r\ng-p:4\r\ng-ec:1\r\ng-ep:1\r\ng-h:0\r\ng-c:0\r\ng-in:1\r\n\
                             g-s:1\r\ng-ic:0\r\ng-ics:0\r\n";
/// A unit that is homed here: full access, half duplex, clear speech, group calls and emergencies,
/// priority 4, no telephone calls, and either kind of set-up for a unit-to-unit call.
const UNIT_PROFILE: &str = "u-as:1\r\nu-d:0\r\nu-s:0\r\nu-g:3\r\nu-p:4\r\nu-icc:0\r\nu-ac:3\r\n";

/// A parameter that is 0 or 1.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Flag {
    /// The sender has a radio channel for the call. Default: 0.
    ResourcesAvailable,
    /// The group call waits until the serving RFSSs have their channels. Default: 0.
    Confirmed,
    /// The called unit is asked first. Otherwise it is a direct call. Default: 1.
    AvailabilityCheck,
    /// The called unit talks first, and not the calling one.
    CalledUnitFirst,
    FullDuplex,
    /// The speech is to be encrypted. Default: 0.
    Protected,
    /// The home wants a new registration. Default: 0.
    Force,
    /// The serving RFSS has just heard the unit that it registers.
    Presence,
}

impl Flag {
    /// Its name, and the short form of that.
    fn names(self) -> [&'static str; 2] {
        match self {
            Self::ResourcesAvailable => ["c-resavail", "c-r"],
            Self::Confirmed => ["c-groupcalltype", "c-gct"],
            Self::AvailabilityCheck => ["c-pref", "c-prf"],
            Self::CalledUnitFirst => ["c-initrans", "c-i"],
            Self::FullDuplex => ["c-duplex", "c-d"],
            Self::Protected => ["c-protected", "c-p"],
            Self::Force => ["r-force", "r-f"],
            Self::Presence => ["r-presence", "r-p"],
        }
    }

    /// Its value in `message`. None if it is missing or unreadable.
    pub fn of(self, message: &Content) -> Option<bool> {
        let parts = message.parts().ok()?;
        let mut own_parts = parts.iter().filter(|part| part.is(CONTENT_TYPE));
        own_parts.find_map(|part| {
            String::from_utf8_lossy(part.body()).lines().find_map(|line| self.read(line))
        })
    }

    fn read(self, line: &str) -> Option<bool> {
        let (name, value) = line.split_once(':')?;
        self.names().iter().find(|known| known.eq_ignore_ascii_case(name.trim()))?;
        match value.trim() {
            "0" => Some(false),
            "1" => Some(true),
            _ => None,
        }
    }
}

/// A body of parameters alone.
pub fn write(flags: &[(Flag, bool)]) -> Part {
    let line =
        |&(flag, value): &(Flag, bool)| format!("{}:{}\r\n", flag.names()[0], u8::from(value));
    Part::new(CONTENT_TYPE, flags.iter().map(line).collect::<String>())
}

/// The body of an INVITE or its answer: a session description, and any parameters.
pub fn with_sdp(sdp: Part, flags: &[(Flag, bool)]) -> Part {
    if flags.is_empty() {
        return sdp;
    }
    let mut body = Vec::new();
    for part in [sdp, write(flags)] {
        body.extend(format!("--{BOUNDARY}\r\nContent-Type: {}\r\n\r\n", part.media_type()).bytes());
        body.extend(part.body().iter().chain(b"\r\n"));
    }
    body.extend(format!("--{BOUNDARY}--").bytes());
    Part::new(&format!("multipart/mixed;boundary=\"{BOUNDARY}\""), body)
}

pub(super) fn group_profile() -> Part {
    Part::new(CONTENT_TYPE, GROUP_PROFILE)
}

/// With `unit_calls`, the unit may make and take unit-to-unit calls.
pub(super) fn unit_profile(unit_calls: bool) -> Part {
    Part::new(CONTENT_TYPE, format!("{UNIT_PROFILE}u-uc:{}\r\n", if unit_calls { 3 } else { 0 }))
}
