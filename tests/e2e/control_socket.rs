//! Who may use an instance's control socket, and what bad requests do to it.

use std::io::{Read, Write};
use std::os::linux::net::SocketAddrExt;
use std::os::unix::net::{SocketAddr, UnixStream};
use std::time::Duration;

use crate::support::*;

fn connect(node: &Node, interface: &str) -> UnixStream {
    let address = SocketAddr::from_abstract_name(format!("remark/{}", node.index_of(interface)));
    node.enter(|| UnixStream::connect_addr(&address.unwrap()).unwrap())
}

fn ask(node: &Node, interface: &str, request: &[u8]) -> String {
    let (mut stream, mut reply) = (connect(node, interface), Vec::new());
    // The instance may answer and close before it has read all of a bad request.
    stream.write_all(request).ok();
    stream.read_to_end(&mut reply).ok();
    String::from_utf8(reply).unwrap()
}

#[test]
#[ignore = "needs root: cargo xtask test"]
fn only_root_and_the_owner_can_change_or_stop_an_instance() {
    const OWNER: u32 = 60_001;
    let (chain, program) = (Chain::new(0), Unprivileged::new());
    let node = chain.sender();
    let run_as = |user, capabilities, arguments| {
        node.command(&format!("{} {arguments}", program.launcher(user, capabilities)))
    };
    let attach =
        run_as(OWNER, "+net_admin,+bpf,+perfmon", "attach right --rate 1gbit --price 1000");
    let mut remark = node.start("right", attach).ready();
    for arguments in ["set right --price 0", "detach right"] {
        run_as(NOBODY, "-all", arguments).fails(1, &["only root or the user who attached"]);
    }
    assert_eq!(run_as(NOBODY, "-all", "status right --json").json()["price"], 1000.0);
    assert_eq!(chain.exchange(Family::V4, ECT_0, 10).of(CE), 10);
    run_as(OWNER, "-all", "set right --price 3").succeeds();
    remark.set("--phi 2").succeeds();
    assert_eq!(remark.status()["probability"], 0.875);
    run_as(OWNER, "-all", "detach right").succeeds();
    assert!(remark.wait().success());
}

#[test]
#[ignore = "needs root: cargo xtask test"]
fn slow_huge_and_garbled_requests_do_not_hold_up_the_price() {
    let chain = Chain::new(0);
    let (node, remark) = (chain.sender(), chain.attach(0, "egress", "--rate 1gbit --price 1000"));
    let mut slow: Vec<_> = (0..20).map(|_| connect(node, "right")).collect();
    slow.iter_mut().for_each(|stream| stream.write_all(b"{\"protocol\":").unwrap());
    assert!(ask(node, "right", &vec![b'['; 10 << 20]).contains("over 65536 bytes"));
    for garbled in [
        &b"\xff\0\n"[..],
        b"{\"protocol\":1,\"request\":7}\n",
        &[&[b'['; 60_000][..], b"\n"].concat(),
    ] {
        assert!(ask(node, "right", garbled).contains("garbled"));
    }
    // A loop that waited for the slow ones would have let the price expire by now.
    std::thread::sleep(Duration::from_secs(1));
    assert_eq!(chain.exchange(Family::V4, ECT_0, 100).of(CE), 100);
    assert_eq!(remark.status()["price"], 1000.0);
    assert_eq!(slow[0].read(&mut [0]).unwrap(), 0, "it is hung up on");
}

#[test]
#[ignore = "needs root: cargo xtask test"]
fn another_version_is_told_so_and_can_still_detach() {
    let node = Node::with_pair();
    let mut remark = node.attach("left", "--rate 1gbit");
    let reply = ask(&node, "left", b"{\"protocol\":2,\"request\":{\"set\":{\"price\":\"9\"}}}\n");
    assert!(reply.starts_with("{\"failed\":") && reply.contains("another version"), "{reply}");
    assert_eq!(remark.status()["pinned"], false);
    assert!(
        ask(&node, "left", b"{\"protocol\":2,\"request\":\"detach\"}\n").starts_with("{\"done\":")
    );
    assert!(remark.wait().success());
}

#[test]
#[ignore = "needs root: cargo xtask test"]
fn only_who_may_change_an_instance_sees_whom_others_talk_to() {
    let (chain, program) = (Chain::new(0), Unprivileged::new());
    let (node, flow) = (chain.receiver(), chain.flow(Family::V4, ECT_0));
    let as_nobody = |arguments: &str| {
        node.command(&format!("{} {arguments}", program.launcher(NOBODY, "-all")))
    };
    for (flags, list) in [
        ("--upload 1gbit --download 1gbit", "/download/heaviest_hosts"),
        ("--rate 1gbit --hook ingress --fair off --scheme value", "/flows"),
        ("--rate 1gbit --hook ingress --scheme mlp --match all --role sink", "/peers"),
    ] {
        // The ends of MLP list the peers of TCP.
        let (remark, _tcp) = (node.attach("left", flags), chain.bulk(1, "cubic"));
        let (status, shown) = std::iter::repeat_with(|| {
            flow.send(20, 1_000);
            let shown = ["status", "status --json", "status left --json"]
                .map(|it| as_nobody(it).succeeds());
            (remark.status(), shown)
        })
        .take(200)
        .inspect(|(_, shown)| assert!(!shown.concat().contains("10.0.0."), "{shown:?}"))
        .filter(|(status, _)| status.pointer(list).unwrap().to_string().contains("10.0.0."))
        // By the second, the list had its members while the other user looked too.
        .nth(1)
        .expect(flags);
        assert!(
            status["addresses_hidden"] == false && shown[2].contains("\"addresses_hidden\": true")
        );
    }
}
