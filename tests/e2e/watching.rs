//! `status --watch`, and `top` in a real terminal.

use std::process::{Command, Stdio};

use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;

use crate::support::*;

/// A tmux server of our own, with one shell of 80 by 24 in a namespace.
struct Terminal(tempfile::TempDir);

impl Terminal {
    fn open(node: &Node) -> Self {
        let this = Self(tempfile::tempdir().unwrap());
        let shell = format!("ip netns exec {} env PS1=prompt: sh", node.name);
        this.tmux(&["new-session", "-d", "-x", "80", "-y", "24", &shell]);
        this.shows("prompt:");
        this
    }

    fn command(&self) -> Command {
        let mut command = Command::new("tmux");
        command.args(["-u", "-f", "/dev/null", "-S"]).arg(self.0.path().join("socket"));
        command.env_remove("NO_COLOR");
        command
    }

    fn tmux(&self, arguments: &[&str]) -> String {
        self.command().args(arguments).succeeds()
    }

    fn enter(&self, line: &str) {
        self.tmux(&["send-keys", line, "Enter"]);
    }

    #[track_caller]
    fn shows(&self, words: &str) -> String {
        let mut screen = String::new();
        eventually(&format!("the screen shows `{words}`"), || {
            screen = self.tmux(&["capture-pane", "-p"]);
            screen.contains(words)
        });
        screen
    }

    fn has_colour(&self) -> bool {
        let screen = self.tmux(&["capture-pane", "-p", "-e"]);
        screen.contains("[38;") || (31..=37).any(|code| screen.contains(&format!("[{code}m")))
    }

    /// The shell has its screen, its cursor and its line discipline back.
    fn assert_restored(&self) {
        let state = || self.tmux(&["display", "-p", "#{alternate_on} #{cursor_flag}"]);
        eventually("the screen is restored", || state().trim() == "0 1");
        self.enter("stty -a");
        let screen = self.shows("iexten");
        assert!(screen.contains(" icanon") && screen.contains(" echo "), "{screen}");
    }
}

impl Drop for Terminal {
    fn drop(&mut self) {
        self.command().arg("kill-server").status().ok();
    }
}

#[test]
#[ignore = "needs root: cargo xtask test"]
fn top_shows_both_directions_and_l4s_traffic() {
    let chain = Chain::new(0);
    let remark = chain.receiver().attach("left", "--upload 19mbit --download 95mbit");
    let terminal = Terminal::open(chain.receiver());
    terminal.enter(&format!("{} top", binary()));
    let screen = terminal.shows("left upload: hook egress");
    assert!(screen.contains("Tab: left download") && screen.contains("of 19"), "{screen}");
    terminal.tmux(&["send-keys", "p"]);
    terminal.shows("turns remark off in both directions; p again pins it");
    assert_eq!(remark.status()["pinned"], false);
    chain.exchange(Family::V4, ECT_1, 37);
    terminal.tmux(&["send-keys", "Tab"]);
    terminal.shows("left download: hook ingress");
    eventually("the L4S packets are counted", || {
        terminal
            .shows("classic")
            .lines()
            .any(|line| line.starts_with("l4s") && line.contains(" 37 "))
    });
}

#[test]
#[ignore = "needs root: cargo xtask test"]
fn top_lists_and_searches_circuits_and_nodes() {
    let (node, folder) = (Node::with_pair(), source("packaging").display().to_string());
    let _remark = node.attach(
        "left",
        &format!(
            "--rate 1gbit --subscribers {folder}/ShapedDevices.csv --network {folder}/network.json"
        ),
    );
    let terminal = Terminal::open(&node);
    terminal.enter(&format!("{} top", binary()));
    terminal.shows("c circuits");
    let shows_only = |keys: &[&str], shown: &str, hidden: &str| {
        terminal.tmux(&[&["send-keys"], keys].concat());
        eventually(shown, || !terminal.shows(shown).contains(hidden));
    };
    shows_only(&["c"], "School", "target 5");
    // The q is a part of the search, and does not quit.
    shows_only(&["/", "q", "BSpace", "fARM", "Enter"], "Farm", "School");
    shows_only(&["n"], "North", "Farm");
    shows_only(&["Escape"], "target 5", "North");
}

#[test]
#[ignore = "needs root: cargo xtask test"]
fn top_shows_and_tunes_an_instance_and_survives_a_resize_and_its_exit() {
    let (chain, classes) = (Chain::new(0), config("class = [{name = 'calls', dscp = 'ef'}]"));
    let flags = format!("--rate 100mbit --scheme value --config {}", classes.path().display());
    let remark = chain.attach(0, "egress", &flags);
    let terminal = Terminal::open(chain.sender());
    terminal.enter(&format!("{} top", binary()));
    let flow = chain.flow(Family::V4, ECT_0);
    let source = format!("{} > 10.0.0.2", flow.sender.local_addr().unwrap());
    eventually("the flow is listed", || {
        flow.send(20, 1_000);
        terminal.shows("q quit").contains(&source)
    });
    let (screen, words_of_status) =
        (terminal.shows("healthy"), chain.sender().remark("status").succeeds());
    for words in [
        "right: hook egress",
        "price ",
        "target 5 ms",
        "of 100 Mbit/s",
        "marks ",
        "drops ",
        "calls",
    ] {
        terminal.shows(words);
    }
    assert!(screen.chars().any(|it| ('⠁'..='⣿').contains(&it)), "no line is drawn: {screen}");
    assert!(terminal.has_colour());
    let column_ends = |start: &str| -> Vec<usize> {
        let line =
            format!("{} ", screen.lines().find(|line| line.starts_with(start)).expect(&screen));
        let ends = line
            .as_bytes()
            .array_windows()
            .enumerate()
            .filter(|(_, [this, next])| *this != b' ' && *next == b' ');
        ends.map(|(at, _)| at).rev().take(4).collect()
    };
    for row in ["calls", "heaviest flows", "10.0.0.1:"] {
        assert_eq!(column_ends(row), column_ends("class"), "{screen}");
    }
    assert!(words_of_status.contains(" udp: window"), "{words_of_status}");

    for (key, field, value) in [
        ("+", "target_ms", serde_json::json!(6.0)),
        ("-", "target_ms", 5.0.into()),
        // The link has room, so the first press only warns.
        ("p p", "pinned", true.into()),
        ("p", "pinned", false.into()),
    ] {
        terminal.tmux(&["send-keys", "--"].into_iter().chain(key.split(' ')).collect::<Vec<_>>());
        eventually(&format!("{field} is {value}"), || remark.status()[field] == value);
    }
    remark.set("--price 2").succeeds();
    terminal.tmux(&["send-keys", "Up"]);
    terminal.shows("price 2.5");

    for (width, height, words) in
        [("20", "5", "small for top"), ("150", "50", "calls"), ("80", "24", "calls")]
    {
        terminal.tmux(&["resize-window", "-x", width, "-y", height]);
        terminal.shows(words);
    }
    drop(remark);
    terminal.shows("not attached to right");
    let _again = chain.attach(0, "egress", "--rate 7mbit");
    terminal.shows("of 7 Mbit/s");
    terminal.tmux(&["send-keys", "q"]);
    terminal.assert_restored();
}

#[test]
#[ignore = "needs root: cargo xtask test"]
fn top_respects_no_color_and_restores_the_terminal_on_a_signal() {
    let node = Node::with_pair();
    let (_remark, terminal) = (node.attach("left", "--rate 1mbit"), Terminal::open(&node));
    node.remark("top left").fails(2, &["needs a terminal", "--watch"]);
    let pid = terminal.0.path().join("pid");
    terminal.enter(&format!(
        "NO_COLOR=1 sh -c 'echo $$ >{}; exec {} top left'",
        pid.display(),
        binary()
    ));
    terminal.shows("q quit");
    assert!(!terminal.has_colour());
    let pid = std::fs::read_to_string(pid).unwrap().trim().parse().unwrap();
    kill(Pid::from_raw(pid), Signal::SIGTERM).unwrap();
    terminal.assert_restored();
}

#[test]
#[ignore = "needs root: cargo xtask test"]
fn watch_prints_a_line_per_interval_until_its_reader_or_the_instance_goes() {
    let chain = Chain::new(0);
    let (node, remark) = (chain.sender(), chain.attach(0, "egress", "--rate 1gbit --price 1000"));
    let lines = node.remark("status right --watch --interval 20ms --count 3 --json").succeeds();
    let prices = lines
        .lines()
        .map(|line| serde_json::from_str::<serde_json::Value>(line).unwrap()["price"].take());
    assert_eq!(prices.collect::<Vec<_>>(), [1000.0; 3]);

    let mut piped = node.remark("status --watch --interval 20ms");
    let mut piped = piped.stdout(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap();
    piped.stdout = None;
    let output = piped.wait_with_output().unwrap();
    assert!(output.status.success() && output.stderr.is_empty(), "{output:?}");

    let mut watch = node.start("", node.remark("status right --watch --interval 50ms"));
    watch.logs("0 marked  0 dropped  healthy");
    chain.exchange(Family::V4, ECT_0, 1);
    watch.logs(" 1 marked");
    drop(remark);
    assert_eq!(watch.wait().code(), Some(1));
}
