//! Network namespaces with no name. The kernel removes one, with all that is in it, when its
//! last descriptor closes, so not even SIGKILL leaves one behind.

use std::fs::File;
use std::net::Ipv4Addr;
use std::os::fd::{AsFd, BorrowedFd};
use std::os::unix::process::CommandExt;
use std::process::Command;
use std::thread;

use anyhow::{Context, Result, ensure};
use nix::sched::{CloneFlags, setns, unshare};
use nix::sys::prctl::set_pdeathsig;
use nix::sys::signal::{SigSet, Signal};
use remark_linux::link::Netlink;

pub struct Namespace {
    file: File,
    pub netlink: Netlink,
    /// Of each end of the veth pairs that it adds.
    pub(super) queues: u32,
}

impl Namespace {
    pub fn new() -> Result<Self> {
        on_own_thread(|| {
            unshare(CloneFlags::CLONE_NEWNET).context("cannot create a network namespace")?;
            Self::current()
        })
    }

    /// For one network. Each of them forwards.
    pub fn several<const N: usize>() -> Result<[Self; N]> {
        let router = |_| {
            let this = Self::new()?;
            // Paths are asymmetric, and a new namespace inherits the host's filter.
            this.configure("ipv4/conf/all/rp_filter", "0")?;
            this.configure("ipv4/conf/default/rp_filter", "0")?;
            this.configure("ipv4/ip_forward", "1").map(|()| this)
        };
        let all: Vec<_> = (0..N).map(router).collect::<Result<_>>()?;
        all.try_into().ok().context("a namespace is missing")
    }

    /// Adds a veth pair, with a name and an address at each end.
    pub fn join(
        &mut self,
        name: &str,
        address: Ipv4Addr,
        other: &mut Self,
        far_name: &str,
        far_address: Ipv4Addr,
    ) -> Result<()> {
        self.netlink
            .add_veth(name, far_name, other.as_fd(), self.queues)
            .context("cannot add a veth pair")?;
        self.raise(name, Some(address))?;
        other.raise(far_name, Some(far_address)).map(drop)
    }

    /// Brings an interface up, and returns its index.
    pub fn raise(&mut self, name: &str, address: Option<Ipv4Addr>) -> Result<u32> {
        let index = self.netlink.interface(name)?.index;
        if let Some(address) = address {
            self.netlink.add_address(index, address)?;
        }
        self.netlink.bring_up(name)?;
        Ok(index)
    }

    /// Runs a tool such as `tc`. `line` is its name and its arguments.
    pub fn run(&self, line: &str) -> Result<()> {
        let mut words = line.split_whitespace();
        let tool = words.next().unwrap_or_default();
        let ended = self.command(tool)?.args(words).output();
        let ended = ended.with_context(|| format!("cannot run {tool}; install it"))?;
        ensure!(
            ended.status.success(),
            "`{line}` failed: {}",
            String::from_utf8_lossy(&ended.stderr).trim()
        );
        Ok(())
    }

    /// Sends all that passes one `side` of `interface` through a new `ifb` device.
    pub fn divert(&self, interface: &str, side: &str, ifb: &str) -> Result<()> {
        let action = format!("action mirred egress redirect dev {ifb}");
        self.run(&format!("ip link add {ifb} up type ifb"))?;
        self.run(&format!("tc qdisc add dev {interface} clsact"))?;
        self.run(&format!("tc filter add dev {interface} {side} u32 match u32 0 0 {action}"))
    }

    pub fn current() -> Result<Self> {
        Ok(Self {
            file: File::open("/proc/thread-self/ns/net")?,
            netlink: Netlink::open()?,
            queues: 1,
        })
    }

    /// One of the kernel's counters, from a `file` under /proc/net that has a row of names and a
    /// row of values for each `group`.
    pub fn counter(&self, file: &str, group: &str, name: &str) -> Result<u64> {
        let table =
            self.enter(|| Ok(std::fs::read_to_string(format!("/proc/thread-self/net/{file}"))?))?;
        let mut rows = table.lines().filter_map(|line| line.strip_prefix(group)?.strip_prefix(':'));
        let (names, values) = rows.next().zip(rows.next()).unwrap_or_default();
        let found =
            names.split_whitespace().zip(values.split_whitespace()).find(|cell| cell.0 == name);
        Ok(found.with_context(|| format!("the kernel has no counter {name}"))?.1.parse()?)
    }

    /// Runs `work` inside. A socket or device that it opens stays inside, whoever uses it.
    pub fn enter<T: Send>(&self, work: impl FnOnce() -> Result<T> + Send) -> Result<T> {
        on_own_thread(|| {
            setns(&self.file, CloneFlags::CLONE_NEWNET)?;
            work()
        })
    }

    /// Sets a kernel parameter of this namespace; `key` is a path under /proc/sys/net.
    pub fn configure(&self, key: &str, value: &str) -> Result<()> {
        let path = format!("/proc/sys/net/{key}");
        self.enter(|| std::fs::write(&path, value).with_context(|| format!("cannot write {path}")))
    }

    /// A command that runs inside, and ends if the thread that starts it does.
    pub fn command(&self, program: impl AsRef<std::ffi::OsStr>) -> Result<Command> {
        let namespace = self.file.try_clone()?;
        let mut command = Command::new(program);
        // SAFETY: the closure makes three system calls, and none allocates or takes a lock.
        unsafe {
            command.pre_exec(move || {
                SigSet::empty().thread_set_mask()?;
                set_pdeathsig(Signal::SIGTERM)?;
                Ok(setns(&namespace, CloneFlags::CLONE_NEWNET)?)
            });
        }
        Ok(command)
    }
}

impl AsFd for Namespace {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.file.as_fd()
    }
}

/// A namespace belongs to a thread, so the caller's own stays as it is.
fn on_own_thread<T: Send>(work: impl FnOnce() -> Result<T> + Send) -> Result<T> {
    thread::scope(|scope| super::join(scope.spawn(work)))
}
