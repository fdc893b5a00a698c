//! Spares a forwarded login a pause of 40 ms in sshd's connection.
//!
//! sshd sets `TCP_NODELAY` for every shell and command, but only as it starts one. Just before, it
//! sends two small messages, and the second waits for the client's late acknowledgement of the first.

use std::{
    ops::Range,
    os::fd::{BorrowedFd, RawFd},
};

use nix::sys::socket::{self, SockaddrStorage, sockopt::TcpNoDelay};

use crate::call::Call;

/// sshd closes all others as it starts, so its connection has one of the first.
const DESCRIPTORS: Range<RawFd> = 0..16;

/// Sets that option now. If it cannot, the login is only slower.
pub(crate) fn send_without_delay(call: &Call) {
    let text = call.pam.variable(c"SSH_CONNECTION").unwrap_or_default();
    let Some(ports) = parse_ports(&String::from_utf8_lossy(&text)) else { return };
    let Some(descriptor) = DESCRIPTORS.into_iter().find(|it| ports_of(*it) == Some(ports)) else {
        return;
    };
    #[allow(unsafe_code, reason = "the descriptor is sshd's, and so has no owner in Rust")]
    // SAFETY: it is open, since it has just shown its ports, and sshd keeps it for the whole login.
    let connection = unsafe { BorrowedFd::borrow_raw(descriptor) };
    let _ = socket::setsockopt(&connection, TcpNoDelay, &true);
}

/// The client's port and the server's, each of which follows its address.
fn parse_ports(connection: &str) -> Option<(u16, u16)> {
    let mut ports = connection.split(' ').skip(1).step_by(2).map(|it| it.parse().ok());
    ports.next()?.zip(ports.next()?)
}

fn ports_of(descriptor: RawFd) -> Option<(u16, u16)> {
    let port = |address: SockaddrStorage| {
        let of_v4 = address.as_sockaddr_in().map(|it| it.port());
        of_v4.or(address.as_sockaddr_in6().map(|it| it.port()))
    };
    port(socket::getpeername(descriptor).ok()?).zip(port(socket::getsockname(descriptor).ok()?))
}
