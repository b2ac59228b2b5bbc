//! Just enough HTTP to ask the servers that we start on a host's loopback device.

use crate::{Host, seconds};
use std::io::{self, Read, Write};
use std::net::{Ipv4Addr, TcpStream};

#[derive(Debug)]
pub struct Answer {
    pub status: u16,
    pub body: String,
}

pub fn connect(host: &Host, port: u16) -> io::Result<TcpStream> {
    let stream = host.enter(|| TcpStream::connect((Ipv4Addr::LOCALHOST, port)))?;
    stream.set_read_timeout(Some(seconds(30)))?;
    stream.set_write_timeout(Some(seconds(30)))?;
    Ok(stream)
}

/// `request` is a method and a path. It speaks HTTP/1.0, whose answers never come in chunks.
pub fn ask(host: &Host, port: u16, request: &str) -> io::Result<Answer> {
    let (mut stream, mut answer) = (connect(host, port)?, String::new());
    stream.write_all(format!("{request} HTTP/1.0\r\n\r\n").as_bytes())?;
    stream.read_to_string(&mut answer)?;
    let parse = || {
        let (head, body) = answer.split_once("\r\n\r\n")?;
        Some(Answer { status: head.split(' ').nth(1)?.parse().ok()?, body: body.into() })
    };
    parse().ok_or_else(|| io::Error::other(format!("not an HTTP answer: {answer:?}")))
}
