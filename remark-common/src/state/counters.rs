//! The totals that the controller reads.

/// Defines a struct of counters, with a way to combine two field by field.
macro_rules! counters {
    ($(#[$doc:meta])* $name:ident { $($(#[$field_doc:meta])* $field:ident,)* }) => {
        $(#[$doc])*
        #[repr(C)]
        #[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
        pub struct $name { $($(#[$field_doc])* pub $field: u64,)* }

        impl $name {
            #[must_use]
            pub fn zip(self, other: Self, combine: fn(u64, u64) -> u64) -> Self {
                Self { $($field: combine(self.$field, other.$field),)* }
            }
        }
    };
}

counters! {
    /// Totals since attachment. An offloaded packet counts as its segments, each with its headers.
    Counters {
        /// Arrivals, including those that are then dropped.
        packets,
        bytes,
        marked,
        dropped,
        /// With their padding.
        dropped_bytes,
        /// What short packets lacked to the least length.
        padding_bytes,
        /// Packets with no IP header that remark can find. They pass.
        unparsed,
        /// Classic marks and all drops, one for a whole offloaded packet, with drops that were withheld as too close to another.
        signals,
        /// MLP probes whose field this link raised.
        answered,
        /// MLP probes that were cancelled because they came in an offloaded packet.
        voided,
        /// The part of the first four that was L4S.
        l4s_packets,
        l4s_bytes,
        l4s_marked,
        l4s_dropped,
        /// What joined the L4S queue, and the sum of its packets' waits.
        l4s_queued_packets,
        l4s_queued_bytes,
        l4s_waited_ns,
        /// What took the fast lane under the value scheme.
        sparse_bytes,
        /// The rest of this group is of the fair price. What took the standing queue.
        standing_bytes,
        /// What has passed and been charged to an account, which leaves out the subscribers.
        charged_bytes,
        /// The sum, over those bytes, of what their flow or host owed the link.
        debts,
        /// The same sum of their flow's price, in the fixed point of a level.
        priced_bytes,
        /// What came from flows that are held, and the part of it that was dropped.
        held_bytes,
        held_dropped_bytes,
        /// The packets that started a flow while the account for such packets was in debt.
        crowded,
        /// The time of the spans that bulk flows have finished.
        bulk_ms,
        /// The packets of finished spans, and the sum of the reciprocals of their values.
        valued_packets,
        inverse_value,
        /// Congestion echoes that this link did not cause.
        echoes,
        /// The packets of the spans in which such an echo would have counted.
        unsignalled,
    }
}

counters! {
    ClassCounters { packets, bytes, marked, dropped, }
}

impl Counters {
    /// Packets whose ECN field this link raised, under any scheme.
    pub fn raised(&self) -> u64 {
        self.marked.wrapping_add(self.answered)
    }
}

pub fn add(counter: &mut u64, amount: impl Into<u64>) {
    *counter = counter.wrapping_add(amount.into());
}
