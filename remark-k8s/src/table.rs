//! The pods as a table of subscribers, in the format of ShapedDevices.csv.

use std::cmp::Reverse;
use std::collections::BTreeSet;
use std::net::IpAddr;

use anyhow::Result;
use remark_types::units::Rate;

use crate::pod::Pods;

const HEADER: [&str; 6] =
    ["Circuit ID", "Circuit Name", "IPv4", "IPv6", "Upload Max Mbps", "Download Max Mbps"];

/// A circuit's id is `NAMESPACE/UID`, and its name the pod's. Both in one field could be too long.
pub fn write(pods: &Pods) -> Result<Vec<u8>> {
    let mut by_claim: Vec<_> = pods.iter().collect();
    by_claim.sort_by_key(|(_, pod)| Reverse(&pod.claim));
    let (mut table, mut taken) = (csv::Writer::from_writer(Vec::new()), BTreeSet::new());
    table.write_record(HEADER)?;
    for (uid, pod) in by_claim {
        // An address in two circuits would make remark refuse the whole table.
        let own: Vec<_> = pod.addresses.iter().filter(|it| taken.insert(**it)).collect();
        let list = |is_listed: fn(&IpAddr) -> bool| {
            let listed = own.iter().filter(|it| is_listed(it)).map(ToString::to_string);
            listed.collect::<Vec<_>>().join(",")
        };
        let megabits = |rate: Rate| format!("{:.6}", rate.bits_per_second() as f64 / 1e6);
        if !own.is_empty() {
            table.write_record([
                format!("{}/{uid}", pod.namespace),
                pod.name.clone(),
                list(IpAddr::is_ipv4),
                list(IpAddr::is_ipv6),
                megabits(pod.egress),
                megabits(pod.ingress),
            ])?;
        }
    }
    Ok(table.into_inner()?)
}

#[cfg(test)]
mod tests {
    use serde_json::{Value, json};

    use super::*;
    use crate::pod::{Pod, Sent};

    fn pod(name: &str, addresses: &[&str], change: impl Fn(&mut Value)) -> (String, Pod) {
        let addresses: Vec<_> = addresses.iter().map(|ip| json!({"ip": ip})).collect();
        let mut sent = json!({
            "metadata": {"name": name, "namespace": "shop", "creationTimestamp": "2026-01-02T00:00:00Z"},
            "spec": {},
            "status": {"phase": "Running", "podIPs": addresses},
        });
        change(&mut sent);
        (format!("uid-{name}"), serde_json::from_value::<Sent>(sent).unwrap().into())
    }

    fn rows(pods: impl Into<Pods>) -> Vec<String> {
        let table = String::from_utf8(write(&pods.into()).unwrap()).unwrap();
        table.lines().skip(1).map(String::from).collect()
    }

    fn limited(egress: &str, ingress: &str) -> impl Fn(&mut Value) {
        move |it| {
            it["metadata"]["annotations"] = json!({
                "kubernetes.io/egress-bandwidth": egress, "kubernetes.io/ingress-bandwidth": ingress,
            });
        }
    }

    #[test]
    fn annotations_become_plans_and_a_bad_one_touches_only_its_own_direction() {
        let pods = [
            pod("a", &["10.0.0.1", "fd00::1"], limited("10M", "1Mi")),
            pod("b", &["10.0.0.2"], limited("fast\u{1b}[2J", "20M")),
            pod("c", &["10.0.0.3"], limited("1k", "1T")),
        ];
        let complaints = pods.each_ref().map(|(_, pod)| pod.complaints.join("; "));
        assert_eq!(complaints[0], "");
        assert!(
            complaints[1].starts_with(r#"kubernetes.io/egress-bandwidth: "fast\u{1b}[2J" is not"#)
        );
        assert!(complaints[2].ends_with("so the limit is 10k"));
        let expected = [
            "shop/uid-a,a,10.0.0.1,fd00::1,10.000000,1.048576",
            "shop/uid-b,b,10.0.0.2,,100000.000000,20.000000",
            "shop/uid-c,c,10.0.0.3,,0.010000,100000.000000",
        ];
        assert_eq!(rows(pods), expected);
    }

    #[test]
    fn a_reused_address_goes_to_the_newest_pod_that_is_not_ending() {
        let at = |field: &'static str, day| {
            move |it: &mut Value| it["metadata"][field] = json!(format!("2026-01-0{day}T00:00:00Z"))
        };
        let ending = |it: &mut Value| {
            at("creationTimestamp", 3)(it);
            at("deletionTimestamp", 4)(it);
        };
        let pods = [
            pod("a-old", &["10.0.0.1"], at("creationTimestamp", 1)),
            pod("b-ending", &["10.0.0.1", "fd00::1"], ending),
            pod("c", &["10.0.0.1"], |_| {}),
            pod("done", &["10.0.0.2"], |it| it["status"]["phase"] = json!("Succeeded")),
            pod("host", &["192.0.2.1"], |it| it["spec"]["hostNetwork"] = json!(true)),
            pod("pending", &[], |it| it["status"] = Value::Null),
        ];
        let starts = rows(pods).into_iter().map(|row| row.replace(",100000.000000", ""));
        assert!(starts.eq(["shop/uid-c,c,10.0.0.1,", "shop/uid-b-ending,b-ending,,fd00::1"]));
    }
}
