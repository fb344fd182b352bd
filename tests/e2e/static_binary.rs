//! The static binary of `cargo xtask dist`.

use crate::gateway::assert_both_ways;
use crate::support::*;

/// As on OpenWrt: a root with no library at all, and a kernel that shows no BTF.
const BARE: &str = r#"
cp "$1" "$0/remark-ctl"; cd "$0"; mkdir proc sys
mount -t proc proc proc; mount -t sysfs sysfs sys
[ ! -d sys/kernel/btf ] || mount -t tmpfs tmpfs sys/kernel/btf
exec chroot . /remark-ctl attach right --upload 19mbit --download 95mbit --price 1000
"#;

#[test]
#[ignore = "needs root: cargo xtask test --vm"]
fn it_manages_a_gateway_with_no_libc_and_no_kernel_btf() {
    let (chain, root) = (Chain::new(0), tempfile::tempdir().unwrap());
    // `ip netns exec` keeps the mounts to itself.
    let mut attach = chain.sender().command("sh -ec");
    attach
        .arg(BARE)
        .arg(root.path())
        .arg(std::env::var("REMARK_STATIC").expect("use `cargo xtask test`"));
    let remark = chain.sender().start("right", attach).ready();
    assert_both_ways(&remark, chain.sender(), chain.receiver(), "10.0.0.1");
}
