//! How systems, RFSSs and groups are named in SIP.

use std::fmt;

use sip_ua::{Method, NameAddr, Request, Uri};

use super::priority::CallPriority;
use crate::Talkgroup;

/// Higher unit IDs are the system's own.
pub const MAX_UNIT: u32 = 0xFF_FFFB;
/// The group of all units is 0xFFFF.
pub const MAX_GROUP: u32 = 0xFFFF;

const DOMAIN: &str = "p25dr";
const GROUP_USER: &str = "TIA-P25-SG";
const ACCEPT: &str = "application/sdp;level=1, application/x-tia-p25-issi";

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
    /// The group that a REGISTER or INVITE is for. None for a unit.
    pub fn of(request: &Request) -> Option<Self> {
        let to = request.address("To")?;
        to.uri().parameter("user").filter(|kind| kind.eq_ignore_ascii_case(GROUP_USER))?;
        let user = to.uri().user()?;
        let system =
            SystemId { wacn: hex(user.get(..5)?, 5)?, system: hex(user.get(5..8)?, 3)? as u16 };
        Some(Self { system, talkgroup: Talkgroup(hex(user.get(8..)?, 4)?) })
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
        Request::new(method, target)
            .with_from(self.at(DOMAIN))
            .with_to(self.at(DOMAIN))
            .with_header("Contact", self.contact(own))
            .with_header("Accept", ACCEPT)
    }

    fn at(self, host: impl fmt::Display) -> Uri {
        let Self { system: SystemId { wacn, system }, talkgroup: Talkgroup(group) } = self;
        uri(format_args!("sip:{wacn:05x}{system:03x}{group:04x}@{host};user={GROUP_USER}"))
    }
}

fn uri(text: fmt::Arguments<'_>) -> Uri {
    text.to_string().parse().expect("hexadecimal digits and constants make a URI")
}

fn hex(text: &str, digits: usize) -> Option<u32> {
    let well_formed = text.len() == digits && text.bytes().all(|byte| byte.is_ascii_hexdigit());
    u32::from_str_radix(text, 16).ok().filter(|_| well_formed)
}
