//! What `-h` shows of the commands that take settings. It fits a screen of 80 by 24, and `--help` has all.

use clap::Arg;

/// The flags that most people need, in the order in which they need them.
const EVERYDAY: [(&str, &str); 11] = [
    ("upload", "A gateway's rate out, such as 19mbit"),
    ("download", "A gateway's rate in, such as 95mbit"),
    ("rate", "A server's rate out, in place of those two"),
    ("overhead", "The bytes that the line adds to each packet"),
    ("subscribers", "An ISP's plans, as ShapedDevices.csv"),
    ("network", "Its sites and radios, as network.json"),
    ("metrics", "Serve Prometheus metrics"),
    ("config", "Read the settings from a TOML file"),
    ("wait", "Wait for the interface to appear"),
    ("force", "Take a file that has lost most circuits"),
    ("json", "Print JSON"),
];

pub fn shorten(flag: Arg) -> Arg {
    let Some(name) = flag.get_long() else { return flag };
    let Some(place) = EVERYDAY.iter().position(|(everyday, _)| *everyday == name) else {
        let order = EVERYDAY.len() + flag.get_display_order();
        return flag.display_order(order).hide_short_help(true);
    };
    let whole = flag.get_help().cloned().unwrap_or_default();
    flag.display_order(place).long_help(whole).help(EVERYDAY[place].1)
}
