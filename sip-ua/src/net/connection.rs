//! The task of one connection. Past `open` and `serve`, it works on any kind of stream.

use std::{io, net::SocketAddr, time::Duration};

use futures_util::StreamExt;
use tokio::{
    io::{AsyncRead, AsyncWrite, AsyncWriteExt},
    net::TcpStream,
    sync::mpsc,
    time::{Instant, sleep_until, timeout},
};
use tokio_util::codec::FramedRead;
use tracing::debug;

use super::{
    SocketSettings,
    codec::{Frame, Framer, PING, PONG},
    socket,
};
use crate::{Hop, Input, Transmit};

/// How long a stream that can no longer be read stays open for the refusal.
const LINGER: Duration = Duration::from_secs(1);

#[derive(Debug)]
pub(super) struct Queued {
    pub(super) transmit: Transmit,
    /// Whether an earlier connection closed before it was written.
    pub(super) second_try: bool,
}

#[derive(Debug)]
pub(super) struct Closed {
    pub(super) peer: Hop,
    /// Whether we opened it.
    pub(super) ours: bool,
    pub(super) was_open: bool,
    pub(super) unsent: Vec<Queued>,
}

#[derive(Debug)]
pub(super) struct Connection {
    pub(super) peer: Hop,
    pub(super) settings: SocketSettings,
    pub(super) queue: mpsc::Receiver<Queued>,
    pub(super) inbox: mpsc::Sender<Input>,
}

impl Connection {
    pub(super) async fn open(self, local: SocketAddr) -> Closed {
        let connecting = socket::connect(local, self.peer.address, self.settings.dscp);
        match within(self.settings.connect_timeout, connecting).await {
            Ok(stream) => {
                let _ = stream.set_nodelay(true);
                self.run(stream, true).await
            }
            Err(error) => {
                debug!(peer = %self.peer, %error, "cannot open a SIP connection");
                Closed { was_open: false, ..self.close(true, None) }
            }
        }
    }

    pub(super) async fn serve(self, stream: TcpStream) -> Closed {
        let _ = stream.set_nodelay(true);
        self.run(stream, false).await
    }

    async fn run(mut self, stream: impl AsyncRead + AsyncWrite + Unpin, ours: bool) -> Closed {
        let mut writing = None;
        if let Err(error) = self.exchange(stream, ours, &mut writing).await {
            debug!(peer = %self.peer, %error, "SIP connection closed");
        }
        self.close(ours, writing)
    }

    async fn exchange(
        &mut self,
        stream: impl AsyncRead + AsyncWrite + Unpin,
        ours: bool,
        writing: &mut Option<Queued>,
    ) -> io::Result<()> {
        let SocketSettings { stall_timeout, idle_timeout, keep_alive, .. } = self.settings;
        let mut stream = FramedRead::new(stream, Framer::new(self.settings.max_message));
        let mut closes_at = Instant::now() + if ours { idle_timeout } else { stall_timeout };
        let mut pings_at = Instant::now() + keep_alive;
        let mut lifetime = idle_timeout;
        loop {
            tokio::select! {
                frame = stream.next() => match frame.transpose()? {
                    None => return Ok(()),
                    // On our own connection it is two answers to our pings, back to back.
                    Some(Frame::Ping) if ours => continue,
                    Some(Frame::Ping) => write(stream.get_mut(), PONG, stall_timeout).await?,
                    Some(Frame::Message(bytes)) => self.deliver(bytes).await,
                    Some(Frame::Unframed(bytes)) => {
                        lifetime = LINGER;
                        self.deliver(bytes).await;
                    }
                },
                queued = self.queue.recv() => {
                    let Some(queued) = queued else { return within(LINGER, stream.get_mut().shutdown()).await };
                    write(stream.get_mut(), &writing.insert(queued).transmit.bytes, stall_timeout).await?;
                    *writing = None;
                    if lifetime == LINGER {
                        continue;
                    }
                }
                () = sleep_until(pings_at), if ours => {
                    pings_at = Instant::now() + keep_alive;
                    write(stream.get_mut(), PING, stall_timeout).await?;
                    continue;
                }
                () = sleep_until(closes_at) => return Ok(()),
            }
            closes_at = Instant::now() + lifetime;
        }
    }

    async fn deliver(&self, bytes: bytes::Bytes) {
        // It fails only while the sockets close, and then the queue ends this task.
        let _ = self.inbox.send(Input::Message { source: self.peer, bytes }).await;
    }

    fn close(mut self, ours: bool, writing: Option<Queued>) -> Closed {
        self.queue.close();
        let unsent =
            writing.into_iter().chain(std::iter::from_fn(|| self.queue.try_recv().ok())).collect();
        Closed { peer: self.peer, ours, was_open: true, unsent }
    }
}

async fn write(
    stream: &mut (impl AsyncWrite + Unpin),
    bytes: &[u8],
    limit: Duration,
) -> io::Result<()> {
    within(limit, async {
        stream.write_all(bytes).await?;
        stream.flush().await
    })
    .await
}

async fn within<T>(limit: Duration, work: impl Future<Output = io::Result<T>>) -> io::Result<T> {
    timeout(limit, work).await?
}
