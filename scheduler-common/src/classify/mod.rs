//! Gives a packet its class from its headers, reading no deeper than the settings need.

mod frame;
mod network;
pub mod rules;
mod tuple;

pub use frame::{Frame, LinkLayer, Metadata, PacketFacts};
pub use tuple::{NO_PORT, NO_PROTOCOL, has_ports};

use crate::units::surplus;
use crate::verifier::checkpoint;
use crate::{Offer, Settings};
use bytemuck::Zeroable;
use network::{Kind, Network};
use rules::{Family, Fields, NO_DSCP, NO_VLAN, RuleTables};
use tuple::Tuple;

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
    tuple: Tuple,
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
            if !this.tuple.read(frame, &this.network) {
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
            if settings.fair_flows {
                this.offer.flow_hash = this.tuple.hash(this.network.kind, settings.flow_seed);
            }
            if settings.has_rules {
                checkpoint(this).apply_rules(packet, rules());
            }
        }
        &checkpoint(this).offer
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
        if let Some(class) = rules.first_match(&fields, &self.tuple) {
            self.offer.class = class;
        }
    }
}

#[inline(always)]
fn vlan_priority(tag: u16) -> u8 {
    (tag >> 13) as u8
}
