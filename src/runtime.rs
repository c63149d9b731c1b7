//! Threads, their waits, the clocks, and the bridge to async libraries.
//!
//! The pipeline is plain threads, and each drives its own sockets.

use std::cell::Cell;
use std::io::{self, Read, Write};
use std::net::TcpStream;
use std::ops::Deref;
use std::os::unix::net::UnixStream;
use std::panic::{self, AssertUnwindSafe};
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{LazyLock, Mutex, MutexGuard, PoisonError};
use std::thread::JoinHandle;
use std::time::{Duration, Instant, SystemTime, UNIX_EPOCH};

use rustix::event::{PollFd, PollFlags, Timespec, poll};
use tokio::runtime::{Builder, Runtime};

thread_local! {
    static RUNTIME: Runtime =
        Builder::new_current_thread().enable_all().build().expect("the system allows two more file descriptors");
    static IS_CATCHING: Cell<bool> = const { Cell::new(false) };
}

pub fn block_on<F: Future>(future: F) -> F::Output {
    RUNTIME.with(|runtime| runtime.block_on(future))
}

/// `None` if the future did not finish in time.
pub fn block_on_within<F: Future>(limit: Duration, future: F) -> Option<F::Output> {
    allow(limit);
    block_on(async { tokio::time::timeout(limit, future).await.ok() })
}

/// Lets one thread end another's wait for a socket. A ring that nobody waits for ends the next wait.
pub struct Alarm {
    bell: UnixStream,
    ear: UnixStream,
}

impl Default for Alarm {
    fn default() -> Self {
        let pair = UnixStream::pair().and_then(|(bell, ear)| {
            bell.set_nonblocking(true)?;
            ear.set_nonblocking(true)?;
            Ok(Self { bell, ear })
        });
        pair.expect("the system allows two more file descriptors")
    }
}

impl Alarm {
    pub fn ring(&self) {
        let _is_ringing_already = (&self.bell).write(&[0]);
    }

    fn silence(&self) {
        let _was_silent = (&self.ear).read(&mut [0; 512]);
    }
}

/// False if the deadline or the alarm came first.
pub fn await_socket(
    socket: &TcpStream,
    ready: PollFlags,
    deadline: Instant,
    alarm: Option<&Alarm>,
) -> io::Result<bool> {
    let mut watched = vec![PollFd::new(socket, ready)];
    watched.extend(alarm.map(|alarm| PollFd::new(&alarm.ear, PollFlags::IN)));
    let left = allow(deadline.saturating_duration_since(Instant::now()));
    match poll(&mut watched, Timespec::try_from(left).ok().as_ref()) {
        // The caller tries its socket, and comes back.
        Err(rustix::io::Errno::INTR) => Ok(true),
        Err(error) => Err(error.into()),
        Ok(_) if !watched[0].revents().is_empty() => Ok(true),
        Ok(_) => {
            if let Some(alarm) = alarm {
                alarm.silence();
            }
            Ok(false)
        }
    }
}

pub fn spawn<T: Send + 'static>(name: &str, work: impl FnOnce() -> T + Send + 'static) -> JoinHandle<T> {
    std::thread::Builder::new().name(name.into()).spawn(work).expect("the system allows one more thread")
}

/// A thread that has died would leave the others waiting for it, and the process looking healthy.
pub fn abort_on_panic() {
    let report = panic::take_hook();
    panic::set_hook(Box::new(move |panic| {
        if !IS_CATCHING.get() {
            report(panic);
            std::process::abort();
        }
    }));
}

/// For a library that panics on bad input. After `None`, whatever `work` used must be dropped.
#[inline]
pub fn catch_panic<T>(work: impl FnOnce() -> T) -> Option<T> {
    IS_CATCHING.set(true);
    let outcome = panic::catch_unwind(AssertUnwindSafe(work));
    IS_CATCHING.set(false);
    outcome.ok()
}

/// No lock here guards a state that a panic could leave half changed.
pub fn locked<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

/// For clients that take 100 ms or more to close, which nobody need wait for.
pub struct DroppedAside<T: Send + 'static>(Option<T>);

impl<T: Send> DroppedAside<T> {
    pub fn new(value: T) -> Self {
        Self(Some(value))
    }
}

impl<T: Send> Deref for DroppedAside<T> {
    type Target = T;

    fn deref(&self) -> &T {
        self.0.as_ref().expect("only the drop takes it")
    }
}

impl<T: Send> Drop for DroppedAside<T> {
    fn drop(&mut self) {
        let value = self.0.take();
        spawn("close", move || drop(value));
    }
}

static STARTED: LazyLock<Instant> = LazyLock::new(Instant::now);
static ACCOUNTED_UNTIL_MS: AtomicU64 = AtomicU64::new(0);

/// Declares the caller alive, and about to wait up to `limit` for something outside the process.
pub fn allow(limit: Duration) -> Duration {
    ACCOUNTED_UNTIL_MS.fetch_max((STARTED.elapsed() + limit).as_millis() as u64, Relaxed);
    limit
}

/// For how long no thread of the pipeline has worked or waited for a reason.
pub fn stalled_for() -> Duration {
    STARTED.elapsed().saturating_sub(Duration::from_millis(ACCOUNTED_UNTIL_MS.load(Relaxed)))
}

/// Wall-clock time since the epoch.
pub fn now_micros() -> i64 {
    SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default().as_micros() as i64
}
