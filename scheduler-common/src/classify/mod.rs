//! Gives a packet its class from its headers, reading no deeper than the settings need.

mod ack;
mod endpoints;
mod frame;
mod headers;
mod network;
mod packet_info;
mod probe;
mod rewrite;
pub mod rules;
mod tunnel;
mod tuple;

pub use ack::PlainAck;
pub use endpoints::{Address, Endpoints};
pub use frame::{Frame, LinkLayer, Metadata, PacketFacts};
pub use headers::Headers;
pub use packet_info::{Ecn, PacketInfo};
pub use probe::probe_identifier;
pub use rewrite::Rewrite;
pub use tuple::{NO_PORT, NO_PROTOCOL, Tuple, has_ports};

use crate::Settings;
use crate::hash::mix;
use crate::settings::{AckFilter, FlowKey, FlowMode, HostSide};
use crate::units::saturating_sub;
use crate::verifier::{checkpoint, opaque};
use bytemuck::Zeroable;
use core::hint::cold_path;
use network::{Kind, Network};
use rules::{FIRST_OF_IPV6, Fields, NO_VLAN, NOT_IP, RuleTables};
use tunnel::Inner;

/// `rules` is called only if the settings have any.
pub fn classify<'a>(
    frame: &(impl Frame + ?Sized),
    packet: &impl Metadata,
    settings: &Settings,
    rules: impl FnOnce() -> Option<&'a RuleTables>,
) -> PacketInfo {
    let mut classifier = Classifier::zeroed();
    classifier.read(frame, packet.link_layer(), settings);
    *classifier.decide(packet, settings, rules)
}

/// [`classify`] in its two steps, for the kernel: it keeps this in a map, and may have to read a
/// packet a second time, by slower means.
#[derive(Clone, Copy, Zeroable)]
#[repr(C)]
pub struct Classifier {
    info: PacketInfo,
    network: Network,
    /// The priority of a VLAN tag in the frame's own bytes, or `NO_VLAN`.
    vlan_priority: u8,
    fields: Fields,
    inner: Inner,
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
            if !this.info.tuple.read(frame, &this.network) {
                this.info.unparsed = true;
            }
            this.info.ack.signature = 0;
            if settings.ack_filter != AckFilter::Off {
                cold_path();
                let Self { info, network, .. } = checkpoint(this);
                info.ack = PlainAck::read(frame, network, &info.tuple, settings.flow_seed);
            }
            let Self { info, inner, .. } = checkpoint(this);
            inner.is_found = false;
            if Inner::may_be_in(&info.tuple) {
                cold_path();
                inner.read(frame, &info.tuple);
                return checkpoint(inner).is_found && !info.unparsed;
            }
        }
        !checkpoint(this).info.unparsed
    }

    #[inline(always)]
    fn note(&mut self, frame: &(impl Frame + ?Sized), network: Network, settings: &Settings) {
        let control = network.is_control(frame);
        self.info.class = network
            .dscp()
            .map_or(settings.default_class, |dscp| settings.by_dscp[usize::from(dscp)]);
        self.info.control = control == Some(true);
        self.info.unparsed = network.kind == Kind::Unreadable || control.is_none();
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
    ) -> &PacketInfo {
        let size = packet.size();
        (self.info.size, self.info.charge) = (size, size);
        if settings.has_overhead {
            self.info.charge =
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
                checkpoint(this).identify(packet, settings);
            }
        }
        &checkpoint(this).info
    }

    /// Goes by the DSCP that the packet had, if it was washed on its way here.
    #[inline(always)]
    fn undo_wash(&mut self, packet: &impl Metadata, settings: &Settings) {
        if let Some(dscp) = packet.washed_dscp().filter(|_| self.network.dscp() == Some(0)) {
            self.network.start |= self.network.dscp_field(dscp);
            self.info.class = settings.by_dscp[usize::from(dscp % 64)];
        }
    }

    #[inline(always)]
    fn find_inner_host(&mut self, packet: &impl Metadata, settings: &Settings) {
        let PacketInfo { tuple, host, .. } = &mut self.info;
        *host = *tuple.on(settings.inner_side);
        if settings.looks_behind_nat {
            packet.look_behind_nat(tuple, checkpoint(host));
        }
    }

    /// Finds the packet's flow and its host.
    #[inline(always)]
    fn identify(&mut self, packet: &impl Metadata, settings: &Settings) {
        self.info.ecn = if settings.ecn { self.network.ecn() } else { Ecn::INCAPABLE };
        // Another machine's tunnel stays one flow, or it could pose as many hosts.
        if checkpoint(self).inner.is_found && !packet.is_forwarded() {
            cold_path();
            self.info.tuple = self.inner.tuple;
            self.info.host = *self.info.tuple.on(settings.inner_side);
        }
        let info = &mut checkpoint(self).info;
        let carried = if tunnel::may_be_encrypted(&info.tuple) { packet.senders_hash() } else { 0 };
        info.flow_hash = info.tuple.hash(settings.flow_seed ^ u64::from(carried));
        info.host_hash = info.tuple.hash_address(&info.host, settings.flow_seed);
        if !settings.usual_isolation {
            cold_path();
            checkpoint(self).isolate(settings);
        }
    }

    /// Replaces the usual flow and host with those that the settings name.
    #[inline(never)]
    fn isolate(&mut self, settings: &Settings) {
        let info = &mut self.info;
        if settings.hosts == HostSide::Both || settings.flow_key == FlowKey::HostPair {
            let far = info.tuple.opposite(settings.inner_side);
            info.far_host_hash = info.tuple.hash_address(far, !settings.flow_seed);
        }
        if settings.flow_key == FlowKey::HostPair {
            info.flow_hash = mix(mix(0, info.host_hash, info.far_host_hash), 0, 0);
        }
        let info = checkpoint(info);
        if settings.hosts == HostSide::Off {
            (info.host, info.host_hash) = ([0; 4], 0);
        } else if settings.hosts != HostSide::Both && settings.hosts != settings.inner_side {
            info.host = *info.tuple.on(settings.hosts);
            info.host_hash = info.tuple.hash_address(&info.host, settings.flow_seed);
        }
        if settings.flow_key == FlowKey::Host {
            let info = checkpoint(info);
            info.flow_hash = mix(mix(0, 1, info.host_hash), 0, 0);
        }
    }

    #[inline(always)]
    fn apply_rules(&mut self, packet: &impl Metadata, settings: &Settings, rules: &RuleTables) {
        self.fields.connection_mark = 0;
        if settings.reads_connection_mark {
            cold_path();
            self.fields.connection_mark = packet.connection_mark(&self.info.tuple);
        }
        let Self { fields, network, .. } = checkpoint(self);
        let first = if network.kind == Kind::Ipv6 { FIRST_OF_IPV6 } else { 0 };
        fields.family_and_dscp = network.dscp().map_or(NOT_IP, |dscp| first + usize::from(dscp));
        let this = checkpoint(self);
        this.fields.vlan_priority =
            packet.vlan_tag().map_or(this.vlan_priority, vlan_priority).into();
        (this.fields.mark, this.fields.priority) = (packet.mark(), packet.priority());
        let this = checkpoint(this);
        let (size, segments) = (this.info.size.0, packet.segments());
        let segment = if opaque(segments as usize) > 1 { size / segments.max(1) } else { size };
        // From the IP header on, so that it is the same in every wrapping.
        this.fields.size = saturating_sub(segment.into(), this.network.offset.into()) as u32;
        let this = checkpoint(this);
        if let Some(class) = rules.first_match(&this.fields, &this.info.tuple, &this.info.host) {
            this.info.class = class;
        }
    }
}

#[inline(always)]
fn vlan_priority(tag: u16) -> u8 {
    (tag >> 13) as u8
}
