//! Tells the packet path which host is behind NAT.

use std::cell::OnceCell;
use std::io;

use anyhow::Result;
use remark_common::wire::Tuple;
use remark_control::{Fair, Fairness, Inside, Settings};
use remark_linux::bpf::Questions;
use remark_linux::link::Conntrack;
use remark_settings::Options;

/// Opened when settings first need it, since that makes the kernel load a module.
#[derive(Default)]
pub struct Nat(OnceCell<io::Result<Conntrack>>);

impl Nat {
    /// The settings that `options` come to on this kernel.
    pub fn resolve(&self, options: &Options) -> Result<Settings> {
        let mut settings = options.resolve()?;
        if self.is_missing_for(&settings) {
            let fair = options.fair.unwrap_or(Fair::Flows);
            settings.fairness = Fairness { fair, nat: false, ..settings.fairness };
        }
        Ok(settings)
    }

    /// Says so if they come to less than was asked.
    pub fn notice(&self, given: &Options) -> Option<String> {
        let outcome = match given.fair {
            None => "equal shares go to flows",
            Some(_) => "the hosts behind it count as one",
        };
        self.is_missing_for(&given.resolve_at_any_rate().ok()?).then(|| {
            format!(
                "remark cannot ask conntrack (the kernel's nf_conntrack_netlink), so it does not see \
                 through NAT, and {outcome}"
            )
        })
    }

    /// A flow that conntrack does not know keeps the address that it shows.
    pub fn answer(&mut self, fairness: Fairness, questions: &mut Questions) -> Result<()> {
        let Some(Ok(conntrack)) = self.0.get_mut().filter(|_| fairness.nat) else { return Ok(()) };
        questions.answer(|tuple: &Tuple| {
            let mut inward = tuple.ends();
            if fairness.inside == Inside::Source {
                inward.reverse();
            }
            conntrack.receiver(tuple.protocol, inward).ok().flatten().unwrap_or(inward[1].ip())
        })
    }

    fn is_missing_for(&self, settings: &Settings) -> bool {
        settings.fairness.nat && self.0.get_or_init(Conntrack::open).is_err()
    }
}
