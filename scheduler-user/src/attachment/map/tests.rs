//! The manifest's format, and the one reader on earlier, present and later layouts.

use super::current::{Annex, FINDINGS, MANIFEST};
use super::editor::describe_bank;
use super::findings::StoredFindings;
use super::manifest::Manifest;
use super::{ClassOutline, Reader, Totals, released};
use crate::autorate::{Activity, Advice, Finding, Health, Standing};
use crate::config::{BufferRuleName, DisciplineName, FlowModeName, HostSideName};
use crate::kernel::shared_map::store;
use clap::ValueEnum;
use proptest::prelude::*;
use scheduler_common::counters::{Account, ClassCounters, DropReason, Histogram};
use scheduler_common::layout::{Shared, Word};
use scheduler_common::{Class, CompactScheduler, Nanos, Rate, Settings};
use serde_json::{Value, json};
use std::collections::BTreeSet;

const LAYOUT_1_BYTES: usize = 3_179_816;
const COMPACT_LAYOUT_2_BYTES: usize = 652_688;

fn released_json(version: u32) -> Value {
    serde_json::from_slice(released::manifest(version).unwrap()).unwrap()
}

fn parsed(json: Value) -> Manifest {
    serde_json::from_value(json).unwrap()
}

fn blank(manifest: &Manifest, bytes: usize) -> Reader<'_, Vec<Word>> {
    Reader { map: bytemuck::zeroed_vec(bytes / 8), manifest }
}

fn todays() -> Reader<'static, Vec<Word>> {
    blank(&MANIFEST, size_of::<Shared<CompactScheduler>>() + size_of::<Annex>())
}

/// Gives the words from the byte `start` on the numbers from one.
fn number(map: &[Word], start: usize, count: u64) {
    map[start / 8..].iter().zip(1..=count).for_each(|(word, number)| word.set(number));
}

fn counters(reader: &Reader<Vec<Word>>) -> anyhow::Result<Box<Totals>> {
    let mut totals = bytemuck::zeroed_box();
    reader.add_counters(&mut totals).map(|()| totals)
}

/// The counters of layout 2 in their order there. Layout 1 lacks the last two reasons, and `marked`.
fn in_released_order(it: &ClassCounters, version: u32) -> Vec<u64> {
    use DropReason::*;
    let (mut reasons, mut marked) = (vec![Overdue, AckFilter], vec![it.marked]);
    if version == 1 {
        assert_eq!([it.marked, it.drops[Overdue as usize], it.drops[AckFilter as usize]], [0; 3]);
        (reasons, marked) = Default::default();
    }
    let all = [Overflow, PushOut, Policer, OverShare, Early, FlowTable, Expired, Reset];
    let drops = all.into_iter().chain(reasons).map(|reason| it.drops[reason as usize]);
    let sums = [it.sent_bytes, it.total_delay.0, it.max_delay.0, it.late];
    let buffer = [it.overflows, it.push_outs, it.promotions];
    it.delays
        .0
        .into_iter()
        .chain(drops)
        .chain(sums)
        .chain(buffer)
        .chain(marked)
        .chain([it.arrived])
        .collect()
}

#[track_caller]
fn assert_numbered(totals: &Totals, version: u32, words_each: u64) {
    assert_eq!((totals.attachment.unparsed, totals.attachment.oversize), (1, 2));
    let all = totals.accounts[..32].iter().flat_map(|it| in_released_order(it, version));
    assert!(all.eq(3..3 + 32 * words_each));
}

/// Traffic leaves some counters equal, so only this can show that no two are swapped.
#[test]
fn each_counter_of_the_released_layouts_comes_from_its_own_word() {
    for (version, bytes, start, words_each) in
        [(1, LAYOUT_1_BYTES, 1_869_200, 128), (2, COMPACT_LAYOUT_2_BYTES, 32_504, 131)]
    {
        let manifest = parsed(released_json(version));
        let reader = blank(&manifest, bytes);
        number(&reader.map, start, 5000);
        assert_numbered(&counters(&reader).unwrap(), version, words_each);
    }
}

#[test]
fn layout_2_has_counters_in_its_annex_header_and_fast_path_too() {
    let manifest = parsed(released_json(2));
    let reader = blank(&manifest, COMPACT_LAYOUT_2_BYTES);
    number(&reader.map, 616_072, 4202);
    let inherited = reader.inherited().unwrap();
    assert_numbered(&inherited, 2, 131);
    assert_eq!((inherited.attachment.bypassed, inherited.attachment.lost), (4195, 4196));
    assert_eq!(inherited.exempt[..6], [4197, 4198, 4199, 4200, 4201, 4202]);

    number(&reader.map, 288, 6);
    number(&reader.map, 4680, 64);
    let own = counters(&reader).unwrap();
    assert_eq!(own.exempt[..6], [1, 2, 3, 4, 5, 6]);
    let last = &own.accounts[31];
    assert_eq!([last.arrived, last.delays.0[0], last.sent(), last.sent_bytes], [63, 63, 63, 64]);
}

/// Every key and name that `json` has, each with the keys that lead to it.
fn names(json: &Value, path: &str) -> BTreeSet<String> {
    match json {
        Value::Object(fields) => {
            fields.iter().flat_map(|(key, it)| names(it, &format!("{path}.{key}"))).collect()
        }
        Value::Array(items) => items.iter().flat_map(|it| names(it, path)).collect(),
        Value::String(name) => [format!("{path}.{name}")].into(),
        _ => [path.into()].into(),
    }
}

/// Layout 2's manifest has every key of the format.
#[test]
fn the_format_keeps_its_keys() {
    let written = serde_json::to_value(parsed(released_json(2))).unwrap();
    let (released, written) = (names(&released_json(2), ""), names(&written, ""));
    assert_eq!(Vec::from_iter(released.difference(&written)), [""; 0]);
}

/// A renamed counter would start again from zero, and older readers would lose it.
#[test]
fn todays_manifest_keeps_every_released_name() {
    let today = names(&serde_json::to_value(&*MANIFEST).unwrap(), "");
    let is_shape = |name: &&String| name.ends_with(".bytes") || name.ends_with(".stride");
    let released = names(&released_json(2), "");
    assert_eq!(Vec::from_iter(released.difference(&today).filter(|it| !is_shape(it))), [""; 0]);
}

#[test]
fn every_counter_is_inherited() {
    let mut totals: Box<Totals> = bytemuck::zeroed_box();
    let words: &mut [u64] = bytemuck::cast_slice_mut(std::slice::from_mut(&mut *totals));
    words.iter_mut().zip(1..).for_each(|(word, number)| *word = number);
    let reader = todays();
    for from in [Some(7), None] {
        reader.set_inherited(&totals, from).unwrap();
        assert!(reader.inherited().unwrap() == totals);
        assert_eq!(reader.predecessor().unwrap(), from);
    }
}

#[test]
fn todays_settings_are_read_back_in_every_mode() {
    let (reader, mut settings) = (todays(), Settings::new(&[4, 9, 30], 1));
    settings.shape(Rate(1_000_000));
    let read = |settings: &Settings, record: &[u8]| {
        describe_bank(&reader.map, 0, settings, record).unwrap();
        let (outline, stored) = reader.newest().unwrap();
        assert_eq!(stored, record);
        outline
    };
    let classes = [4, 9, 30].into_iter().enumerate().map(|(index, threshold)| ClassOutline {
        account: Account::new(index),
        threshold,
        bound: Some(settings.delay_bound(Class::new(index)).unwrap()),
    });
    assert_eq!(read(&settings, &[7; 1920]).classes, Vec::from_iter(classes));
    macro_rules! check {
        ($($name:ident: $field:ident => $column:ident),+) => {$(
            for &name in $name::value_variants() {
                settings.$field = name.into();
                assert_eq!(read(&settings, b"{ }").$column, name.word());
            }
        )+};
    }
    check!(
        DisciplineName: discipline => discipline,
        BufferRuleName: buffer_rule => buffers,
        FlowModeName: flows => flows,
        HostSideName: hosts => hosts
    );
}

#[test]
fn the_rate_in_force_is_read_back_from_the_pace() {
    let reader = todays();
    for rate in [Rate::MIN, Rate(12_345_678), Rate::MAX] {
        let mut settings = Settings::new(&[10], 1);
        settings.shape(rate);
        describe_bank(&reader.map, 0, &settings, b"").unwrap();
        let (outline, _) = reader.newest().unwrap();
        assert_eq!(outline.rate_in_force(rate), rate);
        assert!(outline.rate_in_force(Rate(5000)).0.abs_diff(rate.0) <= rate.0 / 30_000);
    }
}

#[test]
fn findings_are_read_back_until_they_are_stale() {
    let (reader, at) = (todays(), Nanos::from_millis);
    assert_eq!(reader.finding(at(1)).unwrap(), None);
    let standing = |(health, address): (Health, &str)| Standing {
        address: address.parse().unwrap(),
        health,
        timestamps: health == Health::Good,
        round_trip: (health != Health::Silent).then_some(0.02),
        probes: 9,
        answers: 8,
    };
    let addresses = ["192.0.2.1", "2001:db8::1"].into_iter().cycle();
    let reflectors = Vec::from_iter(Health::ALL.into_iter().zip(addresses).map(standing));
    for activity in Activity::ALL {
        let advice = (activity == Activity::Idle).then_some(Advice { low: Rate(1), high: Rate(2) });
        let finding =
            Finding { activity, delay: Some(0.5), advice, reflectors: reflectors.clone() };
        let stored = StoredFindings::of(&finding, at(1000));
        store(bytemuck::bytes_of(&stored), FINDINGS.of_map(&reader.map).unwrap());
        assert_eq!(reader.finding(at(5999)).unwrap(), Some(finding));
        assert_eq!(reader.finding(at(6000)).unwrap(), None);
    }
}

/// It has other places, widths, buckets and modes, lacks some counters, and has new ones and new keys.
fn later_layout() -> Value {
    let class_counters = |at| {
        json!({ "attachment": [], "classes": [{ "at": at, "rows": 2, "stride": 72, "columns": {
            "arrived_packets": { "at": 0 },
            "drops": { "at": 8, "count": 3, "labels": ["early", "contract", "overflow"] },
            "kept_promises": { "at": 32, "unit": "packets" },
            "delays": { "at": 40, "count": 3 },
            "max_delay": { "at": 64 },
        }}]})
    };
    json!({
        "settings": { "at": 512, "rows": 3, "stride": 64, "columns": {
            "discipline": { "at": 0, "values": ["fsb", "edf"] },
            "buffers": { "at": 8, "values": ["", "", "pooled"] },
            "flows": { "at": 0, "values": ["off", "fair"] },
            "accounts": { "at": 0 },
            "thresholds": { "at": 16 },
            "bounds": { "at": 24 },
        }},
        "records": { "at": 768, "stride": 8, "bytes": 8 },
        "delay_buckets": [0, 100, 5_000_000],
        "counters": class_counters(1024),
        "inheritance": { "predecessor": -8, "counters": class_counters(-512) },
        "tenants": { "at": 2048 },
    })
}

#[test]
fn a_later_layout_is_read_by_its_manifest() {
    let manifest = parsed(later_layout());
    let reader = blank(&manifest, 4096);
    number(&reader.map, 512, 4);
    let (outline, _) = reader.newest().unwrap();
    assert_eq!([outline.discipline, outline.buffers, outline.flows], ["edf", "pooled", "fair"]);
    let class = ClassOutline { account: Account::new(1), threshold: 3, bound: Some(Nanos(4)) };
    assert_eq!(outline.classes, [class]);

    number(&reader.map, 1024, 9);
    reader.map[1024 / 8].set(100);
    let mut totals = counters(&reader).unwrap();
    let first = &totals.accounts[0];
    let drops = [DropReason::Early, DropReason::Overflow].map(|it| first.drops[it as usize]);
    let delays = [0, 5_000_000].map(|it| first.delays.0[Histogram::bucket(Nanos(it))]);
    assert_eq!((drops, delays, first.backlog()), ([2, 3 + 4], [6 + 7, 8], 100 - 9 - 21));

    reader.add_counters(&mut totals).unwrap();
    assert_eq!((totals.accounts[0].arrived, totals.accounts[0].max_delay), (200, Nanos(9)));
    number(&reader.map, 4096 - 512, 18);
    reader.set_inherited(&totals, None).unwrap();
    let kept = &reader.inherited().unwrap().accounts[0];
    assert_eq!([kept.arrived, kept.sent(), kept.dropped()], [200, 42, 18]);
}

fn numbers_of(json: &mut Value) -> Vec<&mut Value> {
    match json {
        Value::Object(fields) => fields.values_mut().flat_map(numbers_of).collect(),
        Value::Array(items) => items.iter_mut().flat_map(numbers_of).collect(),
        Value::Number(_) => vec![json],
        _ => Vec::new(),
    }
}

proptest! {
    #[test]
    fn no_manifest_takes_a_reader_outside_the_map(
        changes in prop::collection::vec(
            (any::<prop::sample::Index>(), prop_oneof![0..10_i64, -5000..5000_i64, Just(i64::MAX), Just(i64::MIN)]),
            1..4,
        ),
    ) {
        let mut json = later_layout();
        for (which, value) in changes {
            **which.get_mut(&mut numbers_of(&mut json)) = value.into();
        }
        let Ok(manifest) = serde_json::from_value(json) else { return Ok(()) };
        let reader = blank(&manifest, 4096);
        number(&reader.map, 512, 4);
        let written = counters(&reader).and_then(|totals| reader.set_inherited(&totals, None));
        for error in [written.err(), reader.newest().err(), reader.inherited().err()].iter().flatten() {
            prop_assert!(error.to_string().contains("attach"), "{error}");
        }
    }
}
