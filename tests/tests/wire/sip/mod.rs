//! SIP as carriers run it.
