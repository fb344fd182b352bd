//! What a download's drops waste of the line. A packet that is dropped on arrival has crossed the line
//! already, so if the rest filled the whole rate, the queue would form in the modem.

use std::time::Duration;

use remark_types::units::Rate;

use crate::controller::Controller;
use crate::link::Direction;
use crate::sample::Sample;

const MEMORY: Duration = Duration::from_millis(500);
/// A flood does not slow down, however much of the line is left to its drops.
const MOST: f64 = 0.2;
/// The shaper changes only in such steps.
const STEP: f64 = 0.01;
/// It keeps each rate for this long. The kernel refills its bucket at every change, so a shaper that
/// changed in each period would pass more than the line carries.
const HOLD: Duration = Duration::from_millis(200);

/// As shares of the line.
#[derive(Default)]
pub struct Waste {
    average: f64,
    set_aside: f64,
    held_for: Duration,
}

impl Waste {
    /// For a download, lowers the `controller`'s rate to what the drops leave of the `line`.
    pub fn make_room(&mut self, sample: &Sample, line: Rate, controller: &mut Controller) {
        if controller.settings().direction != Some(Direction::Download) {
            return;
        }
        self.add(sample, line);
        if self.leaves(line) != controller.settings().link.rate {
            let mut settings = controller.settings().clone();
            settings.link.rate = self.leaves(line);
            controller.retune(settings);
        }
    }

    fn add(&mut self, sample: &Sample, line: Rate) {
        let share = sample.dropped_bytes / line.bytes_in(sample.elapsed).max(1.0);
        self.average += sample.weight(MEMORY) * (share - self.average);
        let wanted = self.average.min(MOST);
        self.held_for += sample.elapsed;
        if self.held_for >= HOLD && (wanted - self.set_aside).abs() > 0.75 * STEP {
            (self.set_aside, self.held_for) = ((wanted / STEP).round() * STEP, Duration::ZERO);
        }
    }

    /// What is left for the packets that pass.
    fn leaves(&self, line: Rate) -> Rate {
        Rate::from_bits_per_second(
            (line.bits_per_second() as f64 * (1.0 - self.set_aside)).round() as u64
        )
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn what_passes_and_what_is_dropped_add_up_to_the_line_but_for_a_flood() {
        let (line, mut waste): (Rate, _) = ("100mbit".parse().unwrap(), Waste::default());
        for (dropped, left) in [(0.0, 100e6), (0.07, 93e6), (0.6, 80e6), (0.002, 100e6)] {
            let mut sample =
                Sample::new(Duration::from_millis(10), &Default::default(), Default::default());
            sample.dropped_bytes = dropped * line.bytes_in(sample.elapsed);
            (0..500).for_each(|_| waste.add(&sample, line));
            assert_eq!(waste.leaves(line).bits_per_second() as f64, left);
        }
    }
}
