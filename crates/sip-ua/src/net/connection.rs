//! The task of one connection. Past `open` and `serve`, it works on any kind of stream.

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

/// How long a stream that can no longer be read stays open for the refusal.
const LINGER: Duration = Duration::from_secs(1);

#[derive(Debug)]
pub(super) struct Queued {
    pub(super) transmit: Transmit,
    /// Whether an earlier connection closed before it was written.
    pub(super) second_try: bool,
    /// Its share of the bytes that may wait.
    pub(super) _room: OwnedSemaphorePermit,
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
    /// Set if the transport is TLS.
    pub(super) tls: Option<Arc<Tls>>,
    pub(super) settings: SocketSettings,
    pub(super) queue: mpsc::Receiver<Queued>,
    pub(super) inbox: mpsc::Sender<Input>,
}

impl Connection {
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
        let mut writing = None;
        if let Err(error) = self.exchange(stream, ours, &mut writing).await {
            debug!(peer = %self.peer, %error, "SIP connection closed");
        }
        self.close(ours, writing)
    }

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
        let mut writer = Writer { half: writer, rest: None, progress: Instant::now() };
        let mut closes_at = Instant::now() + if ours { idle_timeout } else { stall_timeout };
        let mut pings_at = Instant::now() + keep_alive;
        let mut framed = true;
        loop {
            let busy = writer.rest.is_some();
            let stalls_at = writer.progress + stall_timeout;
            let mut active = false;
            tokio::select! {
                frame = frames.next() => match frame.transpose()? {
                    None => return Ok(()),
                    // On our own connection it is two answers to our pings, back to back.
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
                    writing.take_if(|_| writer.rest.is_none());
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
    rest: Option<Bytes>,
    progress: Instant,
}

impl<W: AsyncWrite + Unpin> Writer<W> {
    /// Takes `bytes` unless it is busy, which makes a keep-alive needless.
    fn offer(&mut self, bytes: Bytes) {
        if self.rest.is_none() {
            (self.rest, self.progress) = (Some(bytes), Instant::now());
        }
    }

    async fn advance(&mut self) -> io::Result<()> {
        if let Some(rest) = self.rest.as_mut().filter(|rest| !rest.is_empty()) {
            if self.half.write_buf(rest).await? == 0 {
                return Err(io::ErrorKind::WriteZero.into());
            }
            self.progress = Instant::now();
        }
        if self.rest.as_ref().is_some_and(Bytes::is_empty) {
            self.half.flush().await?;
            self.rest = None;
        }
        Ok(())
    }
}

async fn within<T>(limit: Duration, work: impl Future<Output = io::Result<T>>) -> io::Result<T> {
    timeout(limit, work).await?
}
