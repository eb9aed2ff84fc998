//! The bodies that make a client report its location (TS 24.379 13.2.2, 13.2.3, annex F.3).

use std::time::Duration;

use super::{location_info::NAMESPACE, xml::Element};

/// However fast a client moves, it reports no more often than this.
const MINIMUM_INTERVAL: Duration = Duration::from_secs(5);

/// The `Configuration` element of a location-info body.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub struct LocationConfiguration {
    /// `PeriodicReport`: the longest time between two reports.
    pub interval: Duration,
    /// `TravelledDistance`, in metres, after which the client reports sooner.
    pub distance: Option<u32>,
}

impl LocationConfiguration {
    /// Asks for a report at every `interval`.
    pub fn new(interval: Duration) -> Self {
        Self { interval, distance: None }
    }

    /// Writes the body. It replaces whatever configuration the client has.
    pub fn to_xml(&self) -> String {
        let seconds = |time: Duration| time.as_secs().max(1);
        let minimum = seconds(self.interval.min(MINIMUM_INTERVAL));
        let wanted = |name| {
            Element::new(name)
                .child(Element::new("GeographicalCoordinate"))
                .child(Element::new("minimumIntervalLength").text(minimum))
        };
        let trigger =
            |name, value: u64| Element::new(name).attribute("TriggerId", name).text(value);
        let triggers = Element::new("TriggeringCriteria")
            .child(trigger("PeriodicReport", seconds(self.interval)))
            .children(self.distance.map(|metres| trigger("TravelledDistance", metres.into())));
        let configuration =
            Element::new("Configuration").attribute("ConfigScope", "Full").children([
                wanted("NonEmergencyLocationInformation"),
                wanted("EmergencyLocationInformation"),
                triggers,
            ]);
        Element::new("location-info").child(configuration).document(NAMESPACE)
    }
}

/// The `Request` element of a location-info body, which asks for one report at once.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct LocationRequest {
    /// The `RequestId`, which the report repeats.
    pub id: u32,
}

impl LocationRequest {
    /// Writes the body.
    pub fn to_xml(&self) -> String {
        let request = Element::new("Request").attribute("RequestId", self.id);
        Element::new("location-info").child(request).document(NAMESPACE)
    }
}
