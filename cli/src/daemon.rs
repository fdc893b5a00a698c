//! What the two daemons and the demo share: a log, and a way to be stopped.

use std::io;

use tokio::signal::unix::{SignalKind, signal};
use tracing::level_filters::LevelFilter;
use tracing_subscriber::{filter::Targets, layer::SubscriberExt, util::SubscriberInitExt};

/// Logs to standard error, at the level in `AVOUCH_LOG` or else at `usual`. Libraries are held to
/// errors, since at other levels they quote what they send.
pub(crate) fn start_logging(usual: LevelFilter) {
    let level = std::env::var("AVOUCH_LOG").ok().and_then(|level| level.parse().ok());
    let filter = Targets::new().with_target("avouch", level.unwrap_or(usual));
    let format = tracing_subscriber::fmt::layer().with_writer(io::stderr).with_target(false);
    let format = format.log_internal_errors(false);
    tracing_subscriber::registry()
        .with(format)
        .with(filter.with_default(LevelFilter::ERROR))
        .init();
}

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
