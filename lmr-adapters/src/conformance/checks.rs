//! The checks. Each leaves the adapter idle for the next.
//!
//! To check that something is *not* sent, a check goes on to send other speech. All frames differ,
//! so the far end would report the wrong ones if the unwanted speech had come first.

use tokio::{sync::mpsc, time};

use super::{
    FarEnd, RADIO, Speech, TALKGROUP,
    session::{Outcome, Session, far_end_failed},
};
use crate::{
    ChannelId, Command, Destination, Event, FloorVerdict, Priority, RadioId, StreamId, Talker,
};

/// The ID under which the gateway talks.
const DISPATCHER: RadioId = RadioId(202);
const FRAMES: usize = 12;

impl<F: FarEnd> Session<'_, F> {
    /// A radio's transmission reaches the gateway whole.
    pub(super) async fn radio_is_heard(&mut self) -> Outcome {
        let speech = self.speech(RADIO);
        self.uplink(&speech).await.map(drop)
    }

    /// The gateway's transmission reaches the radio whole.
    pub(super) async fn radios_hear(&mut self) -> Outcome {
        let speech = self.speech(DISPATCHER);
        self.say(&speech).await
    }

    /// A transmission whose end is lost still gets its key-down.
    pub(super) async fn silent_radio_times_out(&mut self) -> Outcome {
        let speech = Speech { terminated: false, ..self.speech(RADIO) };
        self.uplink(&speech).await.map(drop)
    }

    /// A second `Start`, and a `Close`, each end the running transmission as `End` does.
    pub(super) async fn start_and_close_end_speech(&mut self) -> Outcome {
        let (first, mut second) = (self.speech(DISPATCHER), self.speech(DISPATCHER));
        // Closing may cut off a backlog, so leave none.
        second.frames.truncate(3);
        let channel = self.gateway.open(&first).await?;
        self.gateway.play(channel, Talker::new(DISPATCHER), &first.frames).await?;
        self.gateway.play(channel, Talker::new(DISPATCHER), &second.frames).await?;
        self.downlink(&first).await?;
        self.gateway.send(Command::Close(channel)).await?;
        self.downlink(&second).await
    }

    /// A radio's speech is not relayed to the site that it came from.
    pub(super) async fn relay_does_not_return(&mut self) -> Outcome {
        let speech = self.speech(RADIO);
        let channel = self.gateway.open(&speech).await?;
        let relay_of = Some(self.uplink(&speech).await?);
        self.gateway
            .play(channel, Talker { relay_of, ..Talker::new(RADIO) }, &speech.frames)
            .await?;
        self.gateway.send(Command::Close(channel)).await?;
        self.radios_hear().await
    }

    /// Commands for a closed channel, an unknown channel or an unknown stream send nothing.
    pub(super) async fn stale_commands_are_ignored(&mut self) -> Outcome {
        let speech = self.speech(DISPATCHER);
        let closed = self.gateway.open(&speech).await?;
        self.gateway.send(Command::Close(closed)).await?;
        for channel in [closed, ChannelId(u64::MAX)] {
            self.gateway.play(channel, Talker::new(DISPATCHER), &speech.frames[..3]).await?;
            self.gateway.send(Command::End(channel)).await?;
            self.gateway.send(Command::Close(channel)).await?;
        }
        self.gateway.send(Command::Floor(StreamId(u64::MAX), FloorVerdict::Revoked)).await?;
        self.radios_hear().await
    }

    /// Bytes that are not of the protocol are counted, and the adapter goes on working.
    pub(super) async fn rubbish_is_counted(&mut self) -> Outcome {
        for len in [1, 7, 55, 1400] {
            self.far_end.send_raw(&vec![0xFF; len]).await.map_err(far_end_failed)?;
        }
        self.gateway.wait_for(|event| matches!(event, Event::Dropped(_))).await?;
        self.radio_is_heard().await
    }

    pub(super) async fn emergency_both_ways(&mut self) -> Outcome {
        let up = Speech { priority: Priority::Emergency, ..self.speech(RADIO) };
        let down = Speech { priority: Priority::Emergency, ..self.speech(DISPATCHER) };
        self.uplink(&up).await?;
        self.say(&down).await
    }

    pub(super) async fn private_call_both_ways(&mut self) -> Outcome {
        let up = Speech { destination: Destination::Radio(DISPATCHER), ..self.speech(RADIO) };
        let down = Speech { destination: Destination::Radio(RADIO), ..self.speech(DISPATCHER) };
        self.uplink(&up).await?;
        self.say(&down).await
    }

    pub(super) async fn alert_is_acknowledged(&mut self) -> Outcome {
        self.gateway.send(Command::Alert { to: RADIO, from: DISPATCHER }).await?;
        self.far_end.acknowledge_alert().await.map_err(far_end_failed)?;
        self.gateway.wait_for(|event| *event == Event::AlertAcknowledged(RADIO)).await
    }

    /// When the command queue closes, the adapter ends its transmission and returns.
    pub(super) async fn shutdown_ends_speech(mut self) -> Outcome {
        let speech = self.speech(DISPATCHER);
        let channel = self.gateway.open(&speech).await?;
        self.gateway.play(channel, Talker::new(DISPATCHER), &speech.frames).await?;
        // Let it reach the air, even on a busy machine.
        time::sleep(self.gateway.capabilities.codec.frame_duration() * FRAMES as u32).await;
        // Dropping the only sender closes the adapter's queue.
        self.gateway.commands = mpsc::channel(1).0;
        if !self.far_end.listen().await.map_err(far_end_failed)?.terminated {
            return Err("the transmission was left without an end".into());
        }
        match self.task.join_next().await {
            Some(Ok(Ok(()))) => Ok(()),
            other => Err(format!("the adapter ended with {other:?}")),
        }
    }

    /// A whole transmission to the group, in the terms that this system has.
    fn speech(&mut self, talker: RadioId) -> Speech {
        let capabilities = &self.gateway.capabilities;
        let radio = capabilities.max_radio_id.map(|_| talker);
        let to = capabilities
            .max_talkgroup
            .map_or(Destination::Everyone, |_| Destination::Talkgroup(TALKGROUP));
        Speech {
            frames: self.gateway.new_frames(FRAMES),
            terminated: true,
            ..Speech::new(radio, to)
        }
    }

    /// The gateway sends `speech` on a channel of its own, and the radio must hear it.
    async fn say(&mut self, speech: &Speech) -> Outcome {
        let channel = self.gateway.open(speech).await?;
        self.gateway.play(channel, Talker::new(DISPATCHER), &speech.frames).await?;
        self.gateway.send(Command::End(channel)).await?;
        self.downlink(speech).await?;
        self.gateway.send(Command::Close(channel)).await
    }
}
