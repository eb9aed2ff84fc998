//! SDP, RTP and RTCP as carriers run them.

mod early_answer;
mod floor_stream;
mod hold;
mod late_offer;
mod listener;
mod moving;
mod peer_media;
mod rtcp;
mod sdes;
mod unused_lines;
