//! What the load generator needs of the kernel, and the standard library lacks.

#![allow(unsafe_code, reason = "calls into the C library")]

#[cfg(not(unix))]
pub(super) use self::elsewhere::*;
#[cfg(unix)]
pub(super) use self::unix::*;

#[cfg(unix)]
mod unix {
    use std::{
        io, mem,
        net::{Ipv4Addr, UdpSocket},
        os::fd::AsRawFd,
        time::{Duration, SystemTime},
    };

    use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};

    fn check(result: isize) -> io::Result<usize> {
        result.try_into().map_err(|_| io::Error::last_os_error())
    }

    /// Raises the descriptor limit as far as it goes, for this process and those that it starts.
    pub(in crate::speech) fn allow_many_sockets() -> io::Result<()> {
        let Rlimit { maximum, .. } = getrlimit(Resource::Nofile);
        Ok(setrlimit(Resource::Nofile, Rlimit { current: maximum, maximum })?)
    }

    /// A loopback socket whose datagrams the kernel stamps, so that they may be read much later.
    pub(in crate::speech) fn bind() -> io::Result<UdpSocket> {
        let (socket, on): (_, libc::c_int) = (UdpSocket::bind((Ipv4Addr::LOCALHOST, 0))?, 1);
        let (value, size) = ((&raw const on).cast(), size_of_val(&on) as libc::socklen_t);
        // SAFETY: `value` points to `size` bytes.
        check(unsafe {
            libc::setsockopt(socket.as_raw_fd(), libc::SOL_SOCKET, libc::SO_TIMESTAMP, value, size)
        } as isize)?;
        Ok(socket)
    }

    /// The next datagram, and when it arrived.
    pub(in crate::speech) fn receive<'a>(
        socket: &UdpSocket,
        buffer: &'a mut [u8],
    ) -> io::Result<(&'a [u8], SystemTime)> {
        let mut data = libc::iovec { iov_base: buffer.as_mut_ptr().cast(), iov_len: buffer.len() };
        let mut control = [0_u64; 8];
        // SAFETY: the header describes two live buffers, and the stamp is read only if the kernel
        // has written a control message of its type.
        let (len, stamp) = unsafe {
            let mut header: libc::msghdr = mem::zeroed();
            (header.msg_iov, header.msg_iovlen) = (&mut data, 1);
            header.msg_control = control.as_mut_ptr().cast();
            header.msg_controllen = size_of_val(&control) as _;
            let len = check(libc::recvmsg(socket.as_raw_fd(), &mut header, 0))?;
            let message = libc::CMSG_FIRSTHDR(&header);
            if message.is_null() || (*message).cmsg_type != libc::SCM_TIMESTAMP {
                return Err(io::Error::other("a datagram has no time stamp"));
            }
            (len, libc::CMSG_DATA(message).cast::<libc::timeval>().read_unaligned())
        };
        let since = Duration::new(stamp.tv_sec as u64, stamp.tv_usec as u32 * 1000);
        Ok((&buffer[..len], SystemTime::UNIX_EPOCH + since))
    }
}

/// The workspace builds everywhere, although the benchmark does not run there.
#[cfg(not(unix))]
mod elsewhere {
    use std::{
        io::{ErrorKind::Unsupported, Result},
        net::UdpSocket,
        time::SystemTime,
    };

    pub(in crate::speech) fn allow_many_sockets() -> Result<()> {
        Err(Unsupported.into())
    }

    pub(in crate::speech) fn bind() -> Result<UdpSocket> {
        Err(Unsupported.into())
    }

    pub(in crate::speech) fn receive<'a>(
        _: &UdpSocket,
        _: &'a mut [u8],
    ) -> Result<(&'a [u8], SystemTime)> {
        Err(Unsupported.into())
    }
}
