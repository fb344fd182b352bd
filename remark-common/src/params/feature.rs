//! The options of the stages that are fixed when the program loads. The verifier then knows each as a
//! constant, and removes the code of those that are off.

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Feature {
    /// Parse: packets start with IP or a tunnel's header, and not with Ethernet's.
    NoEthernet,
    /// Classify: there are classes.
    Classes,
    /// Classify and act: the selected traffic carries the maximum link price.
    Mlp,
    /// Act: this host is a source or a sink of that traffic, and not a router.
    MlpEnd,
    /// Account: short packets count as longer ones.
    Padding,
    /// Account, probability and act: each flow has a price of its own.
    Fair,
    /// Account and act: that price shares the link among hosts first.
    Hosts,
    /// Classify: the controller tells which host is behind NAT.
    Nat,
    /// Parse and classify: a tunnel's inner headers are read, and a subscriber is looked for there too.
    Tunnels,
    /// Account and probability: the packets of a subscriber pay its circuit's price.
    Subscribers,
    /// Account, probability and act: flows are counted, and packets priced by their value.
    Value,
}

/// A byte for each [`Feature`], up to the last, so that a test takes one load.
#[repr(transparent)]
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Features(pub [u8; Feature::Value as usize + 1]);

impl Features {
    pub const NONE: Self = Self([0; _]);
    pub const FAIR: Self = Self::NONE.with(Feature::Fair, true);
    pub const SUBSCRIBERS: Self = Self::FAIR.with(Feature::Subscribers, true);
    pub const MLP: Self = Self::NONE.with(Feature::Mlp, true);
    pub const VALUE: Self = Self::NONE.with(Feature::Value, true);

    #[must_use]
    pub const fn with(mut self, feature: Feature, on: bool) -> Self {
        self.0[feature as usize] = on as u8;
        self
    }

    pub fn has(&self, feature: Feature) -> bool {
        self.0[feature as usize] != 0
    }
}
