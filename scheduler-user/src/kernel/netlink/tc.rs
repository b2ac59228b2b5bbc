//! Qdiscs and filters.

use super::{Action, Netlink, attribute, text, word};
use anyhow::Result;
use netlink_packet_core::{DefaultNla, Emitable, NLM_F_CREATE, NLM_F_EXCL, NLM_F_REPLACE};
use netlink_packet_route::RouteNetlinkMessage as Message;
use netlink_packet_route::tc::{TcAttribute, TcBpfFlags, TcFilterBpfOption, TcMessage, TcOption};
use std::os::fd::{AsRawFd, BorrowedFd};

const HEADER_BYTES: usize = 20;
const ROOT: u32 = 0xffff_ffff;
const CLSACT: u32 = 0xffff_fff1;
const CLSACT_HANDLE: u32 = 0xffff_0000;
const INGRESS_FILTERS: u32 = 0xffff_fff2;
const EGRESS_FILTERS: u32 = 0xffff_fff3;
/// The handle is not 1, which other tools replace without looking.
const FILTER_HANDLE: u32 = 0xf5b;
const TCA_BPF_NAME: u16 = 7;
const TCA_BPF_ID: u16 = 11;
const TCA_CHAIN: u16 = 11;
const TCA_BASIC_EMATCHES: u16 = 2;
const TCA_U32_SEL: u16 = 5;
/// Where the keys begin in a u32 selector, and the size of each. A key starts with its mask.
const U32_KEYS: usize = 16;
/// So much surely came in one part.
const SHORT_LISTING_BYTES: usize = 1500;
/// The part of a u32 filter's handle that is zero for a table.
const U32_NODE: u32 = 0xfff;

#[derive(Clone, Debug)]
pub struct Qdisc {
    pub device: u32,
    pub kind: String,
    handle: u32,
    parent: u32,
    pub(super) attributes: Vec<u8>,
}

impl Qdisc {
    /// Whether it is `clsact` or `ingress`, which hold filters and no packets.
    pub fn holds_filters(&self) -> bool {
        self.parent == CLSACT
    }

    pub fn is_root(&self) -> bool {
        self.parent == ROOT
    }

    /// Whether someone set it up. The kernel's defaults have no handle.
    pub fn is_configured(&self) -> bool {
        self.handle != 0 && !self.holds_filters()
    }
}

#[derive(Clone, Debug)]
pub struct Filter {
    pub priority: u16,
    pub kind: String,
    /// The id of its BPF program, or zero.
    pub program: u32,
    pub name: String,
    pub actions: Vec<Action>,
    handle: u32,
    /// The filter's priority and protocol, as the kernel packs them.
    info: u32,
    chain: u32,
    options: Vec<u8>,
}

impl Filter {
    fn parse(body: &[u8]) -> Self {
        let (kind, info) = (kind_of(body).unwrap_or_default(), word(body, 16));
        let attributes = body.get(HEADER_BYTES..).unwrap_or_default();
        let options = attribute(attributes, libc::TCA_OPTIONS).unwrap_or_default();
        let of_bpf = |field| attribute(options, field).filter(|_| kind == "bpf");
        Self {
            priority: (info >> 16) as u16,
            program: of_bpf(TCA_BPF_ID).map_or(0, |id| word(id, 0)),
            name: of_bpf(TCA_BPF_NAME).map(text).unwrap_or_default(),
            actions: Action::all_of(&kind, options),
            handle: word(body, 8),
            info,
            chain: attribute(attributes, TCA_CHAIN).map_or(0, |chain| word(chain, 0)),
            options: options.into(),
            kind,
        }
    }

    /// Whether it matches packets. The kernel also lists each priority, and each table of u32.
    pub fn is_rule(&self) -> bool {
        self.handle & if self.kind == "u32" { U32_NODE } else { u32::MAX } != 0
    }

    /// Its Ethernet type, or `ETH_P_ALL`.
    pub fn protocol(&self) -> u16 {
        u16::from_be(self.info as u16)
    }

    /// Whether it is sure to match every packet of that type.
    pub fn matches_all(&self) -> bool {
        let keys =
            attribute(&self.options, TCA_U32_SEL).and_then(|selector| selector.get(U32_KEYS..));
        match self.kind.as_str() {
            "u32" => keys.is_some_and(|keys| keys.chunks(U32_KEYS).all(|key| word(key, 0) == 0)),
            "basic" => attribute(&self.options, TCA_BASIC_EMATCHES).is_none(),
            kind => kind == "matchall",
        }
    }

    /// Whether it runs another tool's BPF program.
    pub fn is_foreign_program(&self) -> bool {
        self.kind == "bpf" && self.is_rule() && !self.name.starts_with("fsb")
    }

    /// The device that it hands packets to, to be sent from there.
    pub fn redirects_to(&self) -> Option<u32> {
        self.actions.iter().find(|action| action.redirects())?.target()
    }

    /// Whether packets or their copies go from it to `device`.
    pub fn sends_to(&self, device: u32) -> bool {
        self.actions.iter().any(|action| action.target() == Some(device))
    }

    pub fn can_be_restored(&self) -> bool {
        !self.defining_options().is_empty()
    }

    /// The options that hold the filter's class, match and actions. The rest is the kernel's
    /// bookkeeping, which it would refuse.
    fn defining_options(&self) -> &'static [u16] {
        match self.kind.as_str() {
            "u32" => &[1, 5, 7, 8, 10],
            "matchall" => &[1, 2],
            "basic" => &[1, 2, 3],
            _ => &[],
        }
    }

    fn message(&self, device: u32, handle: u32) -> TcMessage {
        let mut message = message(device, INGRESS_FILTERS, handle, Some(&self.kind));
        message.header.info = self.info;
        message.attributes.push(TcAttribute::Chain(self.chain));
        message
    }
}

fn message(device: u32, parent: u32, handle: u32, kind: Option<&str>) -> TcMessage {
    let mut message = TcMessage::with_index(device.cast_signed());
    (message.header.parent, message.header.handle) = (parent.into(), handle.into());
    message.attributes.extend(kind.map(|kind| TcAttribute::Kind(kind.into())));
    message
}

/// The message for a qdisc that holds filters and no packets.
fn holder(device: u32, kind: &str) -> TcMessage {
    message(device, CLSACT, CLSACT_HANDLE, Some(kind))
}

fn filter_parent(ingress: bool) -> u32 {
    if ingress { INGRESS_FILTERS } else { EGRESS_FILTERS }
}

fn filter_message(device: u32, ingress: bool, priority: u16) -> TcMessage {
    let mut message = message(device, filter_parent(ingress), FILTER_HANDLE, Some("bpf"));
    message.header.info = u32::from(priority) << 16 | u32::from((libc::ETH_P_ALL as u16).to_be());
    message
}

fn kind_of(body: &[u8]) -> Option<String> {
    attribute(body.get(HEADER_BYTES..)?, libc::TCA_KIND).map(text)
}

impl Netlink {
    /// The qdiscs of every device.
    pub fn all_qdiscs(&mut self) -> Result<Vec<Qdisc>> {
        let bodies = self.dump(&Message::GetQueueDiscipline(message(0, 0, 0, None)))?;
        let parse = |body: &Vec<u8>| {
            Some(Qdisc {
                device: word(body, 4),
                kind: kind_of(body)?,
                handle: word(body, 8),
                parent: word(body, 12),
                attributes: body[HEADER_BYTES..].into(),
            })
        };
        Ok(bodies.iter().filter_map(parse).collect())
    }

    /// Older kernels resume a long listing by position, and do not say if a device that came or went has moved
    /// the others. So a long one is repeated until it twice says the same of `device`.
    pub fn qdiscs(&mut self, device: u32) -> Result<Vec<Qdisc>> {
        let mut earlier = None;
        for _ in 0..super::DUMP_ATTEMPTS {
            let mut qdiscs = self.all_qdiscs()?;
            let is_short =
                qdiscs.iter().map(|it| it.attributes.len()).sum::<usize>() < SHORT_LISTING_BYTES;
            qdiscs.retain(|qdisc| qdisc.device == device);
            let places = Vec::from_iter(qdiscs.iter().map(|it| (it.parent, it.handle)));
            if is_short || earlier.replace(places.clone()) == Some(places) {
                return Ok(qdiscs);
            }
        }
        anyhow::bail!("the qdiscs keep changing while they are listed; try again")
    }

    /// Puts a qdisc of `kind` at the root, in one step. Unless `replace`, only over a default one.
    pub fn set_root_qdisc(&mut self, device: u32, kind: &str, replace: bool) -> Result<()> {
        // Without a handle of its own, even an exclusive request replaces a qdisc of another kind.
        let handle = if replace { 0 } else { FILTER_HANDLE << 16 };
        let flags = NLM_F_CREATE | if replace { NLM_F_REPLACE } else { NLM_F_EXCL };
        self.change(Message::NewQueueDiscipline(message(device, ROOT, handle, Some(kind))), flags)
    }

    /// Brings back the default qdisc. The kernel refuses unless the root is of `kind`.
    pub fn delete_root_qdisc(&mut self, device: u32, kind: &str) -> Result<()> {
        self.change(Message::DelQueueDiscipline(message(device, ROOT, 0, Some(kind))), 0)
    }

    pub fn add_clsact(&mut self, device: u32) -> Result<()> {
        self.change(
            Message::NewQueueDiscipline(holder(device, "clsact")),
            NLM_F_CREATE | NLM_F_EXCL,
        )
    }

    pub fn delete_clsact(&mut self, device: u32) -> Result<()> {
        self.change(Message::DelQueueDiscipline(holder(device, "clsact")), 0)
    }

    pub fn add_ingress_qdisc(&mut self, device: u32) -> Result<()> {
        self.change(
            Message::NewQueueDiscipline(holder(device, "ingress")),
            NLM_F_CREATE | NLM_F_EXCL,
        )
    }

    pub fn delete_ingress_qdisc(&mut self, device: u32) -> Result<()> {
        self.change(Message::DelQueueDiscipline(holder(device, "ingress")), 0)
    }

    pub fn filters(&mut self, device: u32, ingress: bool) -> Result<Vec<Filter>> {
        self.filters_under(device, filter_parent(ingress))
    }

    /// The filters under `qdisc`. A `clsact` has those of both directions.
    pub fn filters_of(&mut self, qdisc: &Qdisc) -> Result<Vec<Filter>> {
        match qdisc.kind.as_str() {
            "clsact" => {
                Ok([self.filters(qdisc.device, true)?, self.filters(qdisc.device, false)?].concat())
            }
            _ => self.filters_under(qdisc.device, qdisc.handle),
        }
    }

    fn filters_under(&mut self, device: u32, parent: u32) -> Result<Vec<Filter>> {
        let bodies = self.dump(&Message::GetTrafficFilter(message(device, parent, 0, None)))?;
        Ok(bodies.iter().map(|body| Filter::parse(body)).collect())
    }

    /// Removes its priority too if it is alone there, since u32 would keep an empty table.
    pub fn delete_ingress_filter(&mut self, device: u32, filter: &Filter) -> Result<()> {
        let is_beside = |it: &Filter| {
            it.is_rule()
                && (it.chain, it.priority) == (filter.chain, filter.priority)
                && it.handle != filter.handle
        };
        let handle =
            if self.filters(device, true)?.iter().any(is_beside) { filter.handle } else { 0 };
        self.change(Message::DelTrafficFilter(filter.message(device, handle)), 0)
    }

    /// Adds an ingress filter again that was listed earlier, and [`Filter::can_be_restored`].
    pub fn restore_filter(&mut self, device: u32, filter: &Filter) -> Result<()> {
        let copy = |&kind| Some(DefaultNla::new(kind, attribute(&filter.options, kind)?.into()));
        let kept: Vec<_> = filter.defining_options().iter().filter_map(copy).collect();
        let mut options = vec![0; kept.as_slice().buffer_len()];
        kept.as_slice().emit(&mut options);
        let mut message = filter.message(device, 0);
        message.attributes.push(TcAttribute::Other(DefaultNla::new(libc::TCA_OPTIONS, options)));
        self.change(Message::NewTrafficFilter(message), NLM_F_CREATE | NLM_F_EXCL)
    }

    pub fn add_filter(
        &mut self,
        device: u32,
        ingress: bool,
        priority: u16,
        name: &str,
        program: BorrowedFd,
    ) -> Result<()> {
        let options = [
            TcFilterBpfOption::ProgFd(program.as_raw_fd().cast_unsigned()),
            TcFilterBpfOption::ProgName(name.into()),
            TcFilterBpfOption::Flags(TcBpfFlags::DirectAction),
        ];
        let mut message = filter_message(device, ingress, priority);
        message.attributes.push(TcAttribute::Options(options.map(TcOption::Bpf).into()));
        self.change(Message::NewTrafficFilter(message), NLM_F_CREATE | NLM_F_EXCL)
    }

    pub fn delete_filter(&mut self, device: u32, ingress: bool, priority: u16) -> Result<()> {
        self.change(Message::DelTrafficFilter(filter_message(device, ingress, priority)), 0)
    }
}
