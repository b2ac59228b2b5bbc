//! Settings as people write them, on the command line or in the YAML file.

mod autorate;
pub mod doubts;
mod dscp;
pub mod encoding;
mod file;
mod link;
pub mod meanings;
mod mistake;
pub mod patterns;
mod policy;
pub mod printing;
mod rule;
pub mod stored;
mod text;
mod units;
mod words;
mod yaml;

pub use autorate::{Autorate, Reflector};
pub use dscp::Dscp;
pub use file::{ConfigFile, Metrics};
pub use link::{LinkOverhead, is_keyword as is_link_keyword};
pub use mistake::{Mistake, Remark};
pub use policy::{ClassSpec, PolicerSpec, Policy};
pub use rule::{MarkMask, Masked, Protocol, Rule, Span};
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
