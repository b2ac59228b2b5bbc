//! Whether the kernel has a module, found without loading it: ifb makes devices as it loads.

use std::cell::LazyCell;
use std::fs::read_to_string;
use std::path::Path;

pub struct Module {
    pub name: &'static str,
    /// What builds it, in the kernel's configuration.
    pub option: &'static str,
    /// One of its functions, which shows it where it is built in and no list says so.
    pub symbol: &'static str,
}

pub struct Modules {
    /// The paths of the modules that are installed or built in. Containers lack these lists.
    listed: Option<String>,
    symbols: LazyCell<Option<String>>,
}

impl Modules {
    pub fn of(release: &str) -> Self {
        let list = |name| read_to_string(format!("/lib/modules/{release}/modules.{name}")).ok();
        Self {
            listed: list("dep").zip(list("builtin")).map(|(files, built_in)| files + &built_in),
            symbols: LazyCell::new(|| read_to_string("/proc/kallsyms").ok()),
        }
    }

    /// `None` if there is no telling.
    pub fn has(&self, module: &Module) -> Option<bool> {
        if Path::new("/sys/module").join(module.name).exists() {
            return Some(true);
        }
        if let Some(listed) = &self.listed {
            return Some(listed.contains(&format!("/{}.ko", module.name)));
        }
        let in_kernel = self.symbols.as_ref()?.contains(&format!(" {}", module.symbol));
        let could_be_loaded = Path::new("/proc/modules").exists();
        (in_kernel || !could_be_loaded).then_some(in_kernel)
    }
}
