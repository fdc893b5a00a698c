//! A daemon's life: being stopped, and telling systemd that it is ready and alive.

use std::io;

use sd_notify::NotifyState;
use tokio::signal::unix::{SignalKind, signal};

/// Completes at SIGTERM or Ctrl-C. They are caught from this call on.
pub fn stop_signal() -> io::Result<impl Future<Output = ()>> {
    let (mut terminate, mut interrupt) =
        (signal(SignalKind::terminate())?, signal(SignalKind::interrupt())?);
    Ok(async move {
        tokio::select! {
            _ = terminate.recv() => {}
            _ = interrupt.recv() => {}
        }
    })
}

/// The same, and it tells systemd that the daemon is ready when it is first polled.
pub fn ready_until_stopped() -> io::Result<impl Future<Output = ()>> {
    let stop = stop_signal()?;
    Ok(async move {
        let _ = sd_notify::notify(&[NotifyState::Ready]);
        tokio::select! {
            () = stop => {}
            () = feed_watchdog() => {}
        }
        let _ = sd_notify::notify(&[NotifyState::Stopping]);
    })
}

/// It runs among the daemon's own tasks, so systemd restarts a daemon in which those have stopped.
async fn feed_watchdog() {
    let Some(patience) = sd_notify::watchdog_enabled() else { return std::future::pending().await };
    loop {
        let _ = sd_notify::notify(&[NotifyState::Watchdog]);
        tokio::time::sleep(patience / 4).await;
    }
}

/// A look-up or a delivery that hangs must not keep the process from ending.
pub fn block_on<T>(runtime: tokio::runtime::Runtime, work: impl Future<Output = T>) -> T {
    let result = runtime.block_on(work);
    runtime.shutdown_background();
    result
}
