//! ShapedDevices.csv: a row for each device of a circuit.

use std::collections::HashMap;
use std::net::IpAddr;

use csv::StringRecord;
use ipnet::{IpNet, Ipv4Net};
use remark_common::state::circuit::RANGE_BITS;
use remark_control::subscribers::{Both, Circuit, Plan, Subscribers, flatten};
use remark_types::units::Rate;

use super::megabits::{self, Decimals};
use super::network::Network;
use super::sheet::Sheet;
use super::words::{MAX_FAULTS, check_length, key_of, quoted};
use crate::text::Fault;

const MAX_CIRCUITS: usize = 2_000_000;
/// Each makes two ranges at most.
const MAX_NETWORKS: usize = 8_000_000;
const _: () = assert!(2 * MAX_NETWORKS + 3 < 1 << RANGE_BITS);
/// What a spreadsheet's last row may start with. It has no address.
const SUMS: [&str; 4] = ["total", "totals", "grand total", "sum"];
/// In Mbit/s.
const PLANS: [f64; 2] = [0.01, 100_000.0];

#[derive(Clone, Copy, PartialEq, Eq)]
enum Column {
    Id,
    Name,
    Parent,
    ParentId,
    Ipv4,
    Ipv6,
    DownloadMin,
    UploadMin,
    DownloadMax,
    UploadMax,
}

use Column::*;

/// In the order of [`Column`].
const TITLES: [&str; 10] = [
    "Circuit ID",
    "Circuit Name",
    "Parent Node",
    "Parent Node ID",
    "IPv4",
    "IPv6",
    "Download Min Mbps",
    "Upload Min Mbps",
    "Download Max Mbps",
    "Upload Max Mbps",
];
const RATES: [Column; 4] = [DownloadMin, UploadMin, DownloadMax, UploadMax];

impl Column {
    fn title(self) -> &'static str {
        TITLES[self as usize]
    }
}

/// The place of each [`Column`] in a row.
struct Layout([Option<usize>; TITLES.len()]);

impl Layout {
    fn of(sheet: &Sheet) -> Result<Self, Vec<String>> {
        let mut causes = Vec::new();
        let this = Self(TITLES.map(|title| {
            let key = key_of(title);
            let is_it =
                |column: &String| *column == key || key.strip_suffix("mbps") == Some(column);
            if sheet.columns.iter().filter(|column| is_it(column)).count() > 1 {
                causes.push(format!("the header has the column `{title}` twice"));
            }
            sheet.columns.iter().position(is_it)
        }));
        for either in [&[DownloadMax][..], &[UploadMax], &[Ipv4, Ipv6]] {
            if either.iter().all(|column| this.0[*column as usize].is_none()) {
                causes.push(format!("the header has no column `{}`", either[0].title()));
            }
        }
        if causes.is_empty() { Ok(this) } else { Err(causes) }
    }

    /// Empty if the file has no such column.
    fn cell<'a>(&self, row: &'a StringRecord, column: Column) -> &'a str {
        self.0[column as usize].and_then(|place| row.get(place)).unwrap_or_default()
    }

    fn width(&self) -> usize {
        self.0.iter().flatten().max().map_or(0, |last| last + 1)
    }
}

pub fn parse(text: &str, network: Network, faults: &mut Vec<Fault>) -> Subscribers {
    let Some(sheet) = Sheet::find(text, &key_of(Id.title())) else {
        let cause = format!("there is no header with the column `{}`", Id.title());
        faults.push(Fault { line: 1, cause });
        return Subscribers::default();
    };
    let layout = match Layout::of(&sheet) {
        Ok(layout) => layout,
        Err(causes) => {
            faults.extend(causes.into_iter().map(|cause| Fault { line: sheet.header_line, cause }));
            return Subscribers::default();
        }
    };
    let (decimals, width) = (decimals_of(&sheet, &layout), layout.width());
    let mut reader = Reader {
        layout,
        decimals,
        network,
        faults,
        circuits: Vec::new(),
        known: HashMap::new(),
        networks: Vec::new(),
    };
    sheet.rows(width, |row| match row {
        Ok((line, row)) => reader.row(line, row) && reader.faults.len() <= MAX_FAULTS,
        Err(fault) => {
            reader.faults.push(fault);
            reader.faults.len() <= MAX_FAULTS
        }
    });
    reader.finish()
}

fn decimals_of(sheet: &Sheet, layout: &Layout) -> Decimals {
    let mut decimals = Decimals::Point;
    if sheet.separator != b',' {
        // A spreadsheet that separates by semicolons does so because it has decimal commas.
        let mut has_points = false;
        sheet.rows(layout.width(), |row| {
            for cell in row.iter().flat_map(|(_, row)| RATES.map(|column| layout.cell(row, column)))
            {
                let decides = |mark| {
                    cell.rfind(mark).is_some_and(|at| cell.len() - at != 4 || cell.starts_with('0'))
                };
                has_points |= decides('.');
                if decides(',') {
                    decimals = Decimals::Comma;
                }
            }
            decimals == Decimals::Point
        });
        if sheet.separator == b';' && !has_points {
            decimals = Decimals::Comma;
        }
    }
    decimals
}

struct Reader<'a> {
    layout: Layout,
    decimals: Decimals,
    network: Network,
    faults: &'a mut Vec<Fault>,
    circuits: Vec<Circuit>,
    /// By id: its slot, and the line of its first row, or 0 if that was wrong.
    known: HashMap<Box<str>, (u32, usize)>,
    /// Each with its line and its circuit.
    networks: Vec<(IpNet, u32, u32)>,
}

impl Reader<'_> {
    /// Tells whether the limits allow another.
    fn row(&mut self, line: usize, row: &StringRecord) -> bool {
        let (layout, faults_before) = (&self.layout, self.faults.len());
        let mut refuse = |cause: String| self.faults.push(Fault { line, cause });
        let [id, name, parent, parent_id] =
            [Id, Name, Parent, ParentId].map(|it| layout.cell(row, it));
        let has_address = [Ipv4, Ipv6].iter().any(|it| !layout.cell(row, *it).is_empty());
        if !has_address && SUMS.iter().any(|word| id.eq_ignore_ascii_case(word)) {
            return true;
        }
        if id.is_empty() {
            refuse(format!("`{}` is empty", Id.title()));
            return true;
        }
        for column in [Id, Name] {
            check_length(column.title(), layout.cell(row, column)).unwrap_or_else(&mut refuse);
        }
        let node = self.network.find(parent, parent_id, line).map_err(&mut refuse).ok().flatten();
        // An empty cell gives none, and so does a wrong one.
        let rates = RATES.map(|column| {
            let cell = Some(layout.cell(row, column)).filter(|cell| !cell.is_empty())?;
            let least = if matches!(column, DownloadMin | UploadMin) { 0.0 } else { PLANS[0] };
            let rate = megabits::parse(cell, self.decimals)
                .and_then(|it| megabits::within(it, [least, PLANS[1]]));
            rate.map_err(|cause| refuse(format!("{}: {cause}", column.title()))).ok()
        });
        let slot = match self.known.get(id) {
            Some(&(slot, first_line)) => {
                let circuit = &self.circuits[slot as usize];
                let Both { download, upload } = circuit.plans;
                let stated = [download.min, upload.min, download.max, upload.max];
                let others = [
                    (Name, !name.is_empty() && *name != *circuit.name),
                    (Parent, node.is_some() && node != circuit.node),
                ];
                let of_rates = RATES.into_iter().zip(
                    rates.iter().zip(stated).map(|(it, first)| it.is_some_and(|it| it != first)),
                );
                for (column, _) in
                    others.into_iter().chain(of_rates).filter(|it| it.1 && first_line != 0)
                {
                    refuse(format!(
                        "the circuit {} has another `{}` at line {first_line}",
                        quoted(id),
                        column.title()
                    ));
                }
                slot
            }
            None => {
                let [download, upload] = [0, 1].map(|side| {
                    let (min, max) =
                        (rates[side].unwrap_or(Rate::from_bits_per_second(0)), rates[side + 2]);
                    if layout.cell(row, RATES[side + 2]).is_empty() {
                        refuse(format!("`{}` is empty", RATES[side + 2].title()));
                    } else if max.is_some_and(|max| min > max) {
                        refuse(format!(
                            "`{}` is over `{}`",
                            RATES[side].title(),
                            RATES[side + 2].title()
                        ));
                    }
                    Plan { min, max: max.unwrap_or(min) }
                });
                let (slot, is_right) =
                    (self.circuits.len() as u32, self.faults.len() == faults_before);
                self.known.insert(id.into(), (slot, if is_right { line } else { 0 }));
                self.circuits.push(Circuit {
                    id: id.into(),
                    name: name.into(),
                    node,
                    plans: Both { download, upload },
                });
                slot
            }
        };
        for column in [Ipv4, Ipv6] {
            let words = layout.cell(row, column).split([',', ';', ' ', '\n', '\t']);
            for word in words.filter(|word| !word.is_empty()) {
                match network_of(word) {
                    Some(network) => self.networks.push((network, line as u32, slot)),
                    None => {
                        let cause = format!(
                            "{}: {} is not an address or a network",
                            column.title(),
                            quoted(word)
                        );
                        self.faults.push(Fault { line, cause });
                    }
                }
            }
        }
        let fits = self.circuits.len() <= MAX_CIRCUITS && self.networks.len() <= MAX_NETWORKS;
        if !fits {
            let cause = format!(
                "there can be at most {MAX_CIRCUITS} circuits, with {MAX_NETWORKS} addresses and networks"
            );
            self.faults.push(Fault { line, cause });
        }
        fits
    }

    fn finish(mut self) -> Subscribers {
        self.networks.sort_unstable();
        self.networks.dedup_by(
            |&mut (network, line, slot), &mut (same, first_line, first_slot)| {
                if network == same && slot != first_slot && self.faults.len() <= MAX_FAULTS {
                    let [id, other] =
                        [slot, first_slot].map(|it| quoted(&self.circuits[it as usize].id));
                    let shown = if network.prefix_len() == network.max_prefix_len() {
                        network.addr().to_string()
                    } else {
                        network.to_string()
                    };
                    let cause = format!(
                        "{shown} is in the circuit {id}, and in {other} at line {first_line}"
                    );
                    self.faults.push(Fault { line: line as usize, cause });
                }
                network == same
            },
        );
        self.circuits.shrink_to_fit();
        let mut ranges = flatten(self.networks.iter().map(|&(network, _, slot)| (network, slot)));
        ranges.shrink_to_fit();
        Subscribers { circuits: self.circuits, nodes: self.network.nodes, ranges }
    }
}

/// An address with a prefix length stands for its network.
fn network_of(word: &str) -> Option<IpNet> {
    let (address, length) =
        word.split_once('/').map_or((word, None), |(it, length)| (it, Some(length)));
    let address: IpAddr = address.parse().ok()?;
    let network =
        length.map_or(Some(address.into()), |it| IpNet::new(address, it.parse().ok()?).ok())?;
    Some(match (network.trunc(), address.to_canonical()) {
        (IpNet::V6(mapped), IpAddr::V4(plain)) if mapped.prefix_len() >= 96 => {
            Ipv4Net::new(plain, mapped.prefix_len() - 96).ok()?.trunc().into()
        }
        (network, _) => network,
    })
}
