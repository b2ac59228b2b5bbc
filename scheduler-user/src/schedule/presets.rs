//! Ready sets of classes. Those that CAKE also has sort code points as it does.

use crate::config::{
    ClassSpec, Delay, Dscp, ExcessName, List, PolicerRate, PolicerSpec, Preset, Switch,
};
use scheduler_common::Nanos;

/// Name, delay in milliseconds, share of the link in percent and code points, highest class first.
type Row = (&'static str, u64, u8, &'static [u8]);

const DEFAULT: &str = "besteffort";

/// No code point counts. The outer two buffers serve `wfq` and `las`, and the last takes overflows.
const BESTEFFORT: &[Row] =
    &[("light", 5, 25, &[]), (DEFAULT, 100, 100, &[]), ("heavy", 500, 100, &[])];

const DIFFSERV3: &[Row] = &[
    ("voice", 5, 25, &[4, 44, 46, 48, 56]),
    (DEFAULT, 100, 100, &[]),
    ("bulk", 500, 100, &[1, 8]),
];

const DIFFSERV4: &[Row] = &[
    ("voice", 5, 25, &[32, 40, 44, 46, 48, 56]),
    ("video", 20, 50, &[4, 16, 18, 20, 22, 24, 26, 28, 30, 34, 36, 38]),
    (DEFAULT, 100, 100, &[]),
    ("bulk", 500, 100, &[1, 8]),
];

/// The delays about treble from class to class, as the bounds of doubling thresholds do.
const DIFFSERV8: &[Row] = &[
    ("control", 1, 25, &[48, 56]),
    ("voice", 5, 25, &[32, 40, 44, 46]),
    ("interactive", 15, 25, &[16]),
    ("transactions", 40, 25, &[4, 18, 20, 22]),
    ("video", 100, 50, &[24, 26, 28, 30, 34, 36, 38]),
    (DEFAULT, 250, 100, &[]),
    ("bulk", 600, 100, &[2, 8, 10, 12, 14]),
    ("background", 1500, 100, &[1]),
];

/// The names of the IP precedences from 7 down to 0, and the shares that CAKE gives them.
const PRECEDENCE: &[Row] = &[
    ("network", 1, 39, &precedence(7)),
    ("internet", 5, 45, &precedence(6)),
    ("critical", 15, 51, &precedence(5)),
    ("flash-override", 40, 59, &precedence(4)),
    ("flash", 100, 67, &precedence(3)),
    ("immediate", 250, 77, &precedence(2)),
    ("priority", 600, 88, &precedence(1)),
    (DEFAULT, 1500, 100, &[]),
];

/// The code points whose upper three bits are `level`.
const fn precedence(level: u8) -> [u8; 8] {
    let first = 8 * level;
    [first, first + 1, first + 2, first + 3, first + 4, first + 5, first + 6, first + 7]
}

/// The label edge router of Chen's paper.
const LER: &[Row] = &[
    ("gold", 5, 25, &[46]),
    ("silver", 20, 25, &[10, 12, 14]),
    ("bronze", 100, 50, &[18, 20, 22]),
    (DEFAULT, 500, 100, &[]),
];

/// The share of the link that gold and silver may each use.
const LER_PERCENT: f64 = 25.0;

pub fn classes(preset: Preset) -> Vec<ClassSpec> {
    let mut classes = from_rows(match preset {
        Preset::Besteffort => BESTEFFORT,
        Preset::Diffserv3 => DIFFSERV3,
        Preset::Diffserv4 => DIFFSERV4,
        Preset::Diffserv8 => DIFFSERV8,
        Preset::Precedence => PRECEDENCE,
        Preset::Ler => LER,
    });
    if preset == Preset::Ler {
        for (class, excess) in classes.iter_mut().zip([ExcessName::Drop, ExcessName::Demote]) {
            class.police = Some(PolicerSpec {
                rate: PolicerRate::Percent(LER_PERCENT),
                burst: None,
                excess: Some(excess),
            });
        }
    }
    classes
}

/// The classes for `count` thresholds that came with no preset: the next larger `diffserv` preset,
/// with classes folded into their neighbours.
pub fn classes_for(count: usize) -> Vec<ClassSpec> {
    let (rows, folds): (_, &[_]) = match count {
        ..=3 => (DIFFSERV3, &[("bulk", DEFAULT), ("voice", DEFAULT)]),
        4 => (DIFFSERV4, &[]),
        _ => (
            DIFFSERV8,
            &[("background", "bulk"), ("interactive", "transactions"), ("control", "voice")],
        ),
    };
    let mut classes = from_rows(rows);
    for (gone, heir) in folds.iter().take(rows.len().saturating_sub(count)) {
        let gone: Vec<_> = classes
            .extract_if(.., |class| class.name == *gone)
            .flat_map(|class| class.dscp)
            .collect();
        for heirs in
            classes.iter_mut().filter(|class| class.name == *heir).flat_map(|class| &mut class.dscp)
        {
            heirs.0.extend(gone.iter().flat_map(|list| &list.0));
        }
    }
    classes
}

/// Only fair queues have shares. Without them a flood that is demoted would fill every buffer below
/// and cost the others their packets, so the classes above the default one drop instead.
pub fn drop_overflows(classes: &mut [ClassSpec]) {
    for class in classes.iter_mut().take_while(|class| class.name != DEFAULT) {
        class.overflow = Some(ExcessName::Drop);
    }
}

fn from_rows(rows: &[Row]) -> Vec<ClassSpec> {
    let class = |&(name, millis, share, dscp): &Row| ClassSpec {
        name: name.into(),
        delay: Some(Delay(Nanos::from_millis(millis))),
        share: Some(PolicerRate::Percent(share.into())),
        dscp: Some(List(dscp.iter().copied().map(Dscp).collect())),
        default: (name == DEFAULT).then_some(Switch::On),
        ..ClassSpec::default()
    };
    rows.iter().map(class).collect()
}
