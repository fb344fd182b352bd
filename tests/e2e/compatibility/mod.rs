//! What each release promised, against its [`record`]s.

pub mod record;

use std::collections::BTreeSet;
use std::fs;
use std::net::UdpSocket;
use std::path::Path;
use std::time::Duration;

use serde_json::Value;

use crate::gateway::ifbs;
use crate::support::*;
use record::*;

const CAPTURE: &str = "tests/releases/2f9593f/capture.pcap";

#[test]
#[ignore = "needs root: cargo xtask test"]
fn commands_flags_and_their_words_stay() {
    let help = remark("--help").succeeds();
    let list = help.split("Commands:\n").nth(1).unwrap().split("\n\n").next().unwrap();
    let commands = list.lines().filter_map(|it| it.strip_prefix("  ")?.split(' ').next());
    let commands = commands.filter(|it| !["", "help"].contains(it));
    let flags_of = |command| flags(&remark(&format!("{command} --help")).succeeds());
    assert_kept("flags", commands.map(|command| (command.into(), flags_of(command))).collect());
}

#[test]
#[ignore = "needs root: cargo xtask test"]
fn config_files_open_with_the_same_settings_status_and_metrics() {
    let mut found = Findings::new();
    for (name, file) in stored("configs") {
        let chain = Chain::new(0);
        let (node, config) = (chain.sender(), format!("--config {}", file.display()));
        let check = node.remark(&format!("check right --json {config}")).json();
        found.insert(format!("check {name}"), fields(&check, ""));
        let instance = node.attach("right", &config);
        let (_traffic, mut status) = (chain.bulk(1, "cubic"), Value::Null);
        eventually("the lists in the status have members", || {
            status = instance.status();
            let has_members = |link: &Value, list| link[list].as_array() != Some(&vec![]);
            let is_listing = |link: &Value| {
                link["fair"] != "hosts"
                    || ["heaviest_flows", "heaviest_hosts"].iter().all(|it| has_members(link, *it))
            };
            ["peers", "flows"].iter().all(|list| has_members(&status, *list)) && is_listing(&status)
        });
        found.insert(format!("settings {name}"), settings(&status));
        // Which problems and flows come and go with the traffic is no promise.
        let passing = [
            "/problems",
            "/download/problems",
            "/download/heaviest_flows",
            "/download/heaviest_hosts",
        ];
        let lists = ["/heaviest_flows", "/heaviest_hosts"]
            .map(|it| (status["fair"] != "hosts").then_some(it));
        for path in passing.into_iter().chain(lists.into_iter().flatten()) {
            status.pointer_mut(path).map(Value::take);
        }
        found.insert(format!("status {name}"), fields(&status, ""));
        let page = node.http_get("127.0.0.1:9464", "/metrics");
        found.entry("metrics".into()).or_default().extend(page.iter().flat_map(|it| series(it)));
    }
    let node = Node::with_pair();
    node.run("ip link set left down");
    let instance = node.attach("left", "--rate 1mbit");
    instance.reports("down");
    found.insert("status of all".into(), fields(&node.remark("status --json").json(), ""));
    assert_kept("instances", found);
}

#[test]
#[ignore = "needs root: cargo xtask test"]
fn subscriber_files_open_with_the_same_circuits_nodes_and_addresses() {
    let (node, mut found) = (Node::with_pair(), Findings::new());
    let _instance = node.attach("left", "--upload 1gbit --download 1gbit --queue virtual");
    let list = |flags: &str| node.remark(&format!("subscribers left {flags}"));
    let meaning = |members: Value| -> BTreeSet<_> {
        let describe = |it: &Value| {
            let [down, up] = ["download", "upload"].map(|way| &it[way]["plan_bps"]);
            word(&format!("{},{},{},{down},{up}", it["id"], it["name"], it["node"]))
        };
        members.as_array().unwrap().iter().map(describe).collect()
    };
    for (name, folder) in stored("subscribers") {
        let folder = folder.display();
        let files =
            format!("--subscribers {folder}/ShapedDevices.csv --network {folder}/network.json");
        node.remark(&format!("set left {files}")).succeeds();
        for (kind, flag) in [("circuits", ""), ("nodes", "--nodes")] {
            let members = list(&format!("{flag} --json")).json();
            found.insert(format!("fields of the {kind} of {name}"), fields(&members, ""));
            found.insert(format!("{kind} of {name}"), meaning(members));
            let table = list(&format!("{flag} --csv")).succeeds();
            let titles = table.lines().next().unwrap().split(',').enumerate();
            found.insert(
                format!("columns of {kind}"),
                titles.map(|(place, it)| format!("{place}={it}")).collect(),
            );
        }
        let owner = |address| {
            format!("{address}={}", list(&format!("--search {address} --json")).json()[0]["id"])
        };
        let addresses = [
            "100.64.0.1",
            "100.64.0.3",
            "100.64.8.200",
            "100.64.8.9",
            "2001:db8:1:2::3",
            "192.0.2.1",
        ];
        found.insert(format!("addresses of {name}"), addresses.map(owner).into());
    }
    assert_kept("subscribers", found);
}

#[test]
#[ignore = "needs root: cargo xtask test"]
fn scenarios_open_and_every_report_keeps_its_fields() {
    let (node, folder, mut found) = (Node::new(), tempfile::tempdir().unwrap(), Findings::new());
    let mut report = |subject: &str, arguments: &str| {
        let json = node.remark(&format!("{arguments} --json")).json();
        found.insert(subject.into(), fields(&json, ""));
    };
    for (name, file) in stored("scenarios") {
        report(&format!("sim {name}"), &format!("sim {}", file.display()));
    }
    let (capture, configs) = (source(CAPTURE), stored("configs"));
    let [capture, config, out] = [&capture, &configs["rem"], folder.path()].map(Path::display);
    report("replay", &format!("replay {capture} -o {out}/out.pcap --config {config}"));
    report("index", "index --links 2 --loss 0.01 --threshold 4 --max-window 8");
    report("demo", "demo --rate 10mbit --flows 1 --warm-up 0s --duration 500ms");
    let sink = node.sink(5000);
    report("send", "send 127.0.0.1:5000 --duration 1200ms --warm-up 0s --max-rate 1mbit");
    eventually("the sink has reported", || sink.log().contains("packets"));
    let first = sink.log().lines().find(|it| it.contains("packets")).unwrap().to_owned();
    found.insert("sink".into(), fields(&serde_json::from_str(&first).unwrap(), ""));
    assert_kept("reports", found);
}

#[test]
#[ignore = "needs root: cargo xtask test"]
fn a_pinned_price_gives_the_same_capture_for_a_seed() {
    let (capture, out) = (source(CAPTURE), tempfile::NamedTempFile::new().unwrap());
    let replay = |flags: &str| {
        let (capture, file) = (capture.display(), out.path().display());
        remark(&format!("replay {capture} -o {file} --seed 5 {flags}")).succeeds();
        let sum = std::process::Command::new("sha256sum").arg(out.path()).succeeds();
        (flags.to_owned(), [sum[..16].to_owned()].into())
    };
    let cases =
        ["--price 2", "--price 2 --scheme value", "--price 0.4 --scheme mlp --match port=5001"];
    assert_kept("replays", cases.map(replay).into());
}

#[test]
#[ignore = "needs root: cargo xtask test"]
fn send_and_sink_keep_their_datagrams() {
    let hex = |bytes: &[u8]| bytes.iter().map(|it| format!("{it:02x}")).collect::<String>();
    let node = Node::new();
    let _sink = node.sink(5000);
    let socket = node.enter(|| UdpSocket::bind("[::1]:5001")).unwrap();
    socket.set_read_timeout(Some(Duration::from_secs(60))).unwrap();
    let send = "send [::1]:5001 --algorithm maxnet --bits 5 --size 200 --duration 2s --warm-up 0s";
    let _sender = node.start("", node.remark(send));
    let mut data = [0; 2_000];
    let length = socket.recv(&mut data).unwrap();
    // The last eight bytes of the header are the sender's clock.
    data[16..24].copy_from_slice(&0x0102_0304_0506_0708u64.to_be_bytes());
    let to_sink = node.enter(|| UdpSocket::bind("[::1]:0")).unwrap();
    to_sink.set_read_timeout(Some(Duration::from_secs(60))).unwrap();
    to_sink.send_to(&data[..length], "[::1]:5000").unwrap();
    let mut answer = [0; 2_000];
    let answered = to_sink.recv(&mut answer).unwrap();
    let found = [
        ("data".into(), [hex(&data[..24]), format!("{length}-bytes")].into()),
        ("acknowledgement".into(), [hex(&answer[..answered])].into()),
    ];
    assert_kept("wire", found.into());
}

#[test]
#[ignore = "needs root: cargo xtask test"]
fn what_a_killed_daemon_left_is_cleared_by_detach_and_by_attach() {
    for file in in_releases("leftovers.txt") {
        let cases = fs::read_to_string(file).unwrap();
        for (case, by_detach) in cases.split("\n\n").flat_map(|it| [(it, true), (it, false)]) {
            let node = Node::with_pair();
            let (state, ifb) = (
                || (node.snapshot("left"), ifbs(&node)),
                format!("remark-{:x}", node.index_of("left")),
            );
            let mut before = state();
            for line in case.lines().filter(|line| !line.starts_with('#')) {
                let command = line.trim_start_matches("operator: ").replace("remark-N", &ifb);
                node.run(&format!(
                    "{} {command}",
                    if command.starts_with("link") { "ip" } else { "tc" }
                ));
                if line.starts_with("operator: ") {
                    before = state();
                }
            }
            assert_ne!(state(), before);
            if by_detach {
                node.remark("detach left").succeeds();
            } else {
                assert_eq!(node.attach("left", "--rate 10mbit").status()["queue"], "shape");
            }
            assert_eq!(state(), before, "{case}");
        }
    }
}
