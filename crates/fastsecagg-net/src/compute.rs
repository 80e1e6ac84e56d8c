//! Heavy computation, kept off the async threads.

use std::sync::LazyLock;
use std::time::Duration;

use rustix::time::{ClockId, clock_gettime};
use tokio::sync::Semaphore;

/// Thousands of clients in one process would otherwise get a thread each.
static SLOTS: LazyLock<Semaphore> = LazyLock::new(|| {
    Semaphore::new(2 * std::thread::available_parallelism().map_or(1, usize::from))
});

/// Runs `work` on a blocking thread. Also returns the CPU time that this thread spent on it.
pub(crate) async fn offload<R: Send + 'static>(
    work: impl FnOnce() -> R + Send + 'static,
) -> (R, Duration) {
    let _slot = SLOTS.acquire().await;
    match tokio::task::spawn_blocking(move || timed(work)).await {
        Ok(result) => result,
        Err(error) if error.is_panic() => std::panic::resume_unwind(error.into_panic()),
        // The runtime is shutting down, and is about to drop this task too.
        Err(_) => std::future::pending().await,
    }
}

/// Runs `work` here. Also returns the CPU time that this thread spent on it.
pub(crate) fn timed<R>(work: impl FnOnce() -> R) -> (R, Duration) {
    let now = || Duration::try_from(clock_gettime(ClockId::ThreadCPUTime)).unwrap_or_default();
    let start = now();
    (work(), now().saturating_sub(start))
}
