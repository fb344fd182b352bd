//! The kernel's programs against the userspace build of the same pipeline.

use std::cell::RefCell;

use proptest::prop_assert_eq;
use remark_common::params::{Features, Flags, Params};
use remark_common::runtime::Verdict;
use remark_common::state::Counters;
use remark_linux::bpf::DataPlane;
use remark_linux::cpu::{allowed_cpus, pin_to};
use remark_types::Hook;

use super::exercise::Setup;
use super::exercise::frames::{any_frame, seeded};
use super::plane::{Decision, Frame};

const SEED: u64 = 0x5eed << 48;
/// The kernel refuses to run a frame at tc that is too short for the IP header that it announces.
const SHORTEST_AT_TC: usize = 54;

#[test]
#[ignore = "needs root: cargo xtask test"]
fn the_kernel_and_userspace_give_the_same_verdicts_bytes_and_counts() {
    // The random state and the meters are per CPU.
    pin_to(allowed_cpus().unwrap()[0]).unwrap();
    for (hook, shortest) in [(Hook::Egress, SHORTEST_AT_TC), (Hook::Xdp, 14)] {
        let mut kernel = DataPlane::load(hook, Features::NONE, 0).unwrap();
        let user = RefCell::new(Setup::new(0).plane(SEED));
        kernel.controls.reset_cpus(|| SEED).unwrap();
        for number in 0..Setup::COUNT {
            let Setup { params, tables, .. } = Setup::new(number);
            // Each setup comes a span later, so that the flows' spans end.
            let params =
                Params { issued_ns: params.issued_ns + number as u64 * 100_000_000, ..params };
            // The counts below show that a change of features keeps the totals.
            kernel.pipeline.switch(params.features(), &mut None).unwrap();
            kernel.controls.publish_as_is(params, Some(tables.clone())).unwrap();
            user.borrow_mut().publish(params, Some(tables));
            let agree = |mut frame: Vec<u8>| {
                frame.resize(frame.len().max(shortest), 0);
                let (passed, length) = (kernel.run_once(&frame).unwrap(), frame.len() as u32);
                let (user, copy) = (&mut user.borrow_mut(), Frame { bytes: &mut frame, length });
                let Decision { verdict, .. } = if hook == Hook::Xdp {
                    user.pass_before::<false>(copy)
                } else {
                    user.pass(copy)
                };
                prop_assert_eq!(passed, (verdict != Verdict::Drop).then_some(frame));
                Ok(())
            };
            let frames = any_frame(!params.flags.has(Flags::NO_ETHERNET));
            seeded(number as u64, 150)
                .run(&frames, agree)
                .unwrap_or_else(|error| panic!("{number}, {hook}: {error}"));
            assert_eq!(
                kernel.controls.counters().unwrap(),
                user.borrow().counters(),
                "{number}, {hook}"
            );
        }
        // Each kind of outcome was reached.
        let Counters { marked, dropped, unparsed, answered, voided, valued_packets, .. } =
            kernel.controls.counters().unwrap();
        let outcomes = [marked, dropped, unparsed, answered, voided, valued_packets];
        assert!(outcomes.iter().all(|count| *count > 20), "{outcomes:?}");
    }
}
