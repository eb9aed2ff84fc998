//! The media plane on loopback sockets.
