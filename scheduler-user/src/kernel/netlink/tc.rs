//! Qdiscs and BPF filters.

use super::{Netlink, attribute, text, word};
use anyhow::Result;
use netlink_packet_core::{NLM_F_CREATE, NLM_F_EXCL, NLM_F_REPLACE};
use netlink_packet_route::RouteNetlinkMessage as Message;
use netlink_packet_route::tc::{TcAttribute, TcBpfFlags, TcFilterBpfOption, TcMessage, TcOption};
use std::os::fd::{AsRawFd, BorrowedFd};

const HEADER_BYTES: usize = 20;
const ROOT: u32 = 0xffff_ffff;
const CLSACT: u32 = 0xffff_fff1;
const CLSACT_HANDLE: u32 = 0xffff_0000;
const INGRESS_FILTERS: u32 = 0xffff_fff2;
const EGRESS_FILTERS: u32 = 0xffff_fff3;
/// Not 1, which other tools replace without looking.
const FILTER_HANDLE: u32 = 0xf5b;
const TCA_BPF_NAME: u16 = 7;
const TCA_BPF_ID: u16 = 11;

#[derive(Clone, Debug)]
pub struct Qdisc {
    pub kind: String,
    handle: u32,
    parent: u32,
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
}

fn message(device: u32, parent: u32, handle: u32, kind: Option<&str>) -> TcMessage {
    let mut message = TcMessage::with_index(device.cast_signed());
    (message.header.parent, message.header.handle) = (parent.into(), handle.into());
    message.attributes.extend(kind.map(|kind| TcAttribute::Kind(kind.into())));
    message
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
    pub fn qdiscs(&mut self, device: u32) -> Result<Vec<Qdisc>> {
        let bodies = self.dump(&Message::GetQueueDiscipline(message(device, 0, 0, None)))?;
        let parse = |body: &Vec<u8>| {
            Some(Qdisc { kind: kind_of(body)?, handle: word(body, 8), parent: word(body, 12) })
        };
        Ok(bodies.iter().filter(|body| word(body, 4) == device).filter_map(parse).collect())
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
        let clsact = message(device, CLSACT, CLSACT_HANDLE, Some("clsact"));
        self.change(Message::NewQueueDiscipline(clsact), NLM_F_CREATE | NLM_F_EXCL)
    }

    pub fn delete_clsact(&mut self, device: u32) -> Result<()> {
        self.change(
            Message::DelQueueDiscipline(message(device, CLSACT, CLSACT_HANDLE, Some("clsact"))),
            0,
        )
    }

    pub fn filters(&mut self, device: u32, ingress: bool) -> Result<Vec<Filter>> {
        let bodies = self.dump(&Message::GetTrafficFilter(message(
            device,
            filter_parent(ingress),
            0,
            None,
        )))?;
        let parse = |body: &Vec<u8>| {
            let kind = kind_of(body).unwrap_or_default();
            let options = (kind == "bpf")
                .then(|| attribute(&body[HEADER_BYTES..], libc::TCA_OPTIONS))
                .flatten()
                .unwrap_or_default();
            Filter {
                priority: (word(body, 16) >> 16) as u16,
                kind,
                program: attribute(options, TCA_BPF_ID).map_or(0, |id| word(id, 0)),
                name: attribute(options, TCA_BPF_NAME).map(text).unwrap_or_default(),
            }
        };
        Ok(bodies.iter().map(parse).collect())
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
