//! What keeps a link alive, on a link that is overloaded.

use std::io::Read;
use std::thread::{scope, sleep};
use std::time::{Duration, Instant};

use socket2::{Domain, Protocol, Socket, Type};

use crate::support::*;

const OSPF: i32 = 89;
const BFD: u16 = 3784;
const DHCP: u16 = 67;
const DHCP_V6: u16 = 547;

/// Sends `rounds` of OSPF, BFD, DHCP and DHCPv6, and counts what arrives of each.
fn exchange_control(chain: &Chain, rounds: u32, between: impl Fn()) -> [u32; 4] {
    let raw = |node: &Node| {
        node.enter(|| Socket::new(Domain::IPV4, Type::RAW, Some(Protocol::from(OSPF))).unwrap())
    };
    let (near, mut far) = (raw(chain.sender()), raw(chain.receiver()));
    let flows = [(BFD, Family::V4), (DHCP, Family::V4), (DHCP_V6, Family::V6)]
        .map(|(port, family)| chain.flow_to(port, family, NOT_ECT));
    for _ in 0..rounds {
        near.send_to(&[2; 44], &chain.far_end(Family::V4, 0).into()).unwrap();
        flows.iter().for_each(|flow| flow.send(1, 24));
        between();
    }
    far.set_read_timeout(Some(Duration::from_secs(1))).unwrap();
    let ospf = (0..rounds).take_while(|_| far.read(&mut [0; 100]).is_ok()).count() as u32;
    let [bfd, dhcp, dhcp_v6] = flows.map(|flow| flow.receive(rounds).total());
    [ospf, bfd, dhcp, dhcp_v6]
}

#[test]
#[ignore = "needs root: cargo xtask test"]
fn it_passes_under_every_scheme_and_hook_while_all_else_is_dropped() {
    let chain = Chain::new(0);
    for (n, hook, scheme) in [
        (0, "egress", "rem --price 1000"),
        (1, "ingress", "value --price 1000"),
        (1, "xdp", "mlp --match proto=tcp --price 1 --phi 1e30"),
    ] {
        let _remark = chain.attach(n, hook, &format!("--rate 20mbit --scheme {scheme}"));
        assert_eq!(exchange_control(&chain, 50, || {}), [50; 4], "{scheme}");
        assert_eq!(chain.exchange(Family::V4, NOT_ECT, 50).total(), 0, "{scheme}");
    }
}

#[test]
#[ignore = "needs root: cargo xtask test"]
fn a_flood_on_its_ports_gets_the_budget_and_no_more() {
    let chain = Chain::new(0);
    let _remark = chain.attach(0, "egress", "--rate 20mbit --price 1000");
    let (flood, start) = (chain.flow_to(BFD + 1, Family::V4, NOT_ECT), Instant::now());
    // Ten times a flow's budget, which is 1% of the rate.
    let counts = exchange_control(&chain, 100, || {
        flood.send(3, 958);
        sleep(Duration::from_millis(10));
    });
    let most = 25_000.0 * (start.elapsed().as_secs_f64() + 0.5) + 1_000.0;
    let passed = 1_000.0 * f64::from(flood.receive(300).total());
    assert!((12_500.0..=most).contains(&passed), "{passed} bytes, against {most}");
    // One time in 256 a flow shares the flood's slot, by a key that is drawn at random.
    assert!(counts.iter().filter(|count| **count == 100).count() >= 3, "{counts:?}");
}

/// With no price, nothing but the buffer's end holds the flood.
#[test]
#[ignore = "needs root: cargo xtask test"]
fn it_goes_ahead_of_a_queue_that_overflows() {
    let chain = Chain::new(0);
    let remark = chain.attach(0, "egress", "--rate 1mbit --price 0");
    let flood = chain.flow(Family::V4, ECT_0);
    // Twelve seconds of queue, which is then kept full with packets as small as the others.
    flood.send(1_100, 1_472);
    eventually("the queue shows", || number(&remark.status()["delay_ms"]) > 1_000.0);
    chain.sender().run("ip neighbour flush all");
    let counts = exchange_control(&chain, 10, || {
        sleep(Duration::from_millis(30));
        flood.send(100, 22);
    });
    assert!(chain.sender().root_statistic("right", "drops") > 0.0);
    assert_eq!(counts, [10; 4]);
}

#[test]
#[ignore = "needs root: cargo xtask test"]
fn none_is_lost_beside_tcp_and_a_flood() {
    let chain = Chain::new(0);
    for scheme in ["rem", "value"] {
        let remark = chain.attach(0, "egress", &format!("--rate 20mbit --scheme {scheme}"));
        let (_bulk, flood) = (chain.bulk(16, "cubic"), chain.flow(Family::V4, NOT_ECT));
        let counts = scope(|scope| {
            scope.spawn(|| {
                sleep(Duration::from_secs(1));
                for _ in 0..1_500 {
                    flood.send(5, 1_400);
                    sleep(Duration::from_millis(1));
                }
            });
            exchange_control(&chain, 150, || sleep(Duration::from_millis(20)))
        });
        assert!(number(&remark.status()["dropped"]) > 500.0);
        assert_eq!(counts, [150; 4], "{scheme}");
    }
}
