use super::*;

const CLEAN: &str = "\
Circuit ID,Circuit Name,Device ID,Device Name,Parent Node,MAC,IPv4,IPv6,Download Min Mbps,Upload Min Mbps,Download Max Mbps,Upload Max Mbps,Comment
1,Mühle,a,roof,North,,\"10.0.0.1, 10.1.0.0/16\",fd00:1::/48,2.5,0.01,100,20.125,
1,Mühle,b,barn,North,,10.0.0.2,,2.5,0.01,100,20.125,\"two\nlines\"
2,School,c,,Mast,,10.1.2.0/24,,10,10,1000,1000,
3,Kiosk,d,,,,,::ffff:10.0.0.3,0,,0.5,0.25,
";
const NETWORK: &str = r#"{
"North": {"downloadBandwidthMbps": 500, "uploadBandwidthMbps": 250.5, "type": "site", "children": {
    "Ring": {"virtual": true, "children": {
        "Mast": {"downloadBandwidthMbps": 100, "uploadBandwidthMbps": 50, "id": "m"}}}}},
"South": {"downloadBandwidthMbps": 1, "uploadBandwidthMbps": 1}}"#;

fn read(circuits: &[u8], network: &str) -> Result<Subscribers, Vec<String>> {
    let mut faults = Vec::new();
    let network = Network::parse(network, &mut faults);
    let table = circuits::parse(
        &decode(circuits, Some(encoding_rs::WINDOWS_1252)).unwrap(),
        network,
        &mut faults,
    );
    faults.sort_by_key(|fault| fault.line);
    if faults.is_empty() { Ok(table) } else { Err(faults.iter().map(Fault::to_string).collect()) }
}

fn describe(table: &Subscribers) -> Vec<String> {
    let of = |it: &remark_control::subscribers::Circuit| {
        let rates = [it.plans.download, it.plans.upload]
            .map(|plan| [plan.min, plan.max].map(|it| it.bits_per_second() / 1_000));
        format!(
            "{} {} {:?} {rates:?}",
            it.id,
            it.name,
            it.node.map(|node| &table.nodes[node as usize].name)
        )
    };
    let owner = |address: &str| {
        table
            .owner(address.parse().unwrap())
            .map_or("none", |slot| &table.circuits[slot as usize].id)
    };
    let owners = ["10.0.0.2", "10.1.255.255", "10.1.2.7", "fd00:1:0:9::1", "10.0.0.3", "10.0.0.4"]
        .map(owner);
    table.circuits.iter().map(of).chain([owners.join(" ")]).collect()
}

/// The clean file with each row changed, and its cells apart by `separator`.
fn saved(separator: u8, change: fn(&mut Vec<String>)) -> String {
    let mut writer =
        csv::WriterBuilder::new().delimiter(separator).flexible(true).from_writer(Vec::new());
    for row in csv::ReaderBuilder::new().has_headers(false).from_reader(CLEAN.as_bytes()).records()
    {
        let mut cells = row.unwrap().iter().map(String::from).collect();
        change(&mut cells);
        writer.write_record(cells).unwrap();
    }
    String::from_utf8(writer.into_inner().unwrap()).unwrap()
}

#[test]
fn files_as_operators_save_them_read_as_the_clean_one() {
    let commas: fn(&mut Vec<String>) =
        |cells| cells[8..12].iter_mut().for_each(|it| *it = it.replace('.', ","));
    let variants: [Vec<u8>; 12] = [
        CLEAN.into(),
        format!("{CLEAN}Total,,,,,,,,15,10,1200,1040,\n").into(),
        format!("\u{feff}sep=;\r\n{}", saved(b';', commas).replace('\n', "\r\n")).into(),
        saved(b';', |_| {}).into(),
        saved(b'\t', commas).encode_utf16().flat_map(u16::to_le_bytes).collect(),
        encoding_rs::WINDOWS_1252.encode(CLEAN).0.into(),
        saved(b',', |cells| cells.reverse()).into(),
        saved(b',', |cells| cells.insert(3, "sqm".into())).into(),
        saved(b',', |cells| cells.truncate(if cells[0] == "Circuit ID" { 13 } else { 12 })).into(),
        format!(
            "Our customers,,\n\n# Circuit ID,\"x\n{}",
            CLEAN.replace("\n2,", "\n\n,,,\n# 9,\"gone\n2,")
        )
        .into(),
        CLEAN
            .replace("Download Max Mbps", " download_max (MBPS) ")
            .replace(",1000,1000", ",1e3,1 000 Mbps")
            .into(),
        format!("{CLEAN}{}", CLEAN.lines().next().unwrap())
            .replace("Mühle,b,barn,North,,10.0.0.2,,2.5,0.01,100,20.125", ",b,,,,10.0.0.2,,,,,")
            .into(),
    ];
    for variant in variants {
        let text = String::from_utf8_lossy(&variant);
        assert_eq!(
            describe(
                &read(&variant, NETWORK).unwrap_or_else(|faults| panic!("{faults:?} in {text}"))
            ),
            [
                r#"1 Mühle Some("North") [[2500, 100000], [10, 20125]]"#,
                r#"2 School Some("Mast") [[10000, 1000000], [10000, 1000000]]"#,
                "3 Kiosk None [[0, 500], [0, 250]]",
                "1 1 2 1 3 none",
            ],
            "{text}"
        );
    }
}

#[test]
fn the_nodes_keep_their_tree_and_a_flat_network_takes_any_name() {
    let tree = |network| {
        let nodes = read(CLEAN.as_bytes(), network).unwrap().nodes.into_iter();
        nodes
            .map(|it| {
                (
                    it.name.into_string(),
                    it.parent,
                    it.end,
                    it.capacities.map(|it| it.upload.bits_per_second()),
                )
            })
            .collect::<Vec<_>>()
    };
    let expected = [
        ("North", None, 3, Some(250_500_000)),
        ("Ring", Some(0), 3, None),
        ("Mast", Some(1), 3, Some(50_000_000)),
        ("South", None, 4, Some(1_000_000)),
    ];
    assert_eq!(
        tree(NETWORK),
        expected.map(|(name, parent, end, rate)| (name.to_owned(), parent, end, rate))
    );
    assert_eq!(tree("{}"), [("North".into(), None, 1, None), ("Mast".into(), None, 2, None)]);
}

#[test]
fn every_mistake_is_named_with_its_line_in_one_go() {
    let rows = [
        ("4,,,,,,10.1.2.9/24,,1,1,2,2,", "10.1.2.0/24 is in the circuit `4`, and in `2` at line 5"),
        (
            "2,School,,,Mast,,10.9.0.1,,10,10,999,1000,",
            "`2` has another `Download Max Mbps` at line 5",
        ),
        ("2,School,,,South,,10.9.0.2,,10,10,1000,1000,", "`2` has another `Parent Node` at line 5"),
        ("5,,,,,,10.9.0.3,10.9.0.4,,1,1,2,2,", "the row has 14 cells, and the header 13"),
        ("6,short", "the row has 2 cells"),
        ("7,,,,Nord,,10.9.0.5,,1,1,2,2,", "has no node `Nord`"),
        ("8,,,,,,10.9.0.256,,1,1,2,2,", "`10.9.0.256` is not an address"),
        ("9,,,,,,10.9.0.6,,1,1,\"1,000\",2,", "could be 1000 or 1;"),
        ("10,,,,,,10.9.0.7,,3,1,2,2,", "`Download Min Mbps` is over"),
        ("11,,,,,,10.9.0.8,,0,0,2,0.001,", "from 0.01 to 100000 Mbit/s"),
        ("12,,,,,,10.9.0.9,,1,1,2gbit,2,", "`2gbit` is not a number of Mbit/s"),
        ("13,,,,,,10.9.0.10,,1,1,,2,", "`Download Max Mbps` is empty"),
        (",,,,,,10.9.0.11,,1,1,2,2,", "`Circuit ID` is empty"),
        ("14,,,,,,10.9.0.12,,1,1,2,2,\"open\n15,,,,,,10.9.0.13,,1,1,2,2,", "a quote is not closed"),
    ];
    let text =
        rows.iter().fold(CLEAN.to_owned(), |text, (row, _)| format!("{text}\n# note\n{row}\n"));
    let faults = read(text.as_bytes(), NETWORK).err().unwrap();
    assert_eq!(faults.len(), rows.len(), "{faults:#?}");
    for ((fault, (_, cause)), line) in faults.iter().zip(rows).zip((9..).step_by(3)) {
        assert!(fault.starts_with(&format!("line {line}: ")) && fault.contains(cause), "{fault}");
    }
}

#[test]
fn mistakes_of_the_header_and_the_network_are_named() {
    let deep = (0..33).fold("{}".to_owned(), |inner, n| {
        format!(r#"{{"{n}": {{"virtual": true, "children": {inner}}}}}"#)
    });
    for (circuits, network, fault) in [
        ("", "{}", "line 1: there is no header"),
        (
            "\nCircuit ID,IPv4,Upload Max Mbps",
            "{}",
            "line 2: the header has no column `Download Max Mbps`",
        ),
        (&CLEAN.replace("MAC", "ipv4"), "{}", "line 1: the header has the column `IPv4` twice"),
        (CLEAN, &NETWORK.replace("South", "Ring"), "line 5: the node `Ring` is at line 3 too"),
        (
            CLEAN,
            &NETWORK.replace(": 50,", ": -1,"),
            "line 4: uploadBandwidthMbps of the node `Mast`: `-1`",
        ),
        (
            CLEAN,
            &NETWORK.replace("\"virtual\": true,", ""),
            "line 3: downloadBandwidthMbps of the node `Ring`: it is missing",
        ),
        (CLEAN, "{\n\"a\": 1,}", "line 2: this is not valid JSON"),
        (CLEAN, &deep, "line 1: nodes can lie at most 32 deep"),
    ] {
        let faults = read(circuits.as_bytes(), network).err().unwrap();
        assert!(faults[0].starts_with(fault), "{faults:?}");
    }
}
