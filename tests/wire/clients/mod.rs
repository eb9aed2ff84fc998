//! What a registered client is told about itself.

mod expiry_of_service_settings;
