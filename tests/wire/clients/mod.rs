//! What a registered client is told about itself.
