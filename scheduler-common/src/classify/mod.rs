//! Gives a packet its class from its headers, reading no deeper than the settings need.

mod ack;
mod endpoints;
mod frame;
mod headers;
mod network;
mod offer;
mod probe;
mod rewrite;
pub mod rules;
mod tuple;

pub use ack::PlainAck;
pub use endpoints::{Address, Endpoints};
pub use frame::{Frame, LinkLayer, Metadata, PacketFacts};
pub use headers::Headers;
pub use offer::Offer;
pub use probe::probe_identifier;
pub use rewrite::Rewrite;
pub use tuple::{NO_PORT, NO_PROTOCOL, Tuple, has_ports};

use crate::Settings;
use crate::hash::mix;
use crate::settings::{AckFilter, FlowKey, FlowMode, HostSide};
use crate::units::surplus;
use crate::verifier::checkpoint;
use bytemuck::Zeroable;
use core::hint::cold_path;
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
    *classifier.decide(packet, settings, || Some(rules()))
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
    fields: Fields,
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
            this.offer.ack.signature = 0;
            if settings.ack_filter != AckFilter::Off {
                cold_path();
                let Self { offer, network, .. } = checkpoint(this);
                offer.ack = PlainAck::read(frame, network, &offer.tuple, settings.flow_seed);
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
        rules: impl FnOnce() -> Option<&'a RuleTables>,
    ) -> &Offer {
        let size = packet.size();
        (self.offer.size, self.offer.charge) = (size, size);
        if settings.has_overhead {
            self.offer.charge =
                settings.overhead.charge(size, self.network.link_header, packet.segments());
        }
        if settings.washes {
            cold_path();
            checkpoint(self).undo_wash(packet, settings);
        }
        let this = checkpoint(self);
        if settings.reads_flows {
            if settings.inner_side != HostSide::Off {
                this.find_inner_host(packet, settings);
            }
            if settings.has_rules
                && let Some(rules) = rules()
            {
                checkpoint(this).apply_rules(packet, settings, rules);
            }
            if settings.flows != FlowMode::Off {
                checkpoint(this).identify(settings);
            }
        }
        &checkpoint(this).offer
    }

    /// Goes by the DSCP that the packet had, if it was washed on its way here.
    #[inline(always)]
    fn undo_wash(&mut self, packet: &impl Metadata, settings: &Settings) {
        if let Some(dscp) = packet.washed_dscp().filter(|_| self.network.dscp() == Some(0)) {
            self.network.start |= self.network.dscp_field(dscp);
            self.offer.class = settings.by_dscp[usize::from(dscp % 64)];
        }
    }

    #[inline(always)]
    fn find_inner_host(&mut self, packet: &impl Metadata, settings: &Settings) {
        let Offer { tuple, host, .. } = &mut self.offer;
        *host = *tuple.on(settings.inner_side);
        if settings.looks_behind_nat {
            packet.look_behind_nat(tuple, checkpoint(host));
        }
    }

    /// Finds the packet's flow and its host.
    #[inline(always)]
    fn identify(&mut self, settings: &Settings) {
        self.offer.ecn_capable = settings.ecn && self.network.is_ecn_capable();
        let offer = &mut checkpoint(self).offer;
        offer.flow_hash = offer.tuple.hash(settings.flow_seed);
        offer.host_hash = offer.tuple.hash_address(&offer.host, settings.flow_seed);
        if !settings.usual_isolation {
            cold_path();
            checkpoint(self).isolate(settings);
        }
    }

    /// Replaces the usual flow and host with those that the settings name.
    #[inline(never)]
    fn isolate(&mut self, settings: &Settings) {
        let offer = &mut self.offer;
        if settings.hosts == HostSide::Both || settings.flow_key == FlowKey::HostPair {
            let far = offer.tuple.opposite(settings.inner_side);
            offer.far_host_hash = offer.tuple.hash_address(far, !settings.flow_seed);
        }
        if settings.flow_key == FlowKey::HostPair {
            offer.flow_hash = mix(mix(0, offer.host_hash, offer.far_host_hash), 0, 0);
        }
        let offer = checkpoint(offer);
        if settings.hosts == HostSide::Off {
            (offer.host, offer.host_hash) = ([0; 4], 0);
        } else if settings.hosts != HostSide::Both && settings.hosts != settings.inner_side {
            offer.host = *offer.tuple.on(settings.hosts);
            offer.host_hash = offer.tuple.hash_address(&offer.host, settings.flow_seed);
        }
        if settings.flow_key == FlowKey::Host {
            let offer = checkpoint(offer);
            offer.flow_hash = mix(mix(0, 1, offer.host_hash), 0, 0);
        }
    }

    #[inline(always)]
    fn apply_rules(&mut self, packet: &impl Metadata, settings: &Settings, rules: &RuleTables) {
        self.fields.connection_mark = 0;
        if settings.reads_connection_mark {
            cold_path();
            self.fields.connection_mark = packet.connection_mark(&self.offer.tuple);
        }
        let Self { fields, network, .. } = checkpoint(self);
        fields.family = match network.kind {
            Kind::Ipv4 => Family::Ipv4,
            Kind::Ipv6 => Family::Ipv6,
            _ => Family::Other,
        };
        fields.dscp = network.dscp().map_or(NO_DSCP, usize::from);
        let this = checkpoint(self);
        this.fields.vlan_priority =
            packet.vlan_tag().map_or(this.vlan_priority, vlan_priority).into();
        (this.fields.mark, this.fields.priority) = (packet.mark(), packet.priority());
        let this = checkpoint(this);
        let segment = this.offer.size.0 / packet.segments().max(1);
        // From the IP header on, so that it is the same in every wrapping.
        this.fields.size = surplus(segment.into(), this.network.offset.into()) as u32;
        let this = checkpoint(this);
        if let Some(class) = rules.first_match(&this.fields, &this.offer.tuple, &this.offer.host) {
            this.offer.class = class;
        }
    }
}

#[inline(always)]
fn vlan_priority(tag: u16) -> u8 {
    (tag >> 13) as u8
}
