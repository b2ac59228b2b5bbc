//! Another tool's tc programs, which set flags in packets and note what packets carry.

use crate::Host;
use aya::maps::HashMap;
use aya::programs::{SchedClassifier, TcAttachType, tc};
use std::collections::BTreeSet;

/// What a packet had in the fields that fsb borrows.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Sight {
    /// The low bytes of `tc_index` and `tc_classid`.
    pub flags: [u32; 2],
    pub mark: u32,
    pub priority: u32,
    pub control_block: [u32; 4],
}

pub struct Onlooker(aya::Ebpf);

impl Onlooker {
    /// What [`Self::flagging`] puts in `tc_index`.
    pub const FLAGS: u32 = 0x0d;

    pub fn watching(host: &Host, device: &str, hook: TcAttachType) -> Self {
        Self::attach("look", host, device, hook)
    }

    pub fn flagging(host: &Host, device: &str, hook: TcAttachType) -> Self {
        Self::attach("flag", host, device, hook)
    }

    fn attach(name: &str, host: &Host, device: &str, hook: TcAttachType) -> Self {
        let mut object = aya::Ebpf::load(aya::include_bytes_aligned!("../bpf/onlooker.o")).unwrap();
        let program: &mut SchedClassifier = object.program_mut(name).unwrap().try_into().unwrap();
        program.load().unwrap();
        host.enter(|| {
            // The device may have one already.
            let _ = tc::qdisc_add_clsact(device);
            program.attach(device, hook).unwrap()
        });
        Self(object)
    }

    /// What it has seen since it was last asked.
    pub fn sights(&mut self) -> BTreeSet<Sight> {
        let mut map: HashMap<_, [u32; 8], u8> =
            self.0.map_mut("sights").unwrap().try_into().unwrap();
        let keys: Vec<_> = map.keys().map(Result::unwrap).collect();
        keys.iter().for_each(|key| map.remove(key).unwrap());
        let sight = |[index, class, mark, priority, control_block @ ..]: [u32; 8]| Sight {
            flags: [index, class],
            mark,
            priority,
            control_block,
        };
        keys.into_iter().map(sight).collect()
    }
}
