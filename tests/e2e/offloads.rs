//! Offloaded frames under each link-layer encapsulation, as a VM or GRO hands them to a download's shaper.
//! `modules::offloads` has real TCP, and the tunnels.

use std::io::{Read, Write};
use std::time::Duration;

use etherparse::PacketBuilder;

use crate::gateway::ifbs;
use crate::support::*;

const SEGMENTS: usize = 20;
const SEGMENT_BYTES: usize = 1_400;
const FILL: u8 = 0x5a;

/// A TCP packet that stands for its segments, behind these `words`, with its `virtio_net_hdr`.
fn offloaded(words: &[u16]) -> Vec<u8> {
    let link: Vec<_> = [0x0202; 6].iter().chain(words).flat_map(|it| it.to_be_bytes()).collect();
    let (mut packet, start) = (Vec::new(), link.len() as u16 + 20);
    let tcp = PacketBuilder::ipv4([10, 9, 0, 2], [10, 9, 0, 1], 64).tcp(9, 9, 1, 100);
    tcp.write(&mut packet, &[FILL; SEGMENTS * SEGMENT_BYTES]).unwrap();
    // It needs a checksum and is TCP over IPv4; the headers, the segments, and the checksum's place.
    let header = [0x0101, start + 20, SEGMENT_BYTES as u16, start, 16].map(u16::to_le_bytes);
    [header.as_flattened(), &link, &packet].concat()
}

#[test]
#[ignore = "needs root: cargo xtask test"]
fn a_download_loses_and_garbles_no_offloaded_frame_and_shapes_all_that_it_can() {
    const PPPOE: [u16; 5] = [0x8864, 0x1100, 1, (42 + SEGMENTS * SEGMENT_BYTES) as u16, 0x21];
    // Each with the words before IP, and how many of those the kernel takes off as a VLAN tag.
    let cases: [(&[u16], usize); 6] = [
        (&[0x0800], 0),
        (&[0x8100, 7, 0x0800], 2),
        (&[0x88a8, 5, 0x8100, 7, 0x0800], 2),
        (&PPPOE, 0),
        (&[&[0x8100, 7], &PPPOE[..]].concat(), 2),
        (&[0x8847, 1, 0x0040, 2, 0x0140], 0),
    ];
    for (words, tag) in cases {
        let node = Node::new();
        let mut port = node.vm_port("wan");
        let remark = node.attach("wan", "--download 20mbit --price 0 --overhead 38");
        let protocol = node.protocol("wan", words[tag]);
        protocol.set_read_timeout(Some(Duration::from_secs(5))).unwrap();
        let start: Vec<_> =
            words[tag + 1..].iter().flat_map(|it| it.to_be_bytes()).chain([0x45]).collect();
        let mut arrives_whole = || {
            port.write_all(&offloaded(words)).unwrap();
            let (mut payload_bytes, mut packet) = (0, vec![0; 1 << 16]);
            while payload_bytes < SEGMENTS * SEGMENT_BYTES {
                let length =
                    (&protocol).read(&mut packet).unwrap_or_else(|_| panic!("{words:x?} was lost"));
                assert!(packet.starts_with(&start), "{words:x?}: {:x?}", &packet[..30]);
                payload_bytes += length - (start.len() - 1) - 40;
            }
        };
        let is_plain = words[tag] == 0x0800;
        eventually("the frames pass the shaper, or the log says why they cannot", || {
            arrives_whole();
            match is_plain {
                true => node.root_statistic(&ifbs(&node)[0], "bytes") > 50_000.0,
                false => {
                    remark.log().contains("virtual queue") && remark.status()["queue"] == "virtual"
                }
            }
        });
        arrives_whole();
        assert_eq!(node.root_statistic(&ifbs(&node)[0], "drops"), 0.0, "{words:x?}");
        assert_eq!(remark.problems(), [""; 0], "{words:x?}");
    }
}
