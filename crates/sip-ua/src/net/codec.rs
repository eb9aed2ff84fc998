//! Cuts a stream into messages (RFC 3261 18.3) and keep-alives (RFC 5626 3.5.1).

use std::io;

use bytes::{Buf, Bytes, BytesMut};
use tokio_util::codec::Decoder;

use crate::message::content_length;

pub(super) const PING: &[u8] = b"\r\n\r\n";
pub(super) const PONG: &[u8] = b"\r\n";

/// One unit cut from a stream.
#[derive(Debug, PartialEq, Eq)]
pub enum Frame {
    Message(Bytes),
    Ping,
    /// The head of a message whose length is unreadable or too large. It can still be refused,
    /// but nothing after it can be read.
    Unframed(Bytes),
}

/// Finds the end of each message by its Content-Length.
#[derive(Debug)]
pub struct Framer {
    max_message: usize,
    /// How far the end of the head has been looked for, so that slow input is not scanned again.
    searched: usize,
    /// The length of the message, once its head is complete.
    length: Option<usize>,
    /// A message had no usable length, so the start of the next one cannot be found.
    lost: bool,
}

impl Framer {
    pub fn new(max_message: usize) -> Self {
        Self { max_message, searched: 0, length: None, lost: false }
    }
}

impl Decoder for Framer {
    type Item = Frame;
    type Error = io::Error;

    fn decode(&mut self, buffer: &mut BytesMut) -> io::Result<Option<Frame>> {
        if self.lost {
            buffer.clear();
            return Ok(None);
        }
        if self.length.is_none() {
            if buffer.starts_with(PING) {
                buffer.advance(PING.len());
                return Ok(Some(Frame::Ping));
            }
            // What has come so far may be the first half of a ping.
            if PING.starts_with(buffer) {
                return Ok(None);
            }
            if buffer.starts_with(PONG) {
                buffer.advance(PONG.len());
            }
            let Some(found) =
                buffer[self.searched..].windows(4).position(|four| four == b"\r\n\r\n")
            else {
                self.searched = buffer.len().saturating_sub(3);
                return match buffer.len() > self.max_message {
                    true => {
                        Err(io::Error::new(io::ErrorKind::InvalidData, "header fields without end"))
                    }
                    false => Ok(None),
                };
            };
            let head = std::mem::take(&mut self.searched) + found + 4;
            let length = content_length(&buffer[..head]).and_then(|body| body.checked_add(head));
            self.length = length.filter(|length| *length <= self.max_message);
            if self.length.is_none() {
                self.lost = true;
                return Ok(Some(Frame::Unframed(buffer.split_to(head - 2).freeze())));
            }
        }
        let length = self.length.take_if(|length| *length <= buffer.len());
        Ok(length.map(|length| Frame::Message(buffer.split_to(length).freeze())))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn frames(stream: &[u8], step: usize) -> io::Result<Vec<Frame>> {
        let (mut framer, mut buffer, mut frames) = (Framer::new(100), BytesMut::new(), Vec::new());
        for chunk in stream.chunks(step) {
            buffer.extend_from_slice(chunk);
            while let Some(frame) = framer.decode(&mut buffer)? {
                frames.push(frame);
            }
        }
        Ok(frames)
    }

    #[test]
    fn frames_do_not_depend_on_how_the_stream_is_cut() {
        let (first, second) =
            ("A b SIP/2.0\r\nl:4\r\n\r\n\r\n\r\n", "C d SIP/2.0\r\nContent-Length : 0\r\n\r\n");
        let stream = format!("\r\n\r\n{first}\r\n{second}");
        for step in 1..=stream.len() {
            let expected =
                [Frame::Ping, Frame::Message(first.into()), Frame::Message(second.into())];
            assert_eq!(frames(stream.as_bytes(), step).unwrap(), expected, "step {step}");
        }
    }

    #[test]
    fn nothing_is_read_after_a_bad_length() {
        for length in ["-1", "101", "18446744073709551615", "1\r\nl: 2"] {
            let stream = format!("A b SIP/2.0\r\nl: {length}\r\n\r\nC d SIP/2.0\r\n\r\n");
            assert!(
                matches!(frames(stream.as_bytes(), 7).unwrap()[..], [Frame::Unframed(_)]),
                "{length}"
            );
        }
    }

    #[test]
    fn an_endless_head_is_an_error() {
        assert!(frames(&[b'a'; 200], 7).is_err());
    }
}
