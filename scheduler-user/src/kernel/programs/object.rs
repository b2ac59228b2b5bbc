//! A compiled object, bound to an attachment and to this kernel. aya-obj parses and relocates it.
//!
//! aya's own loader can share a map only through a pin, which `ip netns exec` hides, and takes
//! some 35 MB to parse the kernel's BTF.

use super::Program;
use super::sight::Abilities;
use crate::kernel::bpf::{self, Role};
use crate::kernel::shared_map::SharedMap;
use anyhow::{Context, Result};
use aya::maps::MapData;
use aya_obj::generated::bpf_insn;
use aya_obj::{EbpfSectionKind, Map, Object};
use scheduler_common::layout::EXTENSION_HOLDER_MAP;
use scheduler_common::layout::linkage::{SHARED_SECTION, Sight};
use std::collections::{HashMap, HashSet};
use std::os::fd::{AsFd, AsRawFd, OwnedFd};

/// An object whose maps have been made, so that its programs can be loaded.
pub struct BoundObject {
    object: Object,
    abilities: Abilities,
    extension_holder: OwnedFd,
    _maps: Vec<OwnedFd>,
}

impl BoundObject {
    /// `create` makes each map but the attachment's own.
    pub fn new(
        mut object: Object,
        shared: &SharedMap,
        abilities: Abilities,
        mut create: impl FnMut(&str, &Map) -> Result<OwnedFd>,
    ) -> Result<Self> {
        let sight = bytemuck::bytes_of(&abilities.sight);
        object.patch_map_data(HashMap::from([(Sight::SYMBOL, (sight, false))]))?;
        let definitions: Vec<_> = object.maps.drain().collect();
        let create = |(name, map): &(String, Map)| match name.as_str() {
            SHARED_SECTION => Ok(shared.as_fd().try_clone_to_owned()?),
            EXTENSION_HOLDER_MAP => shared.extension_holder(),
            _ => create(name, map).with_context(|| format!("cannot make the map {name}")),
        };
        let maps = definitions.iter().map(create).collect::<Result<Vec<_>>>()?;
        let text: HashSet<_> = object.functions.keys().map(|&(section, _)| section).collect();
        let made = definitions
            .iter()
            .zip(&maps)
            .map(|((name, map), fd)| (name.as_str(), fd.as_raw_fd(), map));
        object.relocate_maps(made, &text)?;
        object.relocate_calls(&text)?;
        let extension_holder = shared.extension_holder()?;
        Ok(Self { object, abilities, extension_holder, _maps: maps })
    }

    /// `bind` may change each instruction first.
    pub fn load(
        &self,
        name: &str,
        role: Role,
        bind: impl FnMut(&mut bpf_insn) -> Result<()>,
    ) -> Result<Program> {
        let program =
            self.object.programs.get(name).with_context(|| format!("the object has no {name}"))?;
        let mut code = self.object.functions[&program.function_key()].instructions.clone();
        code.iter_mut().for_each(|instruction| self.abilities.bind(instruction));
        code.iter_mut().try_for_each(bind)?;
        let loaded =
            bpf::load_program(name, role, &code, &program.license, self.abilities.module())?;
        // Whichever program keeps the settings in being must keep all of them.
        bpf::bind_map(loaded.as_fd(), self.extension_holder.as_fd())?;
        Ok(Program::new(loaded)?)
    }
}

/// Makes a map as the object defines it. Returns its id too.
pub fn create_map(name: &str, map: &Map) -> Result<(OwnedFd, u32)> {
    let data = MapData::create(map.clone(), name, None)?;
    let made = data.fd().as_fd().try_clone_to_owned()?;
    if !map.data().is_empty() {
        bpf::set_first_value(made.as_fd(), map.data())?;
    }
    if map.section_kind() == EbpfSectionKind::Rodata {
        bpf::freeze(made.as_fd())?;
    }
    Ok((made, data.info()?.id()))
}
