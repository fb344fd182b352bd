//! What the daemon tells systemd.

use sd_notify::NotifyState;
use tracing::{info, warn};

/// To the log, and to `systemctl status`.
pub fn announce(words: &str) {
    info!("{words}");
    notify(&[NotifyState::Status(words)]);
}

/// Does nothing unless systemd listens.
pub fn notify(states: &[NotifyState]) {
    if let Err(error) = sd_notify::notify(states) {
        warn!("cannot notify systemd: {error}");
    }
}
