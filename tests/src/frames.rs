//! Builds packets byte by byte. Each ends in a number that names it.

use std::net::Ipv6Addr;

pub const DF: u8 = 0;
pub const CS1: u8 = 8;
pub const AF41: u8 = 34;
pub const EF: u8 = 46;

pub const IPV4: u16 = 0x0800;
pub const IPV6: u16 = 0x86dd;
pub const UDP: u8 = 17;

/// To an address that no host has, so that nothing answers.
pub fn ethernet(ether_type: u16, payload: &[u8]) -> Vec<u8> {
    [&[2, 0, 0, 0, 0, 9, 2, 0, 0, 0, 0, 1][..], &ether_type.to_be_bytes(), payload].concat()
}

/// What follows a VLAN tag's own type.
pub fn vlan(priority: u8, ether_type: u16, payload: &[u8]) -> Vec<u8> {
    [&[priority << 5, 7][..], &ether_type.to_be_bytes(), payload].concat()
}

pub fn pppoe(protocol: u16, payload: &[u8]) -> Vec<u8> {
    [
        &[0x11, 0, 0, 1][..],
        &(payload.len() as u16 + 2).to_be_bytes(),
        &protocol.to_be_bytes(),
        payload,
    ]
    .concat()
}

pub fn ipv4(dscp: u8, protocol: u8, payload: &[u8]) -> Vec<u8> {
    let length = (payload.len() as u16 + 20).to_be_bytes();
    [
        &[0x45, dscp << 2][..],
        &length,
        &[0, 0, 0, 0, 64, protocol, 0, 0, 192, 0, 2, 1, 192, 0, 2, 9],
        payload,
    ]
    .concat()
}

pub fn ipv6(dscp: u8, next_header: u8, payload: &[u8]) -> Vec<u8> {
    let address = |last| Ipv6Addr::new(0x2001, 0xdb8, 0, 0, 0, 0, 0, last).octets();
    let start = (6 << 28 | u32::from(dscp) << 22).to_be_bytes();
    [
        &start[..],
        &(payload.len() as u16).to_be_bytes(),
        &[next_header, 64],
        &address(1),
        &address(9),
        payload,
    ]
    .concat()
}

/// A UDP datagram of `length` bytes, at least 12.
pub fn udp(source: u16, destination: u16, length: usize, number: u32) -> Vec<u8> {
    let header = [source, destination, length as u16, 0].map(u16::to_be_bytes).concat();
    [&header[..], &vec![0; length - 12], &number.to_be_bytes()].concat()
}

/// An Ethernet frame of `length` bytes with UDP over IPv4. Each DSCP is a flow of its own.
pub fn numbered(dscp: u8, length: usize, number: u32) -> Vec<u8> {
    ethernet(IPV4, &ipv4(dscp, UDP, &udp(1000 + u16::from(dscp), 9, length - 34, number)))
}

pub fn number_of(frame: &[u8]) -> u32 {
    u32::from_be_bytes(*frame.last_chunk().expect("a numbered frame"))
}
