//! What each release of the agent promised.

use std::fs;
use std::process::Command;

use super::cluster::Cluster;
use super::site::Site;
use crate::compatibility::record::*;
use crate::support::*;

#[test]
#[ignore = "needs root: cargo xtask test"]
fn a_configmap_opens_with_the_same_settings_and_the_flags_and_metrics_stay() {
    let (site, mut found) = (Site::new(), Findings::new());
    found.insert("flags".into(), flags(&Command::new(given("K8S")).arg("--help").succeeds()));
    let cluster = Cluster::start(&site);
    cluster.add_pod("web", "10.244.1.2");
    cluster.limit("web", Some("10M"), Some("lots"));
    for configmap in in_releases("configmap") {
        let name = |path: &std::path::Path| path.file_name().unwrap().display().to_string();
        fs::remove_dir_all(cluster.path("settings")).ok();
        for key in files_in(&configmap) {
            cluster.write(&format!("settings/{}", name(&key)), &fs::read_to_string(&key).unwrap());
        }
        let agent = cluster.start_agent().ready();
        agent.answers("/metrics", 200, "remark_pod_plan_bytes_per_second{");
        found.insert(
            format!("settings {}", name(configmap.parent().unwrap())),
            settings(&agent.process.status()),
        );
        found.entry("metrics".into()).or_default().extend(series(&agent.get("/metrics").1));
    }
    assert_kept("agent", found);
}
