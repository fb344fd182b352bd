//! A full node in a large cluster.

use std::time::Instant;

use serde_json::json;

use crate::kubernetes::agent::UNLIMITED;
use crate::kubernetes::cluster::{Cluster, PODS};
use crate::kubernetes::site::{NODE, Site};
use crate::support::*;

fn peak_megabytes(pid: u32) -> f64 {
    let status = std::fs::read_to_string(format!("/proc/{pid}/status")).unwrap();
    let line = status.lines().find_map(|line| line.strip_prefix("VmHWM:")).unwrap();
    line.trim_end_matches("kB").trim().parse::<f64>().unwrap() * 1024.0 / 1e6
}

#[test]
#[ignore = "needs root: cargo xtask cluster"]
fn the_agent_stays_small_with_250_pods_of_5000() {
    let site = Site::new();
    let cluster = Cluster::start(&site);
    // With its managed fields, such a pod has about 7 kB, as real ones do.
    let variables: Vec<_> =
        (0..40).map(|n| json!({"name": format!("NAME_{n}"), "value": "v".repeat(50)})).collect();
    for number in 0..5_000 {
        let (node, place) = (number % 20, number / 20 + 2);
        let name = if node == 1 { NODE.into() } else { format!("node-{node}") };
        let spec = json!({"nodeName": name, "containers": [{"name": "it", "image": "none", "env": variables}]});
        let pod = json!({"metadata": {"name": format!("pod-{node}-{place}")}, "spec": spec});
        cluster.add_running(PODS, pod, &format!("10.244.{node}.{place}"));
    }
    let agent = cluster.start_agent().ready();
    assert_eq!(site.circuits("").len(), 250);
    // Each comes while the one before it is being put in force.
    let delays = (2..22).map(|place| {
        cluster.limit(&format!("pod-1-{place}"), Some("1M"), None);
        std::thread::sleep(std::time::Duration::from_millis(50));
        let (start, name) = (Instant::now(), format!("pod-1-{}", place + 100));
        cluster.limit(&name, Some("2M"), None);
        site.gives(&format!("10.244.1.{}", place + 100), &name, [2e6, UNLIMITED]);
        let delay = start.elapsed().as_secs_f64();
        agent.answers("/metrics", 200, "remark_agent_pods{node=\"worker\"} 250\n");
        delay
    });
    let slowest = delays.fold(0.0, f64::max);
    let pids = [agent.process.pid(), number(&agent.process.status()["pid"]) as u32];
    let [own, instance] = pids.map(peak_megabytes);
    println!(
        "peak memory: the agent {own:.1} MB, remark-ctl {instance:.1} MB; the slowest of 20 changes: {slowest:.2} s"
    );
    let requests = cluster.requests_for_pods();
    let is_for_node = |uri: &String| uri.contains("fieldSelector=spec.nodeName%3Dworker");
    assert!(requests.len() > 5 && requests.iter().all(is_for_node), "{requests:#?}");
    assert!(own < 30.0);
    assert_timed(slowest < 2.0, slowest);
}
