//! Gives a packet its class from its headers, reading no deeper than the settings need.

mod ecn;
mod endpoints;
mod frame;
mod headers;
mod network;
pub mod rules;
mod tuple;

pub use ecn::CongestionMark;
pub use endpoints::{Address, Endpoints};
pub use frame::{Frame, LinkLayer, Metadata, PacketFacts};
pub use headers::Headers;
pub use tuple::{NO_PORT, NO_PROTOCOL, Tuple, has_ports};

use crate::settings::{FlowMode, HostSide};
use crate::units::surplus;
use crate::verifier::checkpoint;
use crate::{Offer, Settings};
use bytemuck::Zeroable;
use network::{Kind, Network};
use rules::{Family, Fields, NO_DSCP, NO_VLAN, RuleTables};

/// `rules` is called only if the settings have any.
pub fn classify<'a>(
    frame: &(impl Frame + ?Sized),
    packet: &impl Metadata,
    settings: &Settings,
    rules: impl FnOnce() -> &'a RuleTables,
) -> Offer {
    let mut classifier = Classifier::zeroed();
    classifier.read(frame, packet.link_layer(), settings);
    *classifier.decide(packet, settings, rules)
}

/// [`classify`] in its two steps, for the kernel: it keeps this in a map, and may have to read a
/// packet a second time, by slower means.
#[derive(Clone, Copy, Zeroable)]
#[repr(C)]
pub struct Classifier {
    offer: Offer,
    network: Network,
    /// From the frame's bytes, or `NO_VLAN`.
    vlan_priority: u8,
}

impl Classifier {
    /// Returns whether it could read all that it needs.
    #[inline(always)]
    pub fn read(
        &mut self,
        frame: &(impl Frame + ?Sized),
        link_layer: LinkLayer,
        settings: &Settings,
    ) -> bool {
        // Two calls, so that the compiler can fold nearly all of the first away.
        match Network::plain_ipv4(frame, link_layer) {
            Some(network) => self.note(frame, network, settings),
            None => self.note(frame, Network::find(frame, link_layer), settings),
        }
        let this = checkpoint(self);
        if settings.reads_flows {
            this.vlan_priority = this.network.vlan_tag(frame).map_or(NO_VLAN as u8, vlan_priority);
            let this = checkpoint(this);
            if !this.offer.tuple.read(frame, &this.network) {
                this.offer.unparsed = true;
            }
        }
        !checkpoint(this).offer.unparsed
    }

    #[inline(always)]
    fn note(&mut self, frame: &(impl Frame + ?Sized), network: Network, settings: &Settings) {
        let control = network.is_control(frame);
        self.offer.class = network
            .dscp()
            .map_or(settings.default_class, |dscp| settings.by_dscp[usize::from(dscp)]);
        self.offer.control = control == Some(true);
        self.offer.unparsed = network.kind == Kind::Unreadable || control.is_none();
        self.network = network;
        checkpoint(self);
    }

    /// Classifies the packet last read.
    #[inline(always)]
    pub fn decide<'a>(
        &mut self,
        packet: &impl Metadata,
        settings: &Settings,
        rules: impl FnOnce() -> &'a RuleTables,
    ) -> &Offer {
        let size = packet.size();
        (self.offer.size, self.offer.charge) = (size, size);
        if settings.has_overhead {
            self.offer.charge =
                settings.overhead.charge(size, self.network.link_header, packet.segments());
        }
        let this = checkpoint(self);
        if settings.reads_flows {
            if settings.flows != FlowMode::Off {
                this.identify(packet, settings);
            }
            if settings.has_rules {
                checkpoint(this).apply_rules(packet, rules());
            }
        }
        &checkpoint(this).offer
    }

    /// Finds the packet's flow and its host.
    #[inline(always)]
    fn identify(&mut self, packet: &impl Metadata, settings: &Settings) {
        self.offer.ecn_capable = settings.ecn && self.network.is_ecn_capable();
        let Offer { tuple, flow_hash, host, host_hash, .. } = &mut checkpoint(self).offer;
        *flow_hash = tuple.hash(settings.flow_seed);
        *host = match settings.hosts {
            HostSide::Off => return (*host, *host_hash) = ([0; 4], 0),
            HostSide::Source => tuple.source,
            HostSide::Destination => tuple.destination,
        };
        if settings.looks_behind_nat {
            packet.look_behind_nat(tuple, checkpoint(host));
        }
        *host_hash = tuple.hash_address(checkpoint(host), settings.flow_seed);
    }

    #[inline(always)]
    fn apply_rules(&mut self, packet: &impl Metadata, rules: &RuleTables) {
        let segment = self.offer.size.0 / packet.segments().max(1);
        let fields = Fields {
            family: match self.network.kind {
                Kind::Ipv4 => Family::Ipv4,
                Kind::Ipv6 => Family::Ipv6,
                _ => Family::Other,
            },
            dscp: self.network.dscp().map_or(NO_DSCP, usize::from),
            vlan_priority: packet.vlan_tag().map_or(self.vlan_priority, vlan_priority).into(),
            mark: packet.mark(),
            priority: packet.priority(),
            // From the IP header on, so that it is the same in every wrapping.
            size: surplus(segment.into(), self.network.offset.into()) as u32,
        };
        if let Some(class) = rules.first_match(&fields, &self.offer.tuple) {
            self.offer.class = class;
        }
    }
}

#[inline(always)]
fn vlan_priority(tag: u16) -> u8 {
    (tag >> 13) as u8
}
