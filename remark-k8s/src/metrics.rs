//! The instance's metrics in the words of Kubernetes, and the agent's own. The names are a promise.
//!
//! No name of a node, a namespace or a pod has a character that a label would have to escape.

use std::fmt::Write;

use crate::health::{Part, Report};
use crate::pod::{Pods, UNLIMITED};

/// `page` is the instance's, or empty.
pub fn render(node: &str, page: &str, report: &Report, pods: Option<&Pods>) -> String {
    let mut out: String = page.lines().filter_map(|line| translate(node, line)).collect();
    let mut gauge = |name: &str, help: &str, series: Vec<(String, usize)>| {
        let name = format!("remark_agent_{name}");
        writeln!(out, "# HELP {name} {help}\n# TYPE {name} gauge").ok();
        for (labels, value) in series {
            writeln!(out, "{name}{{node=\"{node}\"{labels}}} {value}").ok();
        }
    };
    let problem = |part: Part| {
        (format!(",kind=\"{}\"", part.name()), report.problems.contains_key(&part).into())
    };
    gauge(
        "problem",
        "1 while this keeps the agent from being ready.",
        Part::ALL.map(problem).into(),
    );
    let count = pods.map(|pods| (String::new(), pods.len()));
    gauge("pods", "The pods of the node.", count.into_iter().collect());
    let faulty = pods.into_iter().flat_map(Pods::values).filter(|pod| !pod.complaints.is_empty());
    let faulty = faulty.map(|pod| {
        (format!(",namespace=\"{}\",pod=\"{}\"", pod.namespace, pod.name), pod.complaints.len())
    });
    gauge(
        "invalid_annotations",
        "A pod's bandwidth annotations that do not hold.",
        faulty.collect(),
    );
    out
}

/// Every series gets the node, and those of a circuit become a pod's.
fn translate(node: &str, line: &str) -> Option<String> {
    const CIRCUIT: &str = "remark_circuit_";
    if line.starts_with('#') {
        return Some(line.replacen(CIRCUIT, "remark_pod_", 1) + "\n");
    }
    let (name, rest) = line.split_once('{')?;
    let Some(name) = name.strip_prefix(CIRCUIT) else {
        return Some(format!("{name}{{node=\"{node}\",{rest}\n"));
    };
    let (labels, value) = rest.rsplit_once("} ")?;
    if name == "plan_bytes_per_second" && value.parse() == Ok(UNLIMITED.bytes_per_second()) {
        return None;
    }
    let label = |key: &str| {
        labels
            .split(',')
            .find_map(|it| it.strip_prefix(key)?.strip_prefix("=\"")?.strip_suffix('"'))
    };
    let (namespace, _uid) = label("circuit")?.split_once('/')?;
    let (pod, direction) = (label("name")?, label("direction")?);
    Some(format!(
        "remark_pod_{name}{{node=\"{node}\",namespace=\"{namespace}\",pod=\"{pod}\",direction=\"{direction}\"}} {value}\n"
    ))
}
