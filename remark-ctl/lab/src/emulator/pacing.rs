//! Circuits under `--pace`, with senders that keep their rates. Each packet's time of departure is checked.

use std::ops::Range;

use etherparse::{IpEcn, IpHeaders, IpNumber, Ipv4Header, PacketBuilder};
use fastrand::Rng;
use remark_common::runtime::Verdict;
use remark_settings::Options;
use serde_json::json;

use super::*;

const FULL: u32 = 1_500;
const SECONDS: f64 = 6.0;
/// By then the prices have settled.
const SETTLED: Range<f64> = 3.0..SECONDS;

#[derive(Clone, Copy)]
struct Sender {
    circuit: u8,
    /// 0 is another one for each packet.
    port: u16,
    megabits: f64,
    bytes: u32,
    ecn: IpEcn,
    start: f64,
}

fn sender(circuit: u8, port: u16, megabits: f64) -> Sender {
    Sender { circuit, port, megabits, bytes: FULL, ecn: IpEcn::NotEct, start: 0.0 }
}

fn call(circuit: u8) -> Sender {
    Sender { bytes: 200, ..sender(circuit, 5_060, 0.08) }
}

/// What has become of one sender's packets. The times are seconds.
#[derive(Default)]
struct Fate {
    /// Of those that have passed: when each came, and when it left.
    passed: Vec<[f64; 2]>,
    bytes: u32,
    dropped: u32,
    marked: u32,
}

impl Fate {
    fn megabits(&self, span: Range<f64>) -> f64 {
        let count = self.passed.iter().filter(|[_, left]| span.contains(left)).count();
        count as f64 * f64::from(self.bytes) * 8e-6 / (span.end - span.start)
    }

    fn longest_wait_ms(&self, span: Range<f64>) -> f64 {
        let within = self.passed.iter().filter(|[came, _]| span.contains(came));
        within.map(|[came, left]| (left - came) * 1e3).fold(0.0, f64::max)
    }

    fn is_in_order(&self) -> bool {
        self.passed.is_sorted_by_key(|[_, left]| *left)
    }
}

/// Each circuit has its Max in Mbit/s, and the place of its node. Each node has its capacity, and lies under the
/// one before it.
fn settings(circuits: &[(f64, usize)], nodes: &[f64], words: &str) -> Settings {
    let folder = tempfile::tempdir().unwrap();
    let row = |(number, (max, node)): (usize, &(f64, usize))| {
        format!("{number},{node},10.0.0.{number},{max},{max}\n")
    };
    let rows: String = circuits.iter().enumerate().map(row).collect();
    let above = |children, (place, capacity): (usize, &f64)| {
        let rates = json!({"downloadBandwidthMbps": capacity, "uploadBandwidthMbps": capacity, "children": children});
        json!({place.to_string(): rates})
    };
    let network = nodes.iter().enumerate().rev().fold(json!({}), above);
    let [plans, tree] = ["plans.csv", "network.json"].map(|name| folder.path().join(name));
    let header = "Circuit ID,Parent Node,IPv4,Download Max Mbps,Upload Max Mbps\n";
    std::fs::write(&plans, header.to_owned() + &rows).unwrap();
    std::fs::write(&tree, network.to_string()).unwrap();
    let files = format!("subscribers={} network={}", plans.display(), tree.display());
    let options =
        Options::of(&format!("rate=1gbit pace=on {files}")).overridden_by(&Options::of(words));
    options.resolve().unwrap()
}

/// With `later` settings, those take over halfway.
fn run(
    settings: Settings,
    mut later: Option<Settings>,
    senders: &[Sender],
    seed: u64,
) -> Vec<Fate> {
    let mut random = Rng::with_seed(seed);
    let mut link = Emulator::new(settings, Framing::ETHERNET, &mut random);
    let mut arrivals = Vec::new();
    for (place, it) in senders.iter().enumerate() {
        let gap = f64::from(it.bytes) * 8e-6 / it.megabits;
        let times = (0..((SECONDS - it.start) / gap) as u32)
            .map(|n| it.start + (f64::from(n) + random.f64()) * gap);
        arrivals.extend(times.map(|time| (Duration::from_secs_f64(time), place)));
    }
    arrivals.sort();
    let mut fates: Vec<_> =
        senders.iter().map(|it| Fate { bytes: it.bytes, ..Fate::default() }).collect();
    for (now, place) in arrivals {
        while link.due() <= now {
            link.step(link.due(), QueueReading::default());
        }
        if let Some(settings) = later.take_if(|_| now.as_secs_f64() > SECONDS / 2.0) {
            link.retune(now, settings);
        }
        let (it, fate) = (senders[place], &mut fates[place]);
        let header =
            Ipv4Header::new(0, 64, IpNumber::UDP, [10, 0, 0, it.circuit], [192, 0, 2, 1]).unwrap();
        let headers = IpHeaders::Ipv4(Ipv4Header { ecn: it.ecn, ..header }, Default::default());
        let (mut frame, port) =
            (Vec::new(), if it.port == 0 { random.u16(1_024..) } else { it.port });
        let builder = PacketBuilder::ethernet2([0; 6], [0; 6]).ip(headers).udp(port, port);
        builder.write(&mut frame, &[0; FULL as usize][42..it.bytes as usize]).unwrap();
        match link.pass(now, Frame { bytes: &mut frame, length: it.bytes }).verdict {
            Verdict::Drop => fate.dropped += 1,
            verdict => {
                fate.marked += u32::from(verdict == Verdict::Mark);
                fate.passed.push([now, now + link.plane.last_wait()].map(|it| it.as_secs_f64()));
            }
        }
    }
    fates
}

/// The most Mbit/s that leave in any 100 ms.
fn peak<'a>(fates: impl Iterator<Item = &'a Fate>) -> f64 {
    let mut left: Vec<_> =
        fates.flat_map(|it| it.passed.iter().map(|[_, left]| (*left, it.bytes))).collect();
    left.sort_by(|one, other| one.0.total_cmp(&other.0));
    let (mut first, mut bytes, mut most) = (0, 0, 0);
    for (time, more) in &left {
        bytes += more;
        while left[first].0 <= time - 0.1 {
            (bytes, first) = (bytes - left[first].1, first + 1);
        }
        most = most.max(bytes);
    }
    f64::from(most) * 8e-5
}

#[track_caller]
fn assert_near(measured: f64, expected: f64, share: f64) {
    assert!((measured / expected - 1.0).abs() <= share, "{measured} against {expected}");
}

/// BFD's port is that of control traffic, which a link spares. A flood of short packets starts in the fast lane,
/// where it can have all of the node's loan.
#[test]
fn no_node_is_over_its_capacity_in_any_100_ms_and_no_flow_is_reordered() {
    for seed in 0..10 {
        let mut random = Rng::with_seed(seed);
        let nodes: Vec<_> = (0..random.usize(1..=4)).map(|_| 20.0 + 30.0 * random.f64()).collect();
        let circuits: Vec<_> =
            (0..8).map(|_| (2.0 + 20.0 * random.f64(), random.usize(..nodes.len()))).collect();
        let short = if seed % 2 == 0 { 600 } else { 400 };
        let mut senders: Vec<_> = (0..8).map(call).collect();
        for port in [1, 2, 3, 4, 5, 6, 7, 8, 9, 3_784] {
            // Many start at the same moment.
            let (start, bytes) =
                (f64::from(random.u8(1..=2)), [short, FULL, FULL][random.usize(..3)]);
            senders.push(Sender {
                start,
                bytes,
                ..sender(random.u8(..8), port, 1.0 + 15.0 * random.f64())
            });
        }
        let fates = run(settings(&circuits, &nodes, ""), None, &senders, seed);
        assert!(fates.iter().all(Fate::is_in_order), "seed {seed}");
        for (node, capacity) in nodes.iter().enumerate() {
            let under = senders
                .iter()
                .zip(&fates)
                .filter(|(it, _)| circuits[usize::from(it.circuit)].1 >= node);
            let (peak, frame) = (peak(under.map(|it| it.1)), f64::from(FULL) * 8e-5);
            assert!(
                peak <= capacity * 1.01 + frame,
                "seed {seed}, node {node}: {peak} of {capacity}"
            );
        }
    }
}

#[test]
fn the_deepest_node_and_the_link_are_bounds_too() {
    let senders = [sender(0, 1, 30.0), sender(1, 1, 30.0)];
    let mut deep = [1_000.0; 32];
    deep[0] = 20.0;
    for (nodes, words) in [(&deep[..], ""), (&[1_000.0], "rate=20mbit")] {
        let fates = run(settings(&[(25.0, nodes.len() - 1); 2], nodes, words), None, &senders, 1);
        assert!(peak(fates.iter()) <= 20.2, "{words}: {}", peak(fates.iter()));
        fates.iter().for_each(|it| assert_near(it.megabits(SETTLED), 0.97 * 10.0, 0.05));
    }
}

/// The last flood changes port with every packet.
#[test]
fn floods_take_nothing_from_a_call_in_their_circuit_or_from_the_circuit_beside_it() {
    let senders =
        [call(0), sender(1, 1, 4.0), sender(0, 1, 12.0), sender(0, 2, 60.0), sender(0, 0, 30.0)];
    let fates = run(settings(&[(10.0, 0); 2], &[16.0], ""), None, &senders, 1);
    assert_eq!([fates[0].dropped, fates[1].dropped], [0, 0]);
    assert!(fates[0].longest_wait_ms(SETTLED) < 3.0, "{}", fates[0].longest_wait_ms(SETTLED));
    assert!(fates[1].longest_wait_ms(SETTLED) < 30.0, "{}", fates[1].longest_wait_ms(SETTLED));
    fates[2..].iter().for_each(|flood| assert_near(flood.megabits(SETTLED), 9.92 / 3.0, 0.2));
    assert_near(fates[2..].iter().map(|it| it.megabits(SETTLED)).sum(), 9.92, 0.03);
}

/// A class pays √ε for each byte.
#[test]
fn classes_set_the_shares_within_a_circuit() {
    for fair in ["flows", "off"] {
        let words = format!(r#"fair={fair} class=[{{"name":"a","port":"2","epsilon":"4"}}]"#);
        let senders = [sender(0, 1, 20.0), sender(0, 2, 20.0)];
        let fates = run(settings(&[(12.0, 0)], &[100.0], &words), None, &senders, 1);
        assert_near(fates[0].megabits(SETTLED) / fates[1].megabits(SETTLED), 2.0, 0.1);
    }
}

#[test]
fn l4s_goes_ahead_within_a_circuit_and_is_marked_once_it_is_over_the_plan() {
    let l4s = |megabits| Sender { ecn: IpEcn::Ect1, ..sender(0, 1, megabits) };
    let circuit = || settings(&[(20.0, 0)], &[100.0], "");
    let fates = run(circuit(), None, &[l4s(5.0), sender(0, 2, 30.0)], 1);
    assert!(fates[0].longest_wait_ms(SETTLED) < 1.0 && fates[1].longest_wait_ms(SETTLED) > 5.0);
    assert_eq!([fates[0].dropped, fates[0].marked], [0, 0]);
    let over = &run(circuit(), None, &[l4s(24.0)], 1)[0];
    assert!(over.marked as usize > over.passed.len() / 2, "{}", over.marked);
    assert_near(over.megabits(SETTLED), 20.0, 0.03);
}

/// The first circuit has another plan in the second table.
#[test]
fn a_reload_keeps_the_order_and_the_nodes_bound() {
    let senders = [sender(0, 1, 30.0), sender(1, 1, 30.0)];
    let later = settings(&[(5.0, 0), (25.0, 0)], &[20.0], "");
    let fates = run(settings(&[(25.0, 0); 2], &[20.0], ""), Some(later), &senders, 1);
    assert!(fates.iter().all(Fate::is_in_order));
    assert!(peak(fates.iter()) <= 20.2, "{}", peak(fates.iter()));
    // 5x and 25x come to 97% of 20. A circuit can be a fifth over its share.
    assert_near(fates[0].megabits(4.5..SECONDS), 19.4 / 6.0, 0.2);
}

/// Nothing that the virtual queue has left may be taken for a time of departure.
#[test]
fn flows_lose_nothing_when_pacing_is_turned_on() {
    let senders: Vec<_> = (1..=8).map(|port| sender(0, port, 0.5)).collect();
    let [before, after] = ["pace=off", ""].map(|words| settings(&[(10.0, 0)], &[100.0], words));
    for fate in run(before, Some(after), &senders, 1) {
        assert!(fate.dropped == 0 && fate.longest_wait_ms(SETTLED) < 20.0);
    }
}
