//! The rules of RFC 9331 and RFC 9332, packet by packet.

use std::time::Duration;

use etherparse::{IpEcn, IpHeaders, IpNumber, Ipv4Header, PacketBuilder};
use remark_common::lane::Lane;
use remark_common::runtime::Verdict;
use remark_settings::Options;
use remark_types::Framing;

use super::{Decision, Emulator, Frame};

const CE: IpEcn = IpEcn::CongestionExperienced;

fn link(words: &str) -> Emulator {
    let settings = Options::of(&format!("rate=120mbit {words}")).resolve().unwrap();
    Emulator::new(settings, Framing::ETHERNET, &mut fastrand::Rng::with_seed(14))
}

/// A packet that takes the link for 100 µs.
fn pass(link: &mut Emulator, micros: u64, port: u16, ecn: IpEcn) -> Decision {
    let header = Ipv4Header::new(0, 64, IpNumber::UDP, [10, 0, 0, 1], [10, 0, 0, 2]).unwrap();
    let ip = IpHeaders::Ipv4(Ipv4Header { ecn, ..header }, Default::default());
    let mut bytes = Vec::new();
    PacketBuilder::ethernet2([0; 6], [0; 6])
        .ip(ip)
        .udp(9, port)
        .write(&mut bytes, &[0; 4])
        .unwrap();
    link.pass(Duration::from_micros(micros), Frame { bytes: &mut bytes, length: 1_500 })
}

#[test]
fn an_l4s_mark_is_twice_as_likely_as_the_root_of_a_classic_signal() {
    const PACKETS: u64 = 40_000;
    let class = r#"class=[{"name":"dear","port":"7","epsilon":"4"}]"#;
    let hazard = 0.1 * 1.2_f64.ln();
    let classic = 1.0 - (-hazard).exp();
    for (mode, port, ecn, verdict, expected) in [
        ("on", 1, IpEcn::Ect1, Verdict::Mark, 2.0 * hazard.sqrt()),
        ("on", 7, IpEcn::Ect1, Verdict::Mark, 2.0 * (4.0 * hazard).sqrt()),
        ("on", 1, IpEcn::Ect0, Verdict::Mark, classic),
        ("on", 1, IpEcn::NotEct, Verdict::Drop, classic),
        ("on", 1, CE, Verdict::Mark, 0.0),
        ("classic", 1, IpEcn::Ect1, Verdict::Mark, classic),
        ("off", 1, IpEcn::Ect1, Verdict::Drop, classic),
        ("off", 1, IpEcn::Ect0, Verdict::Mark, classic),
    ] {
        let mut link = link(&format!("price=0.1 l4s={mode} {class}"));
        let verdicts = (0..PACKETS).map(|number| pass(&mut link, 200 * number, port, ecn).verdict);
        let signals: Vec<_> = verdicts.filter(|it| *it != Verdict::Pass).collect();
        let (share, case) = (signals.len() as f64 / PACKETS as f64, (mode, port, ecn));
        let deviation = (expected * (1.0 - expected) / PACKETS as f64).sqrt();
        assert!((share - expected).abs() <= 4.0 * deviation, "{case:?}: {share}, not {expected}");
        assert!(signals.iter().all(|it| *it == verdict), "{case:?}");
    }
}

/// The shaper lets a millisecond's worth through at once, and the ramp is from 0.7 to 1.4 ms behind that.
#[test]
fn marks_start_and_end_with_the_queue_and_wait_for_no_period() {
    const START: u64 = 2_000_000;
    let mut link = link("fair=off");
    // The link is busy, and then empty.
    for micros in (0..START - 5_000).step_by(105) {
        assert_eq!(pass(&mut link, micros, 1, IpEcn::Ect1).verdict, Verdict::Pass);
        if link.due() <= Duration::from_micros(micros) {
            link.step(link.due(), Default::default());
        }
    }
    let burst: Vec<_> = (0..40).map(|_| pass(&mut link, START, 1, IpEcn::Ect1).verdict).collect();
    let is_ramp = !burst[..18].contains(&Verdict::Mark) && !burst[25..].contains(&Verdict::Pass);
    assert!(is_ramp, "{burst:?}");
    assert_eq!(pass(&mut link, START + 1_000, 1, IpEcn::Ect1).verdict, Verdict::Mark);
    assert_eq!(pass(&mut link, START + 3_000, 1, IpEcn::Ect1).verdict, Verdict::Pass);
}

#[test]
fn ce_is_l4s_unless_its_flow_has_only_sent_ect_0() {
    use IpEcn::{Ect0, Ect1, NotEct};
    for (words, earlier, ecn, is_l4s) in [
        ("", &[][..], Ect1, true),
        ("", &[], CE, true),
        ("", &[], Ect0, false),
        ("", &[Ect1], NotEct, false),
        ("", &[Ect0], CE, false),
        ("", &[Ect0], Ect1, true),
        ("", &[Ect0, Ect1], CE, true),
        ("fair=off", &[Ect0], CE, true),
        ("scheme=value", &[], Ect1, true),
        ("l4s=classic", &[], Ect1, false),
        ("l4s=off", &[], Ect1, false),
        ("price=0", &[], Ect1, false),
        ("law=rem", &[], Ect1, false),
        ("scheme=mlp match=port=2", &[], Ect1, false),
        ("scheme=mlp match=port=2 l4s=on", &[], Ect1, true),
        ("scheme=mlp match=port=1 l4s=on", &[], Ect1, false),
    ] {
        let mut link = link(words);
        earlier.iter().for_each(|ecn| _ = pass(&mut link, 0, 1, *ecn));
        let lane = pass(&mut link, 0, 1, ecn).lane;
        assert_eq!(lane == Lane::L4s, is_l4s, "{words}: {ecn:?} after {earlier:?}");
    }
}
