//! Changes that overlap, and reloads that are refused.

use std::fs;
use std::path::PathBuf;
use std::process::{Child, Command};

use nix::sys::signal::Signal;
use tempfile::TempDir;

use crate::metrics::{ADDRESS, value};
use crate::subscribers::{HEADER, flag, list};
use crate::support::*;

/// A file of `count` circuits that all have this plan.
pub fn circuits(count: u32, megabits: u32) -> String {
    let row = |n| {
        format!(
            "{n},,,{},,1,1,{megabits},{megabits}\n",
            std::net::Ipv4Addr::from_bits(0x6440_0000 + n)
        )
    };
    format!("{HEADER}\n{}", (0..count).map(row).collect::<String>())
}

/// An instance's namespace and its file of circuits.
struct Isp {
    node: Node,
    folder: TempDir,
}

impl Isp {
    fn new(text: &str) -> Self {
        let this = Self { node: Node::with_pair(), folder: tempfile::tempdir().unwrap() };
        this.write(text);
        this
    }

    fn file(&self) -> PathBuf {
        self.folder.path().join("plans.csv")
    }

    fn flag(&self) -> String {
        format!("--subscribers {}", self.file().display())
    }

    fn attach(&self, flags: &str) -> Instance<'_> {
        self.node
            .attach("left", &format!("--rate 1gbit --metrics {ADDRESS} {} {flags}", self.flag()))
    }

    fn write(&self, text: &str) {
        let draft = self.folder.path().join("draft");
        fs::write(&draft, text).and_then(|()| fs::rename(draft, self.file())).unwrap();
    }

    /// Makes the file a pipe, and returns that once `reload` has made the instance open it. The reload
    /// then takes just as long as the test wants.
    fn stall<T>(&self, reload: impl FnOnce() -> T) -> (fs::File, T) {
        fs::remove_file(self.file()).unwrap();
        Command::new("mkfifo").arg(self.file()).succeeds();
        let started = reload();
        (fs::File::options().write(true).open(self.file()).unwrap(), started)
    }

    fn plan(&self) -> f64 {
        number(&list(&self.node, "left 0")[0]["upload"]["plan_bps"]) / 1e6
    }

    fn metric(&self, kind: &str) -> f64 {
        value(&self.node.http_get(ADDRESS, "/metrics").unwrap(), "problem", kind)
    }
}

fn feed(mut pipe: fs::File, text: &str) {
    std::io::Write::write_all(&mut pipe, text.as_bytes()).unwrap();
}

fn succeeds(mut child: Child) {
    assert!(child.wait().unwrap().success());
}

#[test]
#[ignore = "needs root: cargo xtask test"]
fn the_last_change_asked_for_wins_however_long_an_earlier_one_takes() {
    let isp = Isp::new(&circuits(10, 5));
    let remark = isp.attach("");
    let reloads =
        |count| eventually("it has reloaded", || remark.log().matches("reloaded").count() == count);

    // The later file is no loss against the ten circuits that were in force when it was asked for.
    let (pipe, ()) = isp.stall(|| remark.signal(Signal::SIGHUP));
    isp.write(&circuits(10, 7));
    remark.signal(Signal::SIGHUP);
    remark.set("--target 7ms").succeeds();
    std::thread::sleep(std::time::Duration::from_secs(1));
    feed(pipe, &circuits(1_000, 6));
    reloads(2);
    let status = remark.status();
    assert_eq!(
        (isp.plan(), [&status["subscribers"], &status["target_ms"]].map(number)),
        (7.0, [10.0, 7.0])
    );

    let (pipe, slow) =
        isp.stall(|| remark.set(&format!("{} --rate 2gbit --phi 3", isp.flag())).spawn().unwrap());
    remark.set("--rate 3gbit").succeeds();
    remark.set("--period 1s").fails(2, &["--period"]);
    assert_eq!(remark.status()["rate_bps"], 3e9);
    feed(pipe, &circuits(10, 8));
    succeeds(slow);
    let status = remark.status();
    assert_eq!((isp.plan(), [&status["rate_bps"], &status["phi"]].map(number)), (8.0, [3e9, 3.0]));

    // Each of many at once is kept.
    let settings =
        ["--rate 4gbit", "--target 9ms", "--phi 4", "--mpu 64", "--fair off", "--overhead 4"];
    settings.map(|it| remark.set(it).spawn().unwrap()).into_iter().for_each(succeeds);
    let status = remark.status();
    let kept = ["rate_bps", "target_ms", "phi", "mpu_bytes", "overhead_bytes"]
        .map(|key| number(&status[key]));
    assert_eq!((kept, &status["fair"]), ([4e9, 9.0, 4.0, 64.0, 4.0], &"off".into()));
}

#[test]
#[ignore = "needs root: cargo xtask test"]
fn a_file_that_never_ends_gives_way_to_the_next_reload() {
    let isp = Isp::new(&circuits(10, 5));
    let mut remark = isp.attach("");
    let (_pipe, ()) = isp.stall(|| remark.signal(Signal::SIGHUP));
    isp.write(&circuits(10, 7));
    remark.set(&isp.flag()).succeeds();
    assert_eq!((isp.plan(), remark.problems()), (7.0, vec![]));
    remark.signal(Signal::SIGTERM);
    assert!(remark.wait().success());
}

#[test]
#[ignore = "needs root: cargo xtask test"]
fn a_refused_reload_is_a_problem_until_a_good_one() {
    let (isp, settings) = (Isp::new(&circuits(100, 5)), config("target = '4ms'"));
    let remark = isp.attach(&flag("config", &settings));
    let is_refused = |words: &str, circuits: u32| {
        eventually(words, || remark.messages("reload-refused").iter().any(|it| it.contains(words)));
        let status = remark.status();
        assert!(status["healthy"] == false && status["subscribers"] == circuits, "{status}");
        assert_eq!(isp.metric("reload-refused"), 1.0);
    };
    let is_mended = |circuits: u32| {
        eventually("it is healthy", || remark.problems().is_empty());
        assert_eq!(
            (isp.metric("reload-refused"), &remark.status()["subscribers"]),
            (0.0, &circuits.into())
        );
    };
    for (text, words) in [
        (circuits(0, 5), "has 0 circuits where 100 are in force"),
        (circuits(49, 5), "has 49 circuits"),
        (circuits(100, 5) + "x,,,10.0.0.256,,1,1,5,5", "line 102: IPv4"),
        (String::new(), "no header"),
    ] {
        isp.write(&text);
        remark.signal(Signal::SIGHUP);
        is_refused(words, 100);
    }
    remark.set("--target 3ms").succeeds();
    is_refused("no header", 100);
    isp.write(&circuits(50, 5));
    remark.signal(Signal::SIGHUP);
    is_mended(50);

    isp.write(&circuits(1, 5));
    remark.set(&isp.flag()).fails(2, &["cut short", "--force"]);
    is_refused("has 1 circuits", 50);
    remark.set("--force").succeeds();
    is_mended(1);

    fs::write(&settings, "target = 'soon'").unwrap();
    remark.signal(Signal::SIGHUP);
    is_refused("line 1: target", 1);
    remark.set(&isp.flag()).succeeds();
    is_refused("line 1: target", 1);
    fs::write(&settings, "").unwrap();
    remark.signal(Signal::SIGHUP);
    is_mended(1);
}

#[test]
#[ignore = "needs root: cargo xtask test"]
fn with_bad_rows_skipped_the_rest_is_shaped_and_each_is_a_problem() {
    let isp = Isp::new(
        &(circuits(10, 5)
            + "a,,,10.0.0.256,,1,1,5,5\nb,,,100.64.0.1,,1,1,5,5\nc,,,10.0.0.3,,1,1,5,5\n"),
    );
    let flags = format!("left --rate 1gbit {}", isp.flag());
    isp.node.remark(&format!("attach {flags}")).fails(2, &["line 12", "line 13"]);
    let report = isp.node.remark(&format!("check {flags} --bad-rows skip --json")).json();
    assert!(report["subscribers"] == 11 && report.to_string().contains("line 13"), "{report}");

    let remark = isp.attach("--bad-rows skip");
    let messages = remark.messages("rows-skipped");
    assert!(
        messages.len() == 2 && messages[0].contains("line 12") && messages[1].contains("line 13"),
        "{messages:?}"
    );
    assert_eq!((isp.metric("rows-skipped"), &remark.status()["subscribers"]), (1.0, &11.into()));
    // The messages have subscribers' addresses.
    let stranger = Unprivileged::new();
    let status =
        isp.node.command(&format!("{} status left", stranger.launcher(NOBODY, "-all"))).succeeds();
    assert!(status.contains("are skipped") && !status.contains("100.64"), "{status}");

    isp.write(&circuits(10, 5));
    remark.signal(Signal::SIGHUP);
    eventually("it is healthy", || remark.problems().is_empty());
}
