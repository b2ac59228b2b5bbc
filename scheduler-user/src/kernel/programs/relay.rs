//! The relay's tc programs.

use super::object::{BoundObject, create_map};
use super::sight::Abilities;
use super::{Program, RELAY};
use crate::kernel::shared_map::SharedMap;
use crate::kernel::{KernelTypes, bpf::Role};
use anyhow::Result;
use aya_obj::Object;
use scheduler_common::layout::relay::TICKETS_MAP;

pub struct RelayHooks {
    /// For the interface.
    pub divert: Program,
    /// For the tap device's egress hook, if the traffic is incoming.
    pub unmask: Program,
    /// For the tap device's ingress hook.
    pub deliver: Program,
    /// The id of the map through which `divert` sends tickets.
    pub tickets: u32,
}

impl RelayHooks {
    pub fn load(shared: &SharedMap) -> Result<Self> {
        let abilities = Abilities::find(KernelTypes::open().as_mut())?;
        let mut tickets = 0;
        let object = BoundObject::new(Object::parse(RELAY)?, shared, abilities, |name, map| {
            let (made, id) = create_map(name, map)?;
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
