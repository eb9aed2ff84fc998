//! SDP, RTP and RTCP as carriers run them.
