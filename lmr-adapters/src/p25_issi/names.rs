//! How systems, RFSSs, groups and units are named in SIP.
//!
//! All numbers are hexadecimal, with a fixed width. Group 0x1B59 of system 2 in WACN 0xABCDE is
//! `sip:abcde0021b59@p25dr;user=TIA-P25-SG`.

use std::fmt;

use sip_ua::{Content, Method, NameAddr, Request, Uri};

use super::priority::CallPriority;
use crate::{RadioId, Talkgroup};

/// The highest unit ID of a radio. Higher ones are reserved for the system.
pub const MAX_UNIT: u32 = 0xFF_FFFB;
/// The highest group ID, which is the group of all units.
pub const MAX_GROUP: u32 = 0xFFFF;

const DOMAIN: &str = "p25dr";
const GROUP_USER: &str = "TIA-P25-SG";
const UNIT_USER: &str = "TIA-P25-SU";
/// The user parts by which a route names the two homes of a unit-to-unit call.
pub const CALLING_HOME: &str = "TIA-P25-U2Uorig";
pub const CALLED_HOME: &str = "TIA-P25-U2Udest";
const ACCEPT: &str = "application/sdp;level=1, application/x-tia-p25-issi";

/// A P25 system, within its wide area communications network (WACN).
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct SystemId {
    /// 20 bits.
    pub wacn: u32,
    /// 12 bits.
    pub system: u16,
}

/// Displays as `<rfss>.<system>.<wacn>.p25dr`.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct RfssName {
    pub system: SystemId,
    pub rfss: u8,
}

impl RfssName {
    pub fn parse(text: &str) -> Option<Self> {
        let [rfss, system, wacn, domain] = text.split('.').collect::<Vec<_>>()[..] else {
            return None;
        };
        let system = SystemId { wacn: hex(wacn, 5)?, system: hex(system, 3)? as u16 };
        domain.eq_ignore_ascii_case(DOMAIN).then_some(Self { system, rfss: hex(rfss, 2)? as u8 })
    }

    /// The RFSS that sent `request`, by its top Via.
    pub fn of_sender(request: &Request) -> Option<Self> {
        let sent_by = request.list("Via").next()?.split(';').next()?.split_whitespace().last()?;
        Self::parse(sent_by.split(':').next()?)
    }

    pub fn uri(self) -> Uri {
        uri(format_args!("sip:{self}"))
    }
}

impl fmt::Display for RfssName {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:02x}.{:03x}.{:05x}.{DOMAIN}", self.rfss, self.system.system, self.system.wacn)
    }
}

/// A subscriber group, with the system that it belongs to.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct GroupId {
    pub system: SystemId,
    pub talkgroup: Talkgroup,
}

impl GroupId {
    /// The group that a REGISTER or INVITE is for, or a response to one. None for a unit.
    pub fn of(message: &Content) -> Option<Self> {
        let (system, group) = read(message, "To", GROUP_USER, 4)?;
        Some(Self { system, talkgroup: Talkgroup(group) })
    }

    /// The group at the RFSS `own`.
    pub fn contact(self, own: RfssName) -> NameAddr {
        self.at(own).into()
    }

    pub fn register(self, own: RfssName, home: RfssName) -> Request {
        self.request(Method::Register, home.uri(), own)
    }

    /// An INVITE without its offer. That of a serving RFSS finds the home by its Route.
    pub fn invite(self, own: RfssName, to: RfssName, to_home: bool, emergency: bool) -> Request {
        let request = match to_home {
            true => self
                .request(Method::Invite, self.at(DOMAIN), own)
                .with_header("Route", format_args!("<sip:TIA-P25-Groupcall@{to};lr>")),
            false => self.request(Method::Invite, self.at(to), own),
        };
        request.with_header("Priority", CallPriority::new(emergency).header())
    }

    fn request(self, method: Method, target: Uri, own: RfssName) -> Request {
        request(method, target, [self.at(DOMAIN), self.at(DOMAIN)], self.contact(own))
    }

    fn at(self, host: impl fmt::Display) -> Uri {
        let Self { system: SystemId { wacn, system }, talkgroup: Talkgroup(group) } = self;
        uri(format_args!("sip:{wacn:05x}{system:03x}{group:04x}@{host};user={GROUP_USER}"))
    }
}

/// A subscriber unit, with the system that it belongs to.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct UnitId {
    pub system: SystemId,
    pub radio: RadioId,
}

impl UnitId {
    /// The unit that From or To names. None for a group.
    pub fn of(message: &Content, field: &str) -> Option<Self> {
        let (system, unit) = read(message, field, UNIT_USER, 6)?;
        Some(Self { system, radio: RadioId(unit) })
    }

    /// The unit at the RFSS that serves it.
    pub fn contact(self, serving: RfssName) -> NameAddr {
        self.at(serving).into()
    }

    /// A REGISTER to the RFSS `to`, about the unit's registration at `serving`.
    pub fn register(self, serving: RfssName, to: RfssName) -> Request {
        let parties = [self.at(DOMAIN), self.at(DOMAIN)];
        request(Method::Register, to.uri(), parties, self.contact(serving))
    }

    /// Its INVITE to `called`, without the offer. `route` says which home `to` is, if either.
    pub fn invite(
        self,
        called: Self,
        [own, to]: [RfssName; 2],
        route: Option<&str>,
        emergency: bool,
    ) -> Request {
        let parties = [self.at(DOMAIN), called.at(DOMAIN)];
        let mut invite = request(Method::Invite, called.at(to), parties, self.contact(own));
        if let Some(home) = route {
            invite.add_header("Route", format_args!("<sip:{home}@{to};lr>"));
        }
        invite.with_header("Priority", CallPriority::new(emergency).header())
    }

    fn at(self, host: impl fmt::Display) -> Uri {
        let Self { system: SystemId { wacn, system }, radio: RadioId(unit) } = self;
        uri(format_args!("sip:{wacn:05x}{system:03x}{unit:06x}@{host};user={UNIT_USER}"))
    }
}

/// Whether the first Route or Record-Route names this home of a unit-to-unit call.
pub(super) fn routes_by(request: &Request, field: &str, home: &str) -> bool {
    let first = request.address(field);
    first.as_ref().and_then(|it| it.uri().user()).is_some_and(|it| it.eq_ignore_ascii_case(home))
}

/// The system in From or To, and the group or unit ID of so many digits that follows it.
fn read(message: &Content, field: &str, kind: &str, digits: usize) -> Option<(SystemId, u32)> {
    let address = message.address(field)?;
    address.uri().parameter("user").filter(|given| given.eq_ignore_ascii_case(kind))?;
    let user = address.uri().user()?;
    let system =
        SystemId { wacn: hex(user.get(..5)?, 5)?, system: hex(user.get(5..8)?, 3)? as u16 };
    Some((system, hex(user.get(8..)?, digits)?))
}

fn request(method: Method, target: Uri, [from, to]: [Uri; 2], contact: NameAddr) -> Request {
    Request::new(method, target)
        .with_from(from)
        .with_to(to)
        .with_header("Contact", contact)
        .with_header("Accept", ACCEPT)
}

fn uri(text: fmt::Arguments<'_>) -> Uri {
    text.to_string().parse().expect("hexadecimal digits and constants make a URI")
}

fn hex(text: &str, digits: usize) -> Option<u32> {
    let well_formed = text.len() == digits && text.bytes().all(|byte| byte.is_ascii_hexdigit());
    u32::from_str_radix(text, 16).ok().filter(|_| well_formed)
}
