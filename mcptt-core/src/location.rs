//! Where a user is.

/// The mean radius of the Earth (IUGG).
const EARTH_RADIUS_M: f64 = 6_371_008.8;

/// A point on the WGS 84 ellipsoid.
#[derive(Debug, Clone, Copy, PartialEq)]
pub struct Position {
    latitude: f64,
    longitude: f64,
}

// The constructor admits no NaN.
impl Eq for Position {}

impl Position {
    /// The point at these degrees north and east, if they are in range.
    pub fn new(latitude: f64, longitude: f64) -> Option<Self> {
        (latitude.abs() <= 90.0 && longitude.abs() <= 180.0).then_some(Self { latitude, longitude })
    }

    /// Degrees north.
    pub fn latitude(self) -> f64 {
        self.latitude
    }

    /// Degrees east.
    pub fn longitude(self) -> f64 {
        self.longitude
    }

    /// The great-circle distance to `other`, in metres.
    pub fn distance_to(self, other: Self) -> f64 {
        let haversine = |degrees: f64| (degrees.to_radians() / 2.0).sin().powi(2);
        let h = haversine(other.latitude - self.latitude)
            + self.latitude.to_radians().cos()
                * other.latitude.to_radians().cos()
                * haversine(other.longitude - self.longitude);
        2.0 * EARTH_RADIUS_M * h.sqrt().min(1.0).asin()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_minute_of_arc_is_about_a_nautical_mile_across_the_date_line_too() {
        let at = |latitude, longitude| Position::new(latitude, longitude).unwrap();
        let north = at(52.0, 13.0).distance_to(at(52.0 + 1.0 / 60.0, 13.0));
        let east = at(0.0, 180.0 - 0.5 / 60.0).distance_to(at(0.0, -180.0 + 0.5 / 60.0));
        assert!((north - 1852.0).abs() < 2.0, "{north}");
        assert!((east - 1852.0).abs() < 2.0, "{east}");
    }

    #[test]
    fn degrees_out_of_range_are_no_position() {
        assert_eq!(Position::new(90.1, 0.0), None);
        assert_eq!(Position::new(0.0, f64::NAN), None);
    }
}
