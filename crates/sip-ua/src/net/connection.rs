//! The task of one TCP or TLS connection.
//!
//! [`Connection::open`] and [`Connection::serve`] set the stream up. The same loop then runs for
//! both transports: it passes received messages to the inbox, writes those from its queue, and ends
//! with a [`Closed`] that returns whatever was not sent.

use std::{io, net::SocketAddr, sync::Arc, time::Duration};

use bytes::Bytes;
use futures_util::StreamExt;
use tokio::{
    io::{AsyncRead, AsyncWrite, AsyncWriteExt},
    net::TcpStream,
    sync::{OwnedSemaphorePermit, mpsc},
    time::{Instant, sleep_until, timeout},
};
use tokio_rustls::TlsStream;
use tokio_util::codec::FramedRead;
use tracing::{debug, warn};

use super::{
    SocketSettings, Tls,
    codec::{Frame, Framer, PING, PONG},
    socket,
};
use crate::{Hop, Input, Transmit};

/// How long a connection stays open after its framing is lost, so that the refusal can still be
/// sent.
const LINGER: Duration = Duration::from_secs(1);

/// A message that waits to be written.
#[derive(Debug)]
pub(super) struct Queued {
    pub(super) transmit: Transmit,
    /// Whether an earlier connection closed before it was written.
    pub(super) second_try: bool,
    /// Holds its bytes against the connection's backlog limit, until it is dropped.
    pub(super) _room: OwnedSemaphorePermit,
}

/// The result of a connection's task.
#[derive(Debug)]
pub(super) struct Closed {
    pub(super) peer: Hop,
    /// Whether we opened it.
    pub(super) ours: bool,
    /// False if the connection or its TLS handshake failed.
    pub(super) was_open: bool,
    pub(super) unsent: Vec<Queued>,
}

#[derive(Debug)]
pub(super) struct Connection {
    pub(super) peer: Hop,
    /// Set if the transport is TLS.
    pub(super) tls: Option<Arc<Tls>>,
    pub(super) settings: SocketSettings,
    pub(super) queue: mpsc::Receiver<Queued>,
    pub(super) inbox: mpsc::Sender<Input>,
}

impl Connection {
    /// Connects to the peer, and runs the connection.
    pub(super) async fn open(self, local: SocketAddr) -> Closed {
        let (to, limit) = (self.peer.address, self.settings.connect_timeout);
        let stream = match within(limit, socket::connect(local, to, self.settings.dscp)).await {
            Ok(stream) => stream,
            Err(error) => {
                debug!(peer = %self.peer, %error, "cannot open a SIP connection");
                return Closed { was_open: false, ..self.close(true, None) };
            }
        };
        let _ = stream.set_nodelay(true);
        match self.tls.clone() {
            Some(tls) => self.run_secured(within(limit, tls.connect(stream, to)).await, true).await,
            None => self.run(stream, true).await,
        }
    }

    /// Runs a connection that the peer has opened.
    pub(super) async fn serve(self, stream: TcpStream) -> Closed {
        let _ = stream.set_nodelay(true);
        let (from, limit) = (self.peer.address.ip(), self.settings.stall_timeout);
        match self.tls.clone() {
            Some(tls) => {
                self.run_secured(within(limit, tls.accept(stream, from)).await, false).await
            }
            None => self.run(stream, false).await,
        }
    }

    async fn run_secured(self, handshake: io::Result<TlsStream<TcpStream>>, ours: bool) -> Closed {
        match handshake {
            Ok(stream) => self.run(stream, ours).await,
            Err(error) => {
                warn!(peer = %self.peer, %error, "TLS handshake failed");
                Closed { was_open: false, ..self.close(ours, None) }
            }
        }
    }

    async fn run(mut self, stream: impl AsyncRead + AsyncWrite + Unpin, ours: bool) -> Closed {
        debug!(peer = %self.peer, ours, "SIP connection open");
        let mut writing = None;
        if let Err(error) = self.exchange(stream, ours, &mut writing).await {
            debug!(peer = %self.peer, %error, "SIP connection closed");
        }
        self.close(ours, writing)
    }

    /// Reads and writes until the connection ends. `writing` holds the message that is partly
    /// written.
    ///
    /// Reading never waits for writing, or two peers with full buffers would wait for each other.
    async fn exchange(
        &mut self,
        stream: impl AsyncRead + AsyncWrite + Unpin,
        ours: bool,
        writing: &mut Option<Queued>,
    ) -> io::Result<()> {
        let SocketSettings { stall_timeout, idle_timeout, keep_alive, .. } = self.settings;
        let (reader, writer) = tokio::io::split(stream);
        let mut frames = FramedRead::new(reader, Framer::new(self.settings.max_message));
        let mut writer = Writer { half: writer, remaining: None, progress: Instant::now() };
        // A peer that connects must send something soon, so that idle connections cannot use up the
        // limit.
        let mut closes_at = Instant::now() + if ours { idle_timeout } else { stall_timeout };
        let mut pings_at = Instant::now() + keep_alive;
        let mut framed = true;
        loop {
            let busy = writer.remaining.is_some();
            let stalls_at = writer.progress + stall_timeout;
            let mut active = false;
            tokio::select! {
                frame = frames.next() => match frame.transpose()? {
                    None => return Ok(()),
                    // On a connection that we opened, this is two pongs in a row, and needs no
                    // answer.
                    Some(Frame::Ping) if ours => {}
                    Some(Frame::Ping) => {
                        active = true;
                        writer.offer(Bytes::from_static(PONG));
                    }
                    Some(Frame::Message(bytes)) => {
                        active = true;
                        self.deliver(bytes).await;
                    }
                    Some(Frame::Unframed(bytes)) => {
                        (framed, closes_at) = (false, Instant::now() + LINGER);
                        self.deliver(bytes).await;
                    }
                },
                queued = self.queue.recv(), if !busy => {
                    let Some(queued) = queued else { return within(LINGER, writer.half.shutdown()).await };
                    active = true;
                    writer.offer(writing.insert(queued).transmit.bytes.clone());
                }
                written = writer.advance(), if busy => {
                    written?;
                    writing.take_if(|_| writer.remaining.is_none());
                }
                () = sleep_until(stalls_at), if busy => {
                    warn!(peer = %self.peer, "SIP connection closed: the other side is not reading");
                    return Ok(());
                }
                () = sleep_until(pings_at), if ours => {
                    pings_at = Instant::now() + keep_alive;
                    writer.offer(Bytes::from_static(PING));
                }
                () = sleep_until(closes_at) => return Ok(()),
            }
            if active && framed {
                closes_at = Instant::now() + idle_timeout;
            }
        }
    }

    async fn deliver(&self, bytes: Bytes) {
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

/// Writes one thing at a time, in steps that can be cancelled.
struct Writer<W> {
    half: W,
    /// What is still to be written; empty while it is being flushed.
    remaining: Option<Bytes>,
    progress: Instant,
}

impl<W: AsyncWrite + Unpin> Writer<W> {
    /// Starts to write `bytes`, unless a write is in progress. Only a keep-alive is ever offered
    /// then, and the traffic makes that needless.
    fn offer(&mut self, bytes: Bytes) {
        if self.remaining.is_none() {
            (self.remaining, self.progress) = (Some(bytes), Instant::now());
        }
    }

    async fn advance(&mut self) -> io::Result<()> {
        if let Some(remaining) = self.remaining.as_mut().filter(|remaining| !remaining.is_empty()) {
            if self.half.write_buf(remaining).await? == 0 {
                return Err(io::ErrorKind::WriteZero.into());
            }
            self.progress = Instant::now();
        }
        if self.remaining.as_ref().is_some_and(Bytes::is_empty) {
            self.half.flush().await?;
            self.remaining = None;
        }
        Ok(())
    }
}

async fn within<T>(limit: Duration, work: impl Future<Output = io::Result<T>>) -> io::Result<T> {
    timeout(limit, work).await?
}
