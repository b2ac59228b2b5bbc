//! The kernel memory of an attachment.

use crate::report;
use lab::kernel::Baseline;
use lab::{Host, millis};

pub fn run() {
    let of = |settings: &str| {
        let (host, baseline) = (Host::new(), Baseline::now());
        host.run("ip link add d0 up type dummy");
        let file =
            lab::config_file(&format!("interfaces: {{ d0: {{ egress: {{ {settings} }} }} }}"));
        host.fsb(&format!("attach d0 --config {}", file.path().display())).ok();
        // What only the loader used is freed a little later.
        std::thread::sleep(millis(1000));
        baseline.new_memory() as f64 / 1e6
    };
    let cases = [
        ("100 Mbit/s", "rate: 100mbit"),
        ("1 Gbit/s", "rate: 1gbit"),
        ("100 Mbit/s, with rules", "rate: 100mbit, rules: [{ port: 53, class: voice }]"),
    ];
    let sizes = cases
        .map(|(_, policy)| ["qdisc", "relay"].map(|it| of(&format!("{policy}, backend: {it}"))));
    let row = |((name, _), [qdisc, relay]): ((&str, _), [f64; 2])| {
        vec![name.into(), format!("{qdisc:.2}"), format!("{relay:.2}")]
    };
    let rows = cases.into_iter().zip(sizes).map(row);
    report::table("Megabytes of maps and programs", &["settings", "qdisc", "relay"], rows);
    report::target(sizes[0].iter().all(|&size| size <= 1.0), "at most 1 MB at 100 Mbit/s");
}
