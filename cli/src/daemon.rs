//! What the two daemons and the demo share: a way to be stopped.

use std::io;

use tokio::signal::unix::{SignalKind, signal};

/// Completes at SIGTERM or Ctrl-C. They are caught from this call on.
pub(crate) fn stop_signal() -> io::Result<impl Future<Output = ()>> {
    let (mut terminate, mut interrupt) =
        (signal(SignalKind::terminate())?, signal(SignalKind::interrupt())?);
    Ok(async move {
        tokio::select! {
            _ = terminate.recv() => {}
            _ = interrupt.recv() => {}
        }
    })
}

/// A look-up or a delivery that hangs must not keep the process from ending.
pub(crate) fn block_on<T>(runtime: tokio::runtime::Runtime, work: impl Future<Output = T>) -> T {
    let result = runtime.block_on(work);
    runtime.shutdown_background();
    result
}
