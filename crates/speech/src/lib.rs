//! The speech path of `iwf`: RTP, jitter buffers, codecs and transcoding.
//!
//! It knows nothing of SIP or of floor control. Signalling tells the [`MediaPlane`] who talks and
//! who listens, in a [`Plan`](plan::Plan) for each call, and gets [`MediaEvent`](plan::MediaEvent)s
//! back. Each call has a `Bridge`, a state machine without sockets or clock, which a `BridgeTask`
//! drives.
//!
//! # A frame from a SIP leg to radios
//!
//! 1. The reader task of the leg's speech `Port` stamps the datagram with its time of arrival, and
//!    queues it for the call's `BridgeTask`, which calls `Bridge::handle_rtp`.
//! 2. The `Leg` checks its source ([`Latch`](latch::Latch)), its payload type and its sequence
//!    number (`Reception`), and makes a `Packet`.
//! 3. The `Route` whose talker is that leg takes it. Its `Selector` drops duplicates,
//!    [`payload::unpack`](codec::payload::unpack) gives [`Coded`](codec::Coded) frames, and the
//!    `Timeline` places them in the call's time. Legs with the same codec are sent them at once.
//! 4. For all other listeners the frame waits in the `JitterBuffer` until it is due.
//! 5. The `Transcoder` decodes it once. For each codec that listeners need, it resamples the
//!    speech, cuts it into frames of that codec's length (`Reframer`) and encodes them.
//! 6. The `Channel` of each LMR system spaces the frames evenly, and the `BridgeTask` puts them in
//!    the adapter's queue as `Command::Frame`.
//!
//! # A frame from a radio to a SIP leg
//!
//! 1. The adapter reports `Event::Frame`. The gateway puts it in the queue of a
//!    [`Feed`](plan::Feed), where it waits until the radio has the floor and a plan names the feed.
//! 2. The `BridgeTask` takes it from there and calls `Bridge::handle_radio`. The route's `Backlog`
//!    releases it in real time, or faster while `Pauses` finds a pause in which to catch up.
//! 3. The `Transcoder` converts it as above. Other radios with the same codec get it untouched.
//! 4. `Leg::push` collects frames until they fill the leg's `ptime`, and makes an RTP packet, which
//!    the `BridgeTask` sends from the leg's speech `Port`.
//!
//! # Threads
//!
//! | Thread | Runs |
//! |---|---|
//! | The caller's, which is the gateway's signalling thread | The methods of [`MediaPlane`], and the readers of floor control ports |
//! | `iwf-media`, one for each core | A task for each bridge with its coders, the readers of speech and RTCP ports, and the AMBEserver clients. The gateway runs its adapters here too. |
//!
//! They are joined by bounded queues, and by a `watch` channel for each bridge that holds its
//! latest plan. So neither a flood of SIP nor a slow codec holds the other up.
//!
//! # Adding a codec
//!
//! **For a radio system**, nothing here changes. The adapter gives the codec's name, sample rate,
//! frame duration and coders to [`lmr_adapters::Codec::describe`], and its row in the codec table
//! is made from those.
//!
//! **For SIP legs:**
//!
//! 1. Write a coder file in `codec/` that implements `Encode` and `Decode`. `codec/pcm.rs` is a
//!    short example. Give [`Coded`](codec::Coded) a variant for its frames, and `Packing` one for
//!    its RTP payload, which `codec/payload.rs` reads and writes.
//! 2. Add its row to `TABLE` in `codec/table.rs`.
//! 3. SDP is read in `mcptt-core`, which cannot see this crate. Give
//!    [`SpeechCodec`](mcptt_core::media::SpeechCodec) a variant there, with its SDP name and clock
//!    rate, and list it in `SpeechCodec::ALL`. A test here fails while a listed format has no row,
//!    and the compiler shows the other places.
//! 4. List it in `fuzz/fuzz_targets/speech.rs`, in mcptt-core's `properties/wire.rs`, and in
//!    `docs/speech.md`.
//!
//! The node then accepts it in an offer. It offers it to a peer whose `codecs` name it, and to all
//! peers once it is among the `candidates` in `gateway/src/node/iwf1/negotiation/formats.rs`.

mod ambeserver;
mod bridge;
pub mod codec;
mod driver;
#[doc(hidden)]
pub mod fuzz;
pub mod latch;
mod meters;
pub mod plan;
mod settings;

pub use self::{driver::MediaPlane, meters::announce_codec, settings::Settings};

/// The same cases in every run. `PROPTEST_CASES` asks for more of them.
#[cfg(test)]
fn seeded() -> proptest::test_runner::Config {
    let rng_seed = proptest::test_runner::RngSeed::Fixed(1);
    proptest::test_runner::Config { rng_seed, failure_persistence: None, ..Default::default() }
}
