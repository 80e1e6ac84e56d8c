//! A read buffer beneath TLS. rustls asks for 4 KiB at a time, which would each be a system call.
//!
//! A connection holds a buffer only while bytes wait in it. So a server's connections mostly pass
//! one buffer around, which stays in the cache, and idle ones hold none.

use std::cell::Cell;
use std::io::{self, IoSlice};
use std::ops::Range;
use std::pin::Pin;
use std::task::{Context, Poll};

use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::net::TcpStream;

thread_local! {
    static SPARE: Cell<Vec<u8>> = const { Cell::new(Vec::new()) };
}

pub(crate) struct ReadAhead {
    socket: TcpStream,
    capacity: usize,
    buffer: Vec<u8>,
    unread: Range<usize>,
}

impl ReadAhead {
    pub fn new(socket: TcpStream, capacity: usize) -> Self {
        Self {
            socket,
            capacity,
            buffer: Vec::new(),
            unread: 0..0,
        }
    }
}

impl AsyncRead for ReadAhead {
    fn poll_read(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        out: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        let this = &mut *self;
        let mut polled = Poll::Ready(Ok(()));
        if this.unread.is_empty() {
            this.buffer = SPARE.take();
            this.buffer.resize(this.capacity, 0);
            let mut room = ReadBuf::new(&mut this.buffer);
            polled = Pin::new(&mut this.socket).poll_read(context, &mut room);
            this.unread = 0..room.filled().len();
        }
        let count = this.unread.len().min(out.remaining());
        out.put_slice(&this.buffer[this.unread.start..][..count]);
        this.unread.start += count;
        if this.unread.is_empty() {
            SPARE.set(std::mem::take(&mut this.buffer));
        }
        polled
    }
}

impl AsyncWrite for ReadAhead {
    fn poll_write(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.socket).poll_write(context, bytes)
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        slices: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.socket).poll_write_vectored(context, slices)
    }

    fn is_write_vectored(&self) -> bool {
        true
    }

    fn poll_flush(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.socket).poll_flush(context)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.socket).poll_shutdown(context)
    }
}
