//! Shares a full node among its circuits, by water-filling. Rates are in bytes per second.

use remark_common::state::calendar::BOOKED_SHARE;
use remark_types::units::Rate;

use crate::link::Direction;
use crate::settings::Settings;

/// Halvings of the level's range, which leave an error of a millionth of a circuit's weight.
const STEPS: u32 = 22;
/// Circuits may fill this share of the link, unless they wait before it. Bursts then need the rest.
const LINK_SHARE: f64 = 0.94;
/// What the traffic of no circuit takes of the link, up to this share, is kept from circuits. It can have more at
/// the link's price.
pub const UNKNOWN_SHARE: f64 = 0.1;
/// From this share on, a real queue holds back the modest circuits, and hides what they want. They are
/// then given room to double, up to the second share for all together.
const OVERRUN_SHARE: f64 = 0.98;
const MOST_ROOM: f64 = 0.25;
/// A circuit pays for what its drops have taken of the link, up to this many times what passes.
const MOST_COST: f64 = 2.0;

#[derive(Clone, Copy, Debug)]
pub struct Claim {
    pub min: f64,
    /// What it gets beyond its Min goes with this. It is no less than its Max.
    pub weight: f64,
    /// What it would send if it were let.
    pub demand: f64,
    pub max: f64,
    /// The least of its shares of the full nodes so far. It can be over its Max.
    pub share: f64,
}

impl Claim {
    pub fn allowed(&self) -> f64 {
        self.max.min(self.share)
    }

    /// From a level of 0 up, it has its Min and that part of its weight. Below, it has a part of its Min.
    fn at(&self, level: f64) -> Self {
        let share = self.min + level * if level < 0.0 { self.min } else { self.weight };
        Self { share: share.min(self.share), ..*self }
    }
}

/// Lowers what the `claims` are allowed until they fit. Tells whether it had to.
pub fn share(claims: &mut [Claim], capacity: f64) -> bool {
    let fits = |level| {
        claims.iter().map(|it| it.at(level).allowed().min(it.demand)).sum::<f64>() <= capacity
    };
    let (mut low, mut high) = (-1.0, 1.0);
    if fits(high) {
        return false;
    }
    for _ in 0..STEPS {
        let middle = f64::midpoint(low, high);
        *(if fits(middle) { &mut low } else { &mut high }) = middle;
    }
    claims.iter_mut().for_each(|claim| *claim = claim.at(low));
    true
}

/// The link, which is the topmost node.
pub struct Link {
    pub rate: f64,
    /// What passes of no circuit.
    pub unknown: f64,
    /// Packets have crossed it by the time that they are dropped, as in a download.
    pub is_crossed: bool,
    pub is_paced: bool,
}

impl Link {
    pub fn new(rate: Rate, settings: &Settings, unknown: f64) -> Self {
        let is_crossed = settings.direction == Some(Direction::Download);
        Self {
            rate: rate.bytes_per_second(),
            unknown,
            is_crossed,
            is_paced: settings.handling.pace,
        }
    }

    /// What circuits may fill of it.
    pub fn capacity(&self) -> f64 {
        let share = if self.is_paced && !self.is_crossed { BOOKED_SHARE } else { LINK_SHARE };
        share * self.rate - self.unknown.clamp(0.0, UNKNOWN_SHARE * self.rate)
    }
}

/// As [`share`]. Each claim has a load: what arrives for it, and what of that passes.
pub fn share_link(claims: &mut [Claim], loads: &[[f64; 2]], link: &Link) {
    let cost = |[arrived, passed]: &[f64; 2]| {
        if link.is_crossed { (arrived / passed.max(1.0)).clamp(1.0, MOST_COST) } else { 1.0 }
    };
    let carried: f64 = loads.iter().map(|load| load[1] * cost(load)).sum();
    let modest: f64 = claims.iter().filter(|it| it.demand < it.allowed()).map(|it| it.demand).sum();
    let is_overrun = carried >= OVERRUN_SHARE * link.rate && (link.is_crossed || !link.is_paced);
    let growth =
        if is_overrun { 1.0 + (MOST_ROOM * link.rate / modest.max(1.0)).min(1.0) } else { 1.0 };
    let on_link = |(claim, load): (&Claim, _)| Claim {
        min: claim.min,
        weight: claim.weight * MOST_COST,
        demand: claim.demand * cost(load) * growth,
        max: claim.max * cost(load),
        share: claim.share * cost(load),
    };
    let mut shares: Vec<_> = claims.iter().zip(loads).map(on_link).collect();
    if share(&mut shares, link.capacity()) {
        for ((claim, load), share) in claims.iter_mut().zip(loads).zip(shares) {
            claim.share = claim.share.min(share.share / cost(load));
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn min_comes_first_and_the_rest_goes_by_max() {
        const ALL: f64 = f64::INFINITY;
        for (claims, capacity, expected) in [
            // 10 + 100x and 2 + 50x come to 72 at x = 0.4.
            ([(10.0, 100.0, ALL), (2.0, 50.0, ALL)], 72.0, [50.0, 22.0]),
            // The first wants only 5, but could have as much as its rule gives.
            ([(10.0, 100.0, 5.0), (2.0, 50.0, ALL)], 27.0, [50.0, 22.0]),
            ([(40.0, 50.0, ALL), (0.0, 100.0, ALL)], 110.0, [50.0, 60.0]),
            ([(30.0, 100.0, ALL), (10.0, 100.0, ALL)], 20.0, [15.0, 5.0]),
            ([(1.0, 10.0, ALL), (1.0, 20.0, ALL)], 30.0, [10.0, 20.0]),
        ] {
            let mut claims = claims.map(|(min, max, demand)| Claim {
                min,
                weight: max,
                demand,
                max,
                share: ALL,
            });
            share(&mut claims, capacity);
            assert_eq!(claims.map(|claim| (claim.allowed() * 1e3).round() / 1e3), expected);
        }
    }

    /// A link of 100 has 94 to share. The first circuit wants all.
    #[test]
    fn a_download_pays_for_its_drops_and_an_overrun_link_makes_room() {
        for (is_crossed, loads, demand, expected) in [
            (false, [[60.0, 40.0], [40.0, 40.0]], 1e3, [47.0, 47.0]),
            (false, [[60.0, 60.0], [40.0, 40.0]], 1e3, [47.0, 47.0]),
            (true, [[50.0, 40.0], [40.0, 40.0]], 1e3, [47.0 * 0.8, 47.0]),
            (true, [[900.0, 20.0], [40.0, 40.0]], 1e3, [47.0 / 2.0, 47.0]),
            (false, [[84.0, 84.0], [10.0, 10.0]], 10.0, [84.0, 84.0]),
            (false, [[90.0, 90.0], [10.0, 10.0]], 10.0, [74.0, 74.0]),
        ] {
            let mut claims = [1e3, demand].map(|demand| Claim {
                min: 0.0,
                weight: 1e3,
                demand,
                max: 1e3,
                share: f64::INFINITY,
            });
            share_link(
                &mut claims,
                &loads,
                &Link { rate: 100.0, unknown: 0.0, is_crossed, is_paced: false },
            );
            let errors = [0, 1].map(|place| (claims[place].allowed() - expected[place]).abs());
            assert!(errors.iter().all(|error| *error < 0.01), "{claims:?}");
        }
    }
}
