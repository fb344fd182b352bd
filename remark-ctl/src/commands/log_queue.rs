//! Standard error for a daemon. A pipe that nobody reads, or a stopped terminal, would block whichever
//! thread logs next. So a thread of its own writes the lines, and those that find no room are lost.

use std::io::{self, Write};
use std::sync::OnceLock;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::mpsc::{SyncSender, sync_channel};
use std::time::{Duration, Instant};

use anyhow::Result;

/// Room for the thousand bad rows of a file, and for a burst of `--trace`.
const MAX_BYTES: usize = 1 << 20;
const MAX_LINES: usize = 16_384;
/// How long the end of the process waits for the last lines.
const PATIENCE: Duration = Duration::from_secs(1);

static QUEUE: OnceLock<SyncSender<Vec<u8>>> = OnceLock::new();
static QUEUED_BYTES: AtomicUsize = AtomicUsize::new(0);
static LOST_LINES: AtomicUsize = AtomicUsize::new(0);

/// Until [`start`] it writes at once. The logger gives it one whole line at a time.
pub struct Log;

impl Write for Log {
    fn write(&mut self, line: &[u8]) -> io::Result<usize> {
        let Some(queue) = QUEUE.get() else { return io::stderr().write(line) };
        let has_room = QUEUED_BYTES.fetch_add(line.len(), Relaxed) < MAX_BYTES;
        if !has_room || queue.try_send(line.into()).is_err() {
            QUEUED_BYTES.fetch_sub(line.len(), Relaxed);
            LOST_LINES.fetch_add(1, Relaxed);
        }
        Ok(line.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

pub fn start() -> Result<()> {
    let (queue, lines) = sync_channel::<Vec<u8>>(MAX_LINES);
    std::thread::Builder::new().name("stderr".into()).spawn(move || {
        for line in lines {
            io::stderr().write_all(&line).ok();
            let is_last = QUEUED_BYTES.fetch_sub(line.len(), Relaxed) == line.len();
            if is_last && let lost @ 1.. = LOST_LINES.swap(0, Relaxed) {
                tracing::warn!(
                    "{lost} lines of the log were lost, since its reader did not keep up"
                );
            }
        }
    })?;
    QUEUE.set(queue).ok();
    Ok(())
}

pub fn drain() {
    let start = Instant::now();
    while QUEUED_BYTES.load(Relaxed) > 0 && start.elapsed() < PATIENCE {
        std::thread::sleep(Duration::from_millis(1));
    }
}
