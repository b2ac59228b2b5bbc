//! Compiles rules into the engine's lookup tables.

use crate::config::{ClassSpec, List, Masked, Mistake, Policy, Rule, Span, suggestion};
use ipnet::IpNet;
use scheduler_common::Class;
use scheduler_common::classify::rules::{
    Family, MAX_RULES, MAX_RUNS, MaskedField, RangeField, RuleSet, RuleTables, family_and_dscp,
};
use scheduler_common::classify::{NO_PORT, has_ports};
use std::collections::BTreeSet;

/// A rule with one choice made from each list that the tables cannot hold as a set.
#[derive(Clone, Copy)]
struct Entry<'a> {
    rule: &'a Rule,
    class: Class,
    /// One bit for each DSCP that a higher class lists, which so matches first.
    claimed: u64,
    source: Option<IpNet>,
    destination: Option<IpNet>,
    host: Option<IpNet>,
    mark: Option<Masked>,
    priority: Option<Masked>,
    connection_mark: Option<Masked>,
}

impl Entry<'_> {
    fn families(&self) -> impl Iterator<Item = Family> {
        [self.source, self.destination, self.host].into_iter().flatten().map(family)
    }
}

/// The stated rules, wherever they stand.
pub fn all<'a>(policy: &'a Policy, classes: &'a [ClassSpec]) -> impl Iterator<Item = &'a Rule> {
    policy.rules.iter().chain(classes.iter().flat_map(|class| &class.matches)).flatten()
}

/// `None` if there are no rules.
pub fn compile(policy: &Policy, classes: &[ClassSpec]) -> Result<Option<Box<RuleTables>>, Mistake> {
    let by_mark = super::fwmark::rules(policy, classes);
    let mut entries = Vec::new();
    for rule in &by_mark {
        expand(rule, named_class(rule, classes)?, 0, &mut entries)?;
    }
    for (index, rule) in policy.rules.iter().flatten().enumerate() {
        named_class(rule, classes)
            .and_then(|class| expand(rule, class, 0, &mut entries))
            .map_err(|mistake| mistake.under(index).under("rules"))?;
    }
    let mut claimed = 0;
    for (class, spec) in classes.iter().enumerate() {
        for (index, rule) in spec.matches.iter().flatten().enumerate() {
            let expanded = match rule.class {
                Some(_) => {
                    Err(Mistake::new("a rule under `match` already has its class; remove `class`")
                        .under("class"))
                }
                None => expand(rule, Class::new(class), claimed, &mut entries),
            };
            expanded.map_err(|mistake| {
                mistake.under(index).under("match").under(class).under("classes")
            })?;
        }
        claimed |=
            spec.dscp.iter().flat_map(|list| &list.0).fold(0, |bits, dscp| bits | 1 << dscp.0);
    }
    (!entries.is_empty()).then(|| fill(&entries)).transpose()
}

fn named_class(rule: &Rule, classes: &[ClassSpec]) -> Result<Class, Mistake> {
    let names: Vec<_> = classes.iter().map(|class| class.name.as_str()).collect();
    let Some(name) = &rule.class else {
        return Err(Mistake::new(format!(
            "this rule has no `class`; give it one of {}",
            names.join(", ")
        )));
    };
    names.iter().position(|known| known == name).map(Class::new).ok_or_else(|| {
        let guess = suggestion(name, names.iter().copied());
        let message =
            format!("unknown class `{name}`; {}The classes are {}", guess, names.join(", "));
        Mistake::new(message).under("class")
    })
}

fn expand<'a>(
    rule: &'a Rule,
    class: Class,
    claimed: u64,
    entries: &mut Vec<Entry<'a>>,
) -> Result<(), Mistake> {
    check(rule)?;
    let too_many = || {
        Mistake::new(format!(
            "there are more than {MAX_RULES} rules, counting each combination of listed addresses, marks and \
             priorities as one; join some into wider prefixes or ranges"
        ))
    };
    if [&rule.src, &rule.dst, &rule.host].into_iter().flatten().any(|it| it.0.len() > MAX_RULES) {
        return Err(too_many());
    }
    let (source, destination, host) = (None, None, None);
    let (mark, priority, connection_mark) = (None, None, None);
    let room = MAX_RULES - entries.len();
    let mut own = vec![Entry {
        rule,
        class,
        claimed,
        source,
        destination,
        host,
        mark,
        priority,
        connection_mark,
    }];
    own = combine(&own, &rule.src, |entry, prefix| entry.source = Some(prefix.0));
    own = combine(&own, &rule.dst, |entry, prefix| entry.destination = Some(prefix.0));
    own = combine(&own, &rule.host, |entry, prefix| entry.host = Some(prefix.0));
    own = combine(&own, &rule.mark, |entry, mark| entry.mark = Some(mark));
    own = combine(&own, &rule.priority, |entry, priority| entry.priority = Some(priority));
    own = combine(&own, &rule.connmark, |entry, mark| entry.connection_mark = Some(mark));
    if own.len() > room {
        return Err(too_many());
    }
    if own.is_empty() {
        return Err(Mistake::new(
            "this rule's addresses are of different IP versions and can never match; use one version",
        ));
    }
    entries.extend(own);
    Ok(())
}

/// Each entry with each of the listed values, where their IP versions agree.
fn combine<'a, T: Copy>(
    entries: &[Entry<'a>],
    list: &Option<List<T>>,
    set: impl Fn(&mut Entry, T),
) -> Vec<Entry<'a>> {
    let Some(list) = list else { return entries.into() };
    let pairs = entries.iter().flat_map(|&entry| list.0.iter().map(move |&value| (entry, value)));
    let combined = pairs.map(|(mut entry, value)| {
        set(&mut entry, value);
        entry
    });
    let agree = |entry: &Entry| entry.families().all(|it| Some(it) == entry.families().next());
    // No later list may run short of entries, and two lists of addresses make no more than this.
    combined.filter(agree).take(MAX_RULES * MAX_RULES).collect()
}

/// Refuses a rule that could never match, or would match everything by an oversight.
fn check(rule: &Rule) -> Result<(), Mistake> {
    fn length<T>(list: &Option<List<T>>) -> Option<usize> {
        list.as_ref().map(|list| list.0.len())
    }
    let lengths = [
        ("dscp", length(&rule.dscp)),
        ("protocol", length(&rule.protocol)),
        ("src", length(&rule.src)),
        ("dst", length(&rule.dst)),
        ("src-port", length(&rule.src_port)),
        ("dst-port", length(&rule.dst_port)),
        ("host", length(&rule.host)),
        ("port", length(&rule.port)),
        ("connmark", length(&rule.connmark)),
        ("mark", length(&rule.mark)),
        ("priority", length(&rule.priority)),
        ("vlan-priority", length(&rule.vlan_priority)),
        ("size", length(&rule.size)),
    ];
    if let Some((key, _)) = lengths.iter().find(|(_, length)| *length == Some(0)) {
        return Err(Mistake::new(format!(
            "`{key}` is empty and can never match; list a value or remove it"
        ))
        .under(*key));
    }
    if lengths.iter().all(|(_, length)| length.is_none()) {
        return Err(Mistake::new(
            "this rule names no field, so it would match every packet; give it one",
        ));
    }
    let portless =
        rule.protocol.as_ref().is_some_and(|list| !list.0.iter().any(|p| has_ports(p.0.into())));
    if portless && [&rule.src_port, &rule.dst_port, &rule.port].iter().any(|list| list.is_some()) {
        return Err(Mistake::new(
            "this protocol has no ports, so the rule can never match; remove them",
        )
        .under("protocol"));
    }
    Ok(())
}

fn family(prefix: IpNet) -> Family {
    match prefix {
        IpNet::V4(_) => Family::Ipv4,
        IpNet::V6(_) => Family::Ipv6,
    }
}

fn allows<T>(list: &Option<List<T>>, matches: impl Fn(&T) -> bool) -> bool {
    list.as_ref().is_none_or(|list| list.0.iter().any(matches))
}

fn fill(entries: &[Entry]) -> Result<Box<RuleTables>, Mistake> {
    let mut tables: Box<RuleTables> = bytemuck::zeroed_box();
    for (class, entry) in tables.classes.iter_mut().zip(entries) {
        *class = entry.class;
    }
    let by_value = |table: &mut [RuleSet], allowed: &dyn Fn(&Entry, usize) -> bool| {
        for (value, set) in table.iter_mut().enumerate() {
            *set = RuleSet::of(entries.len(), |rule| allowed(&entries[rule], value));
        }
    };
    by_value(&mut tables.family_and_dscp, &|entry, value| {
        let (family, dscp) = family_and_dscp(value).unzip();
        entry.families().all(|named| Some(named) == family)
            && dscp.is_none_or(|dscp| entry.claimed >> dscp & 1 == 0)
            && allows(&entry.rule.dscp, |named| Some(named.0) == dscp)
    });
    by_value(&mut tables.vlan_priority, &|entry, value| {
        allows(&entry.rule.vlan_priority, |p| p.0 as usize == value)
    });
    by_value(&mut tables.protocol, &|entry, value| {
        allows(&entry.rule.protocol, |p| usize::from(p.0) == value)
    });

    fill_ranges(&mut tables.source_port, entries, "src-port", |rule| &rule.src_port)?;
    fill_ranges(&mut tables.destination_port, entries, "dst-port", |rule| &rule.dst_port)?;
    fill_ranges(&mut tables.either_port, entries, "port", |rule| &rule.port)?;
    fill_ranges(&mut tables.size, entries, "size", |rule| &rule.size)?;

    let patterns = |pattern: &dyn Fn(&Entry) -> Option<Masked>| -> Vec<_> {
        entries.iter().map(|entry| pattern(entry).map_or((0, 0), |m| (m.value, m.mask))).collect()
    };
    tables.mark.fill([&patterns(&|entry| entry.mark)]);
    tables.priority.fill([&patterns(&|entry| entry.priority)]);
    tables.connection_mark.fill([&patterns(&|entry| entry.connection_mark)]);
    let fill_address = |field: &mut MaskedField<4>, prefix: fn(&Entry) -> Option<IpNet>| {
        let of_word = |word| patterns(&|entry| prefix(entry).map(|it| address_word(it, word)));
        field.fill([0, 1, 2, 3].map(of_word).each_ref().map(Vec::as_slice));
    };
    fill_address(&mut tables.host, |entry| entry.host);
    fill_address(&mut tables.source, |entry| entry.source);
    fill_address(&mut tables.destination, |entry| entry.destination);
    Ok(tables)
}

fn address_word(prefix: IpNet, word: usize) -> Masked {
    let (value, mask) = match prefix {
        IpNet::V4(prefix) => (
            u128::from(prefix.addr().to_bits()) << 96,
            u128::from(prefix.netmask().to_bits()) << 96,
        ),
        IpNet::V6(prefix) => (prefix.addr().to_bits(), prefix.netmask().to_bits()),
    };
    let shift = 96 - 32 * word;
    Masked { value: (value >> shift) as u32, mask: (mask >> shift) as u32 }
}

fn fill_ranges(
    field: &mut RangeField,
    entries: &[Entry],
    key: &str,
    spans: impl Fn(&Rule) -> &Option<List<Span>>,
) -> Result<(), Mistake> {
    let listed = entries.iter().flat_map(|entry| spans(entry.rule)).flat_map(|list| &list.0);
    let mut starts: BTreeSet<u32> =
        listed.flat_map(|span| [span.first, span.last + 1, NO_PORT]).collect();
    starts.insert(0);
    if starts.len() > MAX_RUNS {
        let most = MAX_RUNS / 2 - 1;
        return Err(Mistake::new(format!(
            "the rules list more than {most} separate `{key}` ranges; join some"
        )));
    }
    let run = |start: u32| {
        let within = |span: &Span| (span.first..=span.last).contains(&start);
        (start, RuleSet::of(entries.len(), |rule| allows(spans(entries[rule].rule), within)))
    };
    let users = RuleSet::of(entries.len(), |rule| spans(entries[rule].rule).is_some());
    field.fill(users, &starts.into_iter().map(run).collect::<Vec<_>>());
    Ok(())
}
