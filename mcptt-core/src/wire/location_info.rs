//! A location report (TS 24.379 annex F.3), in the coding of TS 23.032 6.1.

use super::{
    BodyError,
    xml::{self, Element},
};
use crate::location::Position;

pub(super) const NAMESPACE: &str = "urn:3gpp:ns:mcpttLocationInfo:1.0";
const SIGN: u32 = 1 << 23;
const STEPS_PER_DEGREE_NORTH: f64 = SIGN as f64 / 90.0;
const STEPS_PER_DEGREE_EAST: f64 = SIGN as f64 / 180.0;

/// An `application/vnd.3gpp.mcptt-location-info+xml` body.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct LocationInfo {
    /// `CurrentCoordinate`. A report may name only a cell.
    pub position: Option<Position>,
    /// `ReportType` is `Emergency`.
    pub emergency: bool,
}

impl LocationInfo {
    /// The MIME type.
    pub const CONTENT_TYPE: &str = "application/vnd.3gpp.mcptt-location-info+xml";

    /// Reads a body. A coordinate may be empty or encrypted (annex F.3), and then gives no position.
    pub fn parse(bytes: &[u8]) -> Result<Self, BodyError> {
        xml::read(bytes, "location-info", |root| {
            let coordinate = |name| xml::value::<u32>(xml::named(root, name).next()?).ok();
            Ok(Self {
                position: coordinate("latitude").zip(coordinate("longitude")).and_then(decode),
                emergency: xml::named(root, "Report")
                    .any(|report| report.attribute("ReportType") == Some("Emergency")),
            })
        })
    }

    /// Writes the body.
    pub fn to_xml(&self) -> String {
        let coordinate = |name, value: u32| {
            Element::new(name)
                .attribute("type", "Normal")
                .child(Element::new("threebytes").text(value))
        };
        let current = self.position.map(encode).map(|(latitude, longitude)| {
            Element::new("CurrentCoordinate")
                .children([coordinate("longitude", longitude), coordinate("latitude", latitude)])
        });
        let report = Element::new("Report")
            .attribute("ReportType", if self.emergency { "Emergency" } else { "NonEmergency" })
            .child(Element::new("CurrentLocation").children(current));
        Element::new("location-info").child(report).document(NAMESPACE)
    }
}

/// Latitude is sign and magnitude; longitude is two's complement.
fn encode(position: Position) -> (u32, u32) {
    let north = ((position.latitude().abs() * STEPS_PER_DEGREE_NORTH) as u32).min(SIGN - 1);
    let east = (position.longitude() * STEPS_PER_DEGREE_EAST).floor() as i32;
    (north | if position.latitude() < 0.0 { SIGN } else { 0 }, east.cast_unsigned() % (2 * SIGN))
}

/// Gives the middle of the coded cell, so that coding it again gives the same numbers.
fn decode((latitude, longitude): (u32, u32)) -> Option<Position> {
    if latitude.max(longitude) >= 2 * SIGN {
        return None;
    }
    let north = (f64::from(latitude % SIGN) + 0.5) / STEPS_PER_DEGREE_NORTH;
    let east = (f64::from((longitude << 8).cast_signed() >> 8) + 0.5) / STEPS_PER_DEGREE_EAST;
    Position::new(if latitude >= SIGN { -north } else { north }, east)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn south_is_a_sign_bit_and_west_is_twos_complement() {
        assert_eq!(encode(Position::new(45.0, 90.0).unwrap()), (0x40_0000, 0x40_0000));
        assert_eq!(encode(Position::new(-45.0, -90.0).unwrap()), (0xC0_0000, 0xC0_0000));
        assert_eq!(encode(Position::new(-22.5, -45.0).unwrap()), (0xA0_0000, 0xE0_0000));
    }

    #[test]
    fn a_position_survives_any_number_of_hops() {
        let lima = Position::new(-12.05, -77.04).unwrap();
        let first = LocationInfo { position: Some(lima), emergency: true }.to_xml();
        let read = LocationInfo::parse(first.as_bytes()).unwrap();
        assert!(read.position.unwrap().distance_to(lima) < 2.0);
        assert_eq!(read.to_xml(), first);
    }
}
