//! Annotations become limits.

use std::time::{Duration, Instant};

use serde_json::json;

use super::agent::UNLIMITED;
use super::cluster::{Cluster, PODS};
use super::site::{Site, Way, pod_address, rates};
use crate::support::*;

#[test]
#[ignore = "needs root: cargo xtask test"]
fn limits_hold_routed_masqueraded_and_in_vxlan() {
    let site = Site::new();
    let cluster = Cluster::start(&site);
    let pods = [2, 3, 4].map(|number| {
        cluster.add_pod(&format!("pod-{number}"), &pod_address(number));
        site.add_pod(number)
    });
    let spec = json!({"nodeName": "another", "containers": [{"name": "it", "image": "none"}]});
    cluster.add_running(PODS, json!({"metadata": {"name": "far"}, "spec": spec}), "10.244.2.2");
    let agent = cluster.start_agent().ready();
    assert_eq!(site.circuits("").len(), 3);
    // The uplink is a veth, which claims 10 Gbit/s.
    agent.process.logs("reports no speed");
    assert_eq!(agent.process.status()["rate_bps"], UNLIMITED);
    let mut own = cluster.template();
    own["metadata"]["name"] = "remark".into();
    cluster.request("POST", "/api/v1/namespaces/remark/pods?dryRun=All", own);
    site.gives("10.244.1.2", "pod-2", [UNLIMITED; 2]);

    cluster.limit("pod-2", Some("10Mbit"), Some("20M"));
    site.gives("10.244.1.2", "pod-2", [UNLIMITED, 20e6]);
    let events = || cluster.get("/api/v1/namespaces/shop/events")["items"].take();
    eventually("the pod has an event", || !events()[0].is_null());
    let event = &events()[0];
    assert_eq!([&event["involvedObject"]["name"], &event["type"]], ["pod-2", "Warning"]);
    assert!(event["message"].as_str().unwrap().contains(r#"egress-bandwidth: "10Mbit" is not"#));
    assert_eq!(agent.get("/readyz").0, 200);

    cluster.limit("pod-3", Some("1e7"), Some("0.02G"));
    cluster.limit("pod-4", Some("10000k"), Some("19531.25Ki"));
    site.gives("10.244.1.4", "pod-4", [10e6, 20e6]);
    let start = Instant::now();
    cluster.limit("pod-2", Some("10M"), Some("20M"));
    site.gives("10.244.1.2", "pod-2", [10e6, 20e6]);
    let delay = start.elapsed();
    println!("a change was in force after {delay:?}");
    assert_eq!(events().as_array().unwrap().len(), 1);

    let both_ways = [false, true].into_iter().flat_map(|is_download| {
        let site = &site;
        pods.iter().zip(Way::ALL).map(move |(pod, way)| site.transfer(pod, way, 2, is_download))
    });
    let transfers: Vec<_> = both_ways.collect();
    std::thread::sleep(Duration::from_secs(2));
    let rates = rates(&transfers, 5);
    // Each direction also carries the other's ACKs, and the tunnel's headers count too.
    let shares: Vec<_> = rates
        .iter()
        .zip([10.0, 10.0, 10.0, 20.0, 20.0, 20.0])
        .map(|(it, plan)| it / plan)
        .collect();
    println!("{shares:.3?}");
    assert_timed(shares.iter().all(|share| (0.8..1.15).contains(share)), shares);
    assert_timed(delay < Duration::from_secs(2), delay);
}
