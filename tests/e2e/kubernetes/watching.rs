//! A real Prometheus finds the agent, and answers the dashboard's queries.

use std::process::Command;

use serde_json::{Value, json};

use super::cluster::{Cluster, program};
use super::site::{NODE, NODE_ADDRESS, Site, Way};
use crate::support::*;

fn shipped(name: &str) -> String {
    std::fs::read_to_string(source("packaging/kubernetes").join(name)).unwrap()
}

#[test]
#[ignore = "needs root: cargo xtask test"]
fn prometheus_discovers_the_node_and_fills_the_dashboard() {
    let site = Site::new();
    let (cluster, pod, host) = (Cluster::start(&site), site.add_pod(2), site.switch());
    // As the DaemonSet's controller would make it.
    let mut own = cluster.template();
    (own["metadata"]["name"], own["spec"]["nodeName"]) = (json!("remark-1"), json!(NODE));
    cluster.add_running("/api/v1/namespaces/remark/pods", own, NODE_ADDRESS);
    cluster.add_pod("web", "10.244.1.2");
    cluster.limit("web", Some("10M"), Some("lots"));
    let agent = cluster.start_agent().ready();
    let discovery =
        format!("role: pod\n      kubeconfig_file: {}", cluster.path("admin").display());
    let settings = format!(
        "global: {{scrape_interval: 500ms, evaluation_interval: 500ms}}\nrule_files: [{:?}, {:?}]\nscrape_configs:\n{}",
        source("packaging/alerts.yml"),
        source("packaging/kubernetes/alerts.yml"),
        shipped("scrape.yml").replace("role: pod", &discovery)
    );
    let mut server = host.command(&program("prometheus"));
    server.arg("--config.file").arg(cluster.write("prometheus.yml", &settings));
    server.arg("--storage.tsdb.path").arg(cluster.path("series"));
    server.args(["--web.listen-address", "127.0.0.1:9090"]);
    let (_server, _transfer) = (host.start("", server), site.transfer(&pod, Way::Routed, 1, false));
    let first_of = |query: &str| {
        let encoded: String = query.bytes().map(|byte| format!("%{byte:02x}")).collect();
        let mut found = Value::Null;
        eventually(&format!("Prometheus has a series for {query}"), || {
            let answer = host.http_get("127.0.0.1:9090", &format!("/api/v1/query?query={encoded}"));
            let answer = serde_json::from_str::<Value>(&answer.unwrap_or_default());
            found = answer.unwrap_or_default()["data"]["result"][0].clone();
            !found.is_null()
        });
        found
    };

    let plan = first_of("remark_pod_plan_bytes_per_second");
    let labels = ["node", "namespace", "pod", "direction"].map(|label| &plan["metric"][label]);
    assert_eq!(
        (labels, &plan["value"][1]),
        ([NODE, "shop", "web", "upload"].map(Value::from).each_ref(), &json!("1250000"))
    );
    assert_eq!(first_of("ALERTS{alertname='RemarkInvalidBandwidth'}")["metric"]["pod"], "web");
    let dashboard: Value = serde_json::from_str(&shipped("dashboard.json")).unwrap();
    for panel in dashboard["panels"].as_array().unwrap() {
        let query = panel["targets"][0]["expr"].as_str().unwrap();
        first_of(
            &query
                .replace("$node", NODE)
                .replace("$namespace", "shop")
                .replace("$__rate_interval", "5s"),
        );
    }

    let page = agent.get("/metrics").1;
    let promtool = || Command::new(prometheus_tool("promtool"));
    promtool().args(["check", "metrics"]).stdin(config(&page).reopen().unwrap()).succeeds();
    promtool()
        .args(["test", "rules"])
        .arg(source("packaging/kubernetes/alerts.test.yml"))
        .succeeds();
    let mut series = page.lines().filter(|line| !line.starts_with('#'));
    assert_eq!(series.find(|line| !line.contains("{node=\"worker\"")), None);
    let files = shipped("alerts.yml") + &shipped("dashboard.json");
    let words = files.split(|it: char| !it.is_alphanumeric() && it != '_');
    for name in words.filter(|it| it.starts_with("remark_")) {
        assert!(page.contains(&format!("\n{name}{{")), "{name}");
    }
}
