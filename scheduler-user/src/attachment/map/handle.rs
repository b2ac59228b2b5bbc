//! An open map, and its manifest.

use super::current::{self, Annex};
use super::editor::Editor;
use super::manifest::Manifest;
use super::reader::Reader;
use super::released;
use super::table::Place;
use crate::kernel::shared_map::{self, EngineSize, SharedMap};
use anyhow::{Context, Result, ensure};
use scheduler_common::layout::{Identity, VERSION};
use std::borrow::Cow;
use std::cell::OnceCell;
use std::os::fd::OwnedFd;

pub struct Map {
    pub shared: SharedMap,
    /// Most commands list many maps and read few, so this waits for the first reader.
    description: OnceCell<Description>,
}

struct Description {
    manifest: Cow<'static, Manifest>,
    /// It keeps a long record readable for as long as this handle lasts.
    _extension_holder: Option<OwnedFd>,
}

impl From<SharedMap> for Map {
    fn from(shared: SharedMap) -> Self {
        Self { shared, description: OnceCell::new() }
    }
}

impl Map {
    /// A new map, with an empty queue and no settings.
    pub fn create(identity: Identity, engine: EngineSize) -> Result<Self> {
        SharedMap::create(identity, engine, &current::TEXT, size_of::<Annex>()).map(Self::from)
    }

    /// The handle keeps all of its settings readable, whatever becomes of the attachment.
    pub fn open(id: u32) -> Result<Self> {
        let map = Self::from(SharedMap::open(id)?);
        // One that cannot be read can still be told from others, and removed.
        map.manifest().ok();
        Ok(map)
    }

    fn manifest(&self) -> Result<&Cow<'static, Manifest>> {
        if let Some(known) = self.description.get() {
            return Ok(&known.manifest);
        }
        let (header, map) = (self.shared.header(), self.shared.words()?);
        let version = header.identity.version;
        let text = released::manifest(version).map(|text| Ok(text.into())).unwrap_or_else(|| {
            let (start, bytes) = (header.manifest.start.get(), header.manifest.bytes.get());
            Place::of(start as usize).copy(&map, bytes as usize)
        });
        let manifest = text.and_then(|text| parse(&text)).ok().with_context(|| {
            format!(
                "it was attached by another release of fsb, whose layout version {version} this one \
                 ({VERSION}) cannot read; use that release, or detach and attach again"
            )
        })?;
        // The holder is gone only if the attachment is.
        let holder = Reader { map, manifest: &manifest }.extension_holder();
        let _extension_holder = holder.and_then(shared_map::hold);
        Ok(&self.description.get_or_init(|| Description { manifest, _extension_holder }).manifest)
    }

    /// Whether it runs this binary's code. Only then may this binary change it in place.
    pub fn is_this_build(&self) -> bool {
        self.shared.runs_these_programs() && matches!(self.manifest(), Ok(Cow::Borrowed(_)))
    }

    pub fn reader(&self) -> Result<Reader<'_>> {
        Ok(Reader { manifest: self.manifest()?, map: self.shared.words()? })
    }

    pub fn editor(&self) -> Result<Editor> {
        ensure!(self.is_this_build(), "it was attached by another release of fsb");
        Ok(Editor { engine: self.shared.view()? })
    }
}

/// Only this build's own manifest is borrowed.
fn parse(text: &[u8]) -> Result<Cow<'static, Manifest>> {
    if text == *current::TEXT {
        return Ok(Cow::Borrowed(&current::MANIFEST));
    }
    Ok(Cow::Owned(serde_json::from_slice(text)?))
}
