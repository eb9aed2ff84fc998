//! Calls through Kamailio and rtpengine, as through an SBC.
