//! A running `remark-ctl attach` or `sink`.

use std::process::{Child, Command, ExitStatus, Stdio};
use std::time::{Duration, Instant};

use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use serde_json::Value;
use tempfile::NamedTempFile;

use super::{Node, Outcome, PATIENCE, eventually};

pub struct Instance<'a> {
    node: &'a Node,
    pub interface: String,
    child: Child,
    log: NamedTempFile,
}

impl Node {
    pub fn attach(&self, interface: &str, settings: &str) -> Instance<'_> {
        self.start(interface, self.remark(&format!("attach {interface} {settings}"))).ready()
    }

    /// A sink for both IP versions, whose reports go to its log.
    pub fn sink(&self, port: u16) -> Instance<'_> {
        let sink = self
            .start("", self.remark(&format!("sink --listen [::]:{port} --json --duration 300s")));
        sink.logs("listening on");
        sink
    }

    /// With a standard error of the caller's own, so the instance's log stays empty.
    pub fn start_unlogged(&self, interface: &str, mut command: Command) -> Instance<'_> {
        let (child, log) = (command.spawn().unwrap(), NamedTempFile::new().unwrap());
        Instance { node: self, interface: interface.into(), child, log }
    }

    pub fn start(&self, interface: &str, mut command: Command) -> Instance<'_> {
        let log = NamedTempFile::new().unwrap();
        let [out, errors] = [(); 2].map(|()| log.as_file().try_clone().unwrap());
        let child = command.stdin(Stdio::null()).stdout(out).stderr(errors).spawn().unwrap();
        Instance { node: self, interface: interface.into(), child, log }
    }
}

impl Instance<'_> {
    pub fn ready(mut self) -> Self {
        eventually("remark has attached", || {
            assert!(self.child.try_wait().unwrap().is_none(), "attach ended: {}", self.log());
            self.log().contains("attached to")
        });
        self
    }

    pub fn log(&self) -> String {
        std::fs::read_to_string(&self.log).unwrap()
    }

    #[track_caller]
    pub fn logs(&self, words: &str) {
        eventually(&format!("the log says `{words}`"), || self.log().contains(words));
    }

    /// The last whole line of JSON in the log.
    pub fn last_report(&self) -> Value {
        self.log()
            .lines()
            .rev()
            .find_map(|line| serde_json::from_str(line).ok())
            .unwrap_or_default()
    }

    pub fn pid(&self) -> u32 {
        self.child.id()
    }

    pub fn status(&self) -> Value {
        self.node.remark(&format!("status {} --json", self.interface)).json()
    }

    /// The messages of the problems of this `kind`.
    pub fn messages(&self, kind: &str) -> Vec<String> {
        let status = self.status();
        let problems =
            status["problems"].as_array().unwrap().iter().filter(|it| it["kind"] == kind);
        problems.map(|it| it["message"].as_str().unwrap().to_owned()).collect()
    }

    /// The kinds of the problems that `status` reports.
    pub fn problems(&self) -> Vec<String> {
        let status = self.status();
        let problems = status["problems"].as_array().unwrap();
        assert_eq!(status["healthy"], problems.is_empty());
        problems.iter().map(|problem| problem["kind"].as_str().unwrap().to_owned()).collect()
    }

    #[track_caller]
    pub fn reports(&self, kind: &str) {
        eventually(&format!("status reports {kind}"), || {
            self.problems().iter().any(|it| it == kind)
        });
    }

    /// `None` while it runs.
    pub fn exit(&mut self) -> Option<ExitStatus> {
        self.child.try_wait().unwrap()
    }

    pub fn set(&self, settings: &str) -> Command {
        self.node.remark(&format!("set {} {settings}", self.interface))
    }

    pub fn signal(&self, signal: Signal) {
        kill(Pid::from_raw(self.pid().cast_signed()), signal).unwrap();
    }

    pub fn wait(&mut self) -> ExitStatus {
        eventually("the instance has ended", || self.child.try_wait().unwrap().is_some());
        self.child.wait().unwrap()
    }
}

impl Drop for Instance<'_> {
    fn drop(&mut self) {
        if self.child.try_wait().unwrap().is_none() {
            self.signal(Signal::SIGTERM);
            self.signal(Signal::SIGCONT);
            // A test of a daemon that hangs must fail, and not hang with it.
            let give_up = Instant::now() + PATIENCE;
            while self.exit().is_none() && Instant::now() < give_up {
                std::thread::sleep(Duration::from_millis(5));
            }
            let hangs = self.exit().is_none();
            self.child.kill().and_then(|()| self.child.wait()).unwrap();
            assert!(!hangs || std::thread::panicking(), "SIGTERM has not ended it: {}", self.log());
        }
    }
}
