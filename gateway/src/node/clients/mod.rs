//! The node's own SIP clients.
