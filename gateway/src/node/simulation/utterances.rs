//! What has been said, and who has heard it. No codec runs: a frame holds the number of its
//! utterance in the place of speech.

use lmr_adapters::{Codec, Destination, Frame};
use mcptt_core::McpttId;

/// No frame of silence begins with this.
const MARK: [u8; 4] = *b"SAID";

/// Names one talk burst, or one tone.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Token(u32);

impl Token {
    pub(super) fn frame(self, codec: Codec) -> Frame {
        Frame::new(codec, self.bytes(codec))
    }

    pub(super) fn bytes(self, codec: Codec) -> Vec<u8> {
        let mut bytes = vec![0; codec.frame_len()];
        bytes[..4].copy_from_slice(&MARK);
        bytes[4..8].copy_from_slice(&self.0.to_be_bytes());
        bytes
    }

    /// None for a frame of silence.
    pub(super) fn read(frame: &[u8]) -> Option<Self> {
        Some(Self(u32::from_be_bytes(*frame.strip_prefix(&MARK)?.first_chunk()?)))
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Listener {
    Client(usize),
    /// The radios of this site that listen to this address.
    Site(usize, Destination),
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Sound {
    Talker(&'static McpttId),
    FailureTone,
    /// Any other tone tells of an emergency.
    AlertTone,
}

#[derive(Debug, Default)]
pub(super) struct Utterances(Vec<(Sound, Vec<Listener>)>);

impl Utterances {
    /// The token that the next utterance gets.
    pub(super) fn next_token(&self) -> Token {
        Token(self.0.len() as u32)
    }

    pub(super) fn begin(&mut self, sound: Sound) -> Token {
        let token = self.next_token();
        self.0.push((sound, Vec::new()));
        token
    }

    pub(super) fn sound(&self, token: Token) -> Sound {
        self.0[token.0 as usize].0
    }

    /// Gives whether the listener hears it for the first time.
    pub(super) fn note_heard(&mut self, token: Token, listener: Listener) -> bool {
        let listeners = &mut self.0[token.0 as usize].1;
        let is_new = !listeners.contains(&listener);
        listeners.extend(is_new.then_some(listener));
        is_new
    }

    /// Whether `listener` has heard anything that `talker` has said from `first` on.
    pub(super) fn has_heard(&self, listener: Listener, talker: &McpttId, first: Token) -> bool {
        self.0[first.0 as usize..].iter().any(|(sound, listeners)| {
            matches!(sound, Sound::Talker(it) if *it == talker) && listeners.contains(&listener)
        })
    }
}
