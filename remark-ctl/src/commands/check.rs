//! `check`.

use anyhow::{Result, ensure};
use clap::Args;
use remark_daemon::preflight::{self, Finding, Grade};
use remark_settings::Sources;
use serde_json::json;

use super::output::{print, print_json};

#[derive(Args)]
pub struct Arguments {
    /// The interface to check [default: only the host and the settings]
    #[arg(value_name = "IFACE", value_parser = super::interface::interface_name())]
    interface: Option<String>,

    /// Print JSON
    #[arg(long)]
    json: bool,

    #[command(flatten)]
    sources: Sources,
}

impl Arguments {
    pub fn run(&self) -> Result<()> {
        let given = self.sources.read().and_then(|options| {
            options.check()?;
            options.with_subscribers()
        });
        let findings = preflight::run(self.interface.as_deref(), &given)?;
        let failed: Vec<_> = findings.iter().filter(|it| it.result == Grade::Failed).collect();
        if self.json {
            let mut report = json!({ "ok": failed.is_empty(), "checks": findings });
            if let Some(table) = given.as_ref().ok().and_then(|it| it.table.as_ref()) {
                report["subscribers"] = table.circuits.len().into();
            }
            print_json(&report)?;
        } else {
            for Finding { check, result, detail } in &findings {
                let result = format!("{result:?}").to_lowercase();
                print(format_args!("{result:8} {check:11} {detail}"))?;
            }
        }
        given?;
        let names: Vec<_> = failed.iter().map(|finding| finding.check).collect();
        ensure!(names.is_empty(), "attach would fail, because of: {}", names.join(", "));
        Ok(())
    }
}
