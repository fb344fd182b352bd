//! Another tool's BPF program, at tc or XDP.

use std::io;
use std::os::fd::{AsRawFd, OwnedFd};

use super::Node;
use super::bpf::{halves, open};

const PROG_LOAD: i32 = 5;
const LINK_CREATE: i32 = 28;
const TYPE_SCHED_CLS: u32 = 3;
const TYPE_XDP: u32 = 6;
const ATTACH_XDP: u32 = 37;
const ATTACH_TCX_EGRESS: u32 = 47;
const BEFORE_ALL: u32 = 8;
const XDP_GENERIC: u32 = 2;

/// r0 = verdict; exit.
fn returning(verdict: u64) -> [u64; 2] {
    [0xb7 | verdict << 32, 0x95]
}

impl Node {
    /// It stays for as long as the descriptor does.
    pub fn rival_at_xdp(&self, interface: &str) -> OwnedFd {
        self.attach_rival(interface, TYPE_XDP, &returning(2), [ATTACH_XDP, 0]).unwrap()
    }

    /// A generic XDP program that marks each frame in its source address, and drops one that has the mark.
    pub fn rival_that_drops_what_it_has_seen(&self, interface: &str) -> OwnedFd {
        let code = [
            0x0000_0000_0000_1261, // r2 = data
            0x0000_0000_0004_1361, // r3 = data_end
            0x0000_0001_0000_00b7, // r0 = XDP_DROP
            0x0000_0000_0000_24bf, // r4 = r2
            0x0000_000e_0000_0407, // r4 += 14
            0x0000_0000_0004_342d, // if r4 > r3, exit
            0x0000_0000_0006_2471, // r4 = the first byte of the source address
            0x0000_00f0_0002_0415, // if that is 0xf0, exit
            0x0000_00f0_0006_0272, // make it so
            0x0000_0002_0000_00b7, // r0 = XDP_PASS
            0x95,
        ];
        self.attach_rival(interface, TYPE_XDP, &code, [ATTACH_XDP, XDP_GENERIC]).unwrap()
    }

    /// Ahead of every other program at egress, which hides the packets from those.
    pub fn rival_first_at_egress(&self, interface: &str) -> Option<OwnedFd> {
        let link = self.attach_rival(
            interface,
            TYPE_SCHED_CLS,
            &returning(0),
            [ATTACH_TCX_EGRESS, BEFORE_ALL],
        );
        if link.is_err() {
            self.run(&format!(
                "tc qdisc replace dev {interface} clsact;
                 tc filter add dev {interface} egress prio 1 bpf bytecode '1,6 0 0 1'"
            ));
        }
        link.ok()
    }

    fn attach_rival(
        &self,
        interface: &str,
        kind: u32,
        code: &[u64],
        at: [u32; 2],
    ) -> io::Result<OwnedFd> {
        let (code_at, licence_at) = (halves(code.as_ptr()), halves(c"MIT".as_ptr()));
        let program =
            open(PROG_LOAD, [[kind, code.len() as u32], code_at, licence_at].as_flattened())?;
        let target = [program.as_raw_fd().cast_unsigned(), self.index_of(interface)];
        self.enter(|| open(LINK_CREATE, [target, at].as_flattened()))
    }
}
