//! remark beside the CNI bandwidth plugin. Offloads are on, and TCP is Cubic without ECN.

use std::thread::sleep;
use std::time::Duration;

use serde_json::json;

use crate::kubernetes::agent::UNLIMITED;
use crate::kubernetes::cluster::Cluster;
use crate::kubernetes::site::{Site, Way, pod_address, rates};
use crate::support::*;

const WARM_UP: Duration = Duration::from_secs(6);
const SECONDS: u64 = 15;
/// In bits. A pod's annotations give no burst, and containerd then passes this one.
const PLUGINS_BURST: u32 = u32::MAX;
const UPLINK_MEGABITS: f64 = 200.0;

fn direction(is_download: bool) -> &'static str {
    if is_download { "ingress" } else { "egress" }
}

/// The mean, in ms.
fn ping(pod: &Node, way: Way, seconds: u64) -> f64 {
    let report = pod.run(&format!("ping -q -i 0.05 -w {seconds} {} || true", way.address()));
    let times = report.split_once("mdev = ").map(|(_, times)| times.split('/').nth(1).unwrap());
    times.map_or(f64::INFINITY, |mean| mean.parse().unwrap())
}

/// The transfers' rates, and what they add to the pod's ping.
fn measure(pod: &Node, way: Way, start: impl FnOnce() -> Vec<Bulk>) -> (Vec<f64>, f64) {
    let (idle, transfers) = (ping(pod, way, 1), start());
    sleep(WARM_UP);
    std::thread::scope(|scope| {
        let busy = scope.spawn(|| ping(pod, way, SECONDS));
        (
            rates(&transfers, SECONDS).into_iter().map(|it| way.on_uplink(it)).collect(),
            busy.join().unwrap() - idle,
        )
    })
}

/// As a runtime calls it, after the plugin that made the veth.
fn add_plugin(site: &Site, pod: &Node, number: u8, bits: u64) {
    let sandbox = format!("/run/netns/{}", pod.name);
    let settings = json!({
        "cniVersion": "1.0.0", "name": "pods", "type": "bandwidth",
        "runtimeConfig": {"bandwidth": {
            "ingressRate": bits, "ingressBurst": PLUGINS_BURST, "egressRate": bits, "egressBurst": PLUGINS_BURST,
        }},
        "prevResult": {"cniVersion": "1.0.0", "interfaces": [
            {"name": format!("veth{number}")}, {"name": "eth0", "sandbox": sandbox},
        ]},
    });
    let (folder, file) = (given("RUNTIME") + "/usr/lib/cni", config(&settings.to_string()));
    let variables = format!(
        "CNI_COMMAND=ADD CNI_CONTAINERID={number} CNI_NETNS={sandbox} CNI_IFNAME=eth0 CNI_PATH={folder}"
    );
    site.node()
        .command(&format!("env {variables} {folder}/bandwidth"))
        .stdin(file.reopen().unwrap())
        .succeeds();
}

/// Prints a row, and tells whether it meets the goals.
fn report(manager: &str, megabits: f64, case: &str, (rates, added): (Vec<f64>, f64)) -> bool {
    let share = rates[0] / megabits * 1e2;
    println!("| {manager} | {megabits}M {case} | {share:.1}% | {added:.2} ms |");
    (95.0..=103.0).contains(&share) && added < 2.0
}

/// Four pods are busy at once.
#[test]
#[ignore = "needs root: cargo xtask cluster"]
fn a_limited_pod_gets_its_limit_and_no_delay() {
    let site = &Site::new();
    let (cluster, mut are_met) = (Cluster::start(site), Vec::new());
    let cases =
        [(2, Way::Routed, 1), (3, Way::Masquerade, 1), (4, Way::Vxlan, 1), (5, Way::Routed, 8)];
    let pods = cases.map(|(number, ..)| {
        cluster.add_pod(&number.to_string(), &pod_address(number));
        site.add_pod(number)
    });
    let agent = cluster.start_agent().ready();
    for (megabits, is_download) in
        [10.0, 100.0].into_iter().flat_map(|it| [(it, false), (it, true)])
    {
        let quantity = format!("{megabits}M");
        cases
            .iter()
            .for_each(|it| cluster.limit(&it.0.to_string(), Some(&quantity), Some(&quantity)));
        site.gives(&pod_address(5), "5", [megabits * 1e6; 2]);
        let run = |pod: &Node, (_, way, flows): (u8, Way, usize)| {
            let got = measure(pod, way, || vec![site.transfer(pod, way, flows, is_download)]);
            report(
                "remark",
                megabits,
                &format!("{}, {way:?}, {flows} flows", direction(is_download)),
                got,
            )
        };
        std::thread::scope(|scope| {
            let each: Vec<_> =
                pods.iter().zip(cases).map(|(pod, it)| scope.spawn(move || run(pod, it))).collect();
            are_met.extend(each.into_iter().map(|it| it.join().unwrap()));
        });
    }
    drop(agent);
    for (number, megabits) in [(6, 10.0), (7, 100.0)] {
        let pod = site.add_pod(number);
        add_plugin(site, &pod, number, (megabits * 1e6) as u64);
        for is_download in [false, true] {
            let mut burst = 0;
            let got = measure(&pod, Way::Routed, || {
                let transfer = site.transfer(&pod, Way::Routed, 1, is_download);
                sleep(Duration::from_secs(2));
                burst = transfer.received_bytes() / 1_000_000;
                vec![transfer]
            });
            report(
                "plugin",
                megabits,
                &format!("{}, after {burst} MB in 2 s", direction(is_download)),
                got,
            );
        }
    }
    assert_timed(!are_met.contains(&false), are_met);
}

/// The plugin does nothing for a pod with no annotation, so its rows are those of the bare link.
#[test]
#[ignore = "needs root: cargo xtask cluster"]
fn one_flow_gets_half_of_a_full_uplink_beside_32() {
    let (site, mut missed) = (Site::new(), Vec::new());
    let cluster = Cluster::start(&site);
    let [modest, greedy] = [2, 3].map(|number| {
        cluster.add_pod(&format!("pod-{number}"), &pod_address(number));
        site.add_pod(number)
    });
    for port in ["left", "right"] {
        site.switch().run(&format!(
            "tc qdisc add dev {port} root tbf rate {UPLINK_MEGABITS}mbit burst 100k latency 20ms"
        ));
    }
    let rate = format!("'{UPLINK_MEGABITS}mbit'");
    cluster.write("settings/remark.toml", &format!("upload = {rate}\ndownload = {rate}"));
    let share = |manager: &str, way: Way, is_download: bool| {
        let (rates, added) = measure(&modest, way, || {
            [(&greedy, 32), (&modest, 1)]
                .map(|(pod, flows)| site.transfer(pod, way, flows, is_download))
                .into()
        });
        let [many, one] = [0, 1].map(|place| rates[place] / UPLINK_MEGABITS * 1e2);
        println!(
            "| {manager} | {}, {way:?} | {one:.1}% | {many:.1}% | {added:.2} ms |",
            direction(is_download)
        );
        (one, many)
    };
    [false, true].into_iter().for_each(|is_download| _ = share("plugin", Way::Routed, is_download));
    let _agent = cluster.start_agent().ready();
    for (way, is_download) in Way::ALL.into_iter().flat_map(|way| [(way, false), (way, true)]) {
        let (one, _) = share("remark", way, is_download);
        missed.extend((one < 45.0).then_some((way, is_download, one)));
    }
    // A limit under the equal share is not cut further.
    cluster.limit("pod-2", Some("40M"), None);
    site.gives(&pod_address(2), "pod-2", [40e6, UNLIMITED]);
    let (one, many) = share("remark, the one limited to 20%", Way::Routed, false);
    assert_timed(
        (19.0..21.0).contains(&one) && many > 70.0 && missed.is_empty(),
        (one, many, missed),
    );
}
