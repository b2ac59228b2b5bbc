//! Gives a packet its class from its headers, reading no deeper than the settings need.

mod frame;
mod network;
pub mod rules;
mod tuple;

pub use frame::{Frame, LinkLayer, Metadata, PacketFacts};
pub use tuple::{NO_PORT, NO_PROTOCOL, has_ports};

use crate::{Offer, Settings};
use network::{Kind, Network};
use rules::{Family, Fields, NO_DSCP, NO_VLAN, RuleTables};
use tuple::Tuple;

/// `rules` is called only if the settings have any.
#[inline(always)]
pub fn classify<'a>(
    frame: &(impl Frame + ?Sized),
    packet: &impl Metadata,
    settings: &Settings,
    rules: impl FnOnce() -> &'a RuleTables,
) -> Offer {
    let network = Network::find(frame, packet.link_layer());
    let control = network.is_control(frame);
    let (size, segments) = (packet.size(), packet.segments());
    let mut offer = Offer {
        class: network
            .dscp()
            .map_or(settings.default_class, |dscp| settings.by_dscp[usize::from(dscp)]),
        control: control == Some(true),
        unparsed: network.kind == Kind::Unreadable || control.is_none(),
        size,
        charge: settings.overhead.charge(size, network.link_header, segments),
        flow_hash: 0,
    };
    if !settings.fair_flows && !settings.has_rules {
        return offer;
    }

    let tuple = Tuple::read(frame, &network);
    offer.unparsed |= tuple.cut_short;
    offer.flow_hash = tuple.hash(network.kind, settings.flow_seed);
    if settings.has_rules {
        let vlan_tag = packet.vlan_tag().or_else(|| network.vlan_tag(frame));
        let fields = Fields {
            family: match network.kind {
                Kind::Ipv4 => Family::Ipv4,
                Kind::Ipv6 => Family::Ipv6,
                _ => Family::Other,
            },
            dscp: network.dscp().map_or(NO_DSCP, usize::from),
            vlan_priority: vlan_tag.map_or(NO_VLAN, |tag| usize::from(tag >> 13)),
            mark: packet.mark(),
            priority: packet.priority(),
            // From the IP header on, so that it is the same in every wrapping.
            size: (size.0 / segments.max(1)).saturating_sub(network.offset),
            tuple: &tuple,
        };
        offer.class = rules().first_match(&fields).unwrap_or(offer.class);
    }
    offer
}
