//! Settings as people write them, on the command line or in the YAML file.

mod autorate;
mod dscp;
mod file;
mod link;
mod mistake;
mod policy;
mod rule;
mod text;
mod units;
mod words;
mod yaml;

pub use autorate::Autorate;
pub use dscp::Dscp;
pub use file::{ConfigFile, Metrics};
pub use link::LinkOverhead;
pub use mistake::Mistake;
pub use policy::{ClassSpec, PolicerSpec, Policy};
pub use rule::{Masked, Protocol, Rule, Span};
pub use text::{List, nearest, suggestion};
pub use units::{
    Delay, Factor, LinkRate, PolicerRate, Probability, RoundTrip, Size, Threshold, parse_rate,
};
pub use words::{
    AckFilterName, BackendChoice, BufferRuleName, DisciplineName, ExcessName, FlowModeName,
    HostSideName, Isolation, Preset, Switch,
};

#[cfg(test)]
mod tests;
