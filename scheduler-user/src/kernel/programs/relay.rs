//! The relay's tc programs.

use super::object::{BoundObject, create_map};
use super::sight::Abilities;
use super::{Program, RELAY};
use crate::kernel::shared_map::SharedMap;
use crate::kernel::{KernelTypes, bpf::Role};
use anyhow::Result;
use aya_obj::Object;
use scheduler_common::Rate;
use scheduler_common::layout::relay::{TICKET_RING_BYTES, TICKETS_MAP};

/// Up to this rate half of the ring holds the tickets of a quarter of a second of full packets.
const SLOW_LINK: Rate = Rate(250_000_000);

pub struct RelayHooks {
    /// This one goes on the interface's hook.
    pub divert: Program,
    /// This one goes on the tap device's egress hook, if the traffic is incoming.
    pub unmask: Program,
    /// This one goes on the tap device's ingress hook.
    pub deliver: Program,
    /// The id of the map through which `divert` sends tickets.
    pub tickets: u32,
}

impl RelayHooks {
    /// `rate` sizes the ring of tickets.
    pub fn load(shared: &SharedMap, rate: Rate) -> Result<Self> {
        let abilities = Abilities::find(KernelTypes::open().as_mut())?;
        let mut tickets = 0;
        let object = BoundObject::new(Object::parse(RELAY)?, shared, abilities, |name, map| {
            let mut map = map.clone();
            if name == TICKETS_MAP && rate <= SLOW_LINK {
                map.set_max_entries(TICKET_RING_BYTES / 2);
            }
            let (made, id) = create_map(name, &map)?;
            if name == TICKETS_MAP {
                tickets = id;
            }
            Ok(made)
        })?;
        let load = |name| object.load(name, Role::Classifier, |_| Ok(()));
        Ok(Self {
            divert: load("fsb_divert")?,
            unmask: load("fsb_unmask")?,
            deliver: load("fsb_deliver")?,
            tickets,
        })
    }
}
