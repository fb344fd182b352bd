//! Shares a full node among its circuits, by water-filling. Rates are in bytes per second.

/// Halvings of the level's range, which leave an error of a millionth of a circuit's weight.
const STEPS: u32 = 22;
/// Circuits may fill this share of the link, less what the traffic of no circuit takes, up to the second
/// share. That traffic can have the rest at the link's price.
const LINK_SHARE: f64 = 0.94;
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
    /// What the nodes so far allow it.
    pub allowed: f64,
}

impl Claim {
    /// From a level of 0 up, it has its Min and that part of its weight. Below, it has a part of its Min.
    fn at(&self, level: f64) -> f64 {
        (self.min + level * if level < 0.0 { self.min } else { self.weight }).min(self.allowed)
    }
}

/// Lowers what the `claims` are allowed until they fit. Tells whether it had to.
pub fn share(claims: &mut [Claim], capacity: f64) -> bool {
    let fits = |level| claims.iter().map(|it| it.at(level).min(it.demand)).sum::<f64>() <= capacity;
    let (mut low, mut high) = (-1.0, 1.0);
    if fits(high) {
        return false;
    }
    for _ in 0..STEPS {
        let middle = f64::midpoint(low, high);
        *(if fits(middle) { &mut low } else { &mut high }) = middle;
    }
    claims.iter_mut().for_each(|claim| claim.allowed = claim.at(low));
    true
}

/// The link, which is the topmost node.
pub struct Link {
    pub rate: f64,
    /// What passes of no circuit.
    pub unknown: f64,
    /// Packets have crossed it by the time that they are dropped, as in a download.
    pub is_crossed: bool,
}

/// As [`share`]. Each claim has a load: what arrives for it, and what of that passes.
pub fn share_link(claims: &mut [Claim], loads: &[[f64; 2]], link: Link) {
    let cost = |[arrived, passed]: &[f64; 2]| {
        if link.is_crossed { (arrived / passed.max(1.0)).clamp(1.0, MOST_COST) } else { 1.0 }
    };
    let carried: f64 = loads.iter().map(|load| load[1] * cost(load)).sum();
    let modest: f64 = claims.iter().filter(|it| it.demand < it.allowed).map(|it| it.demand).sum();
    let is_overrun = carried >= OVERRUN_SHARE * link.rate;
    let growth =
        if is_overrun { 1.0 + (MOST_ROOM * link.rate / modest.max(1.0)).min(1.0) } else { 1.0 };
    let on_link = |(claim, load): (&Claim, _)| Claim {
        min: claim.min,
        weight: claim.weight * MOST_COST,
        demand: claim.demand * cost(load) * growth,
        allowed: claim.allowed * cost(load),
    };
    let mut shares: Vec<_> = claims.iter().zip(loads).map(on_link).collect();
    let unknown = link.unknown.clamp(0.0, UNKNOWN_SHARE * link.rate);
    if share(&mut shares, LINK_SHARE * link.rate - unknown) {
        for ((claim, load), share) in claims.iter_mut().zip(loads).zip(shares) {
            claim.allowed = claim.allowed.min(share.allowed / cost(load));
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
            let mut claims =
                claims.map(|(min, max, demand)| Claim { min, weight: max, demand, allowed: max });
            share(&mut claims, capacity);
            assert_eq!(claims.map(|claim| (claim.allowed * 1e3).round() / 1e3), expected);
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
            let mut claims =
                [1e3, demand].map(|demand| Claim { min: 0.0, weight: 1e3, demand, allowed: 1e3 });
            share_link(&mut claims, &loads, Link { rate: 100.0, unknown: 0.0, is_crossed });
            let errors = [0, 1].map(|place| (claims[place].allowed - expected[place]).abs());
            assert!(errors.iter().all(|error| *error < 0.01), "{claims:?}");
        }
    }
}
