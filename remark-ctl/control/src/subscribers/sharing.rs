//! Shares a full node among its circuits, by water-filling. Rates are in bytes per second.

/// Halvings of the level's range, which leave an error of a millionth of a circuit's weight.
const STEPS: u32 = 21;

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
}
