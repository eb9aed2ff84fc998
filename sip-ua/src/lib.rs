//! A SIP user agent without I/O, and a thin tokio transport for it.
