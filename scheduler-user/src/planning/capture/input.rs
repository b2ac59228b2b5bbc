//! Where a capture's bytes come from: a file or a pipe, compressed or not.

use super::{Ending, Found, records};
use crate::planning::{progress, usage};
use anyhow::{Context, Result, anyhow};
use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::io::Errno;
use signal_hook::consts::{SIGINT, SIGTERM};
use std::fs::File;
use std::io::{self, Cursor, IsTerminal, Read};
use std::os::fd::AsFd;
use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::{Command, Stdio};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, Instant};

pub const STANDARD_INPUT: &str = "-";

/// How a compressed file starts, and the program that unpacks it. These run as they do under tar.
const UNPACKERS: [(&[u8], &str); 5] = [
    (b"\x1f\x8b", "gunzip"),
    (b"\x28\xb5\x2f\xfd", "zstd"),
    (b"\xfd7zX", "xz"),
    (b"BZh", "bzip2"),
    (b"\x04\x22\x4d\x18", "lz4"),
];
const MAGIC_BYTES: u64 = 4;
/// Ctrl-C reaches the program that writes to the pipe too, which then flushes its last packets.
const TIME_TO_FLUSH: Duration = Duration::from_millis(300);
const LOOK_FOR_SIGNALS: Timespec = Timespec { tv_sec: 0, tv_nsec: 50_000_000 };

pub struct Input {
    file: File,
    /// The length is known only for a regular file.
    length: Option<u64>,
    interrupted: Arc<AtomicBool>,
    /// When to stop reading, once interrupted.
    deadline: Option<Instant>,
}

impl Input {
    /// Opens the capture. From here on SIGINT and SIGTERM end the input, and not the process.
    pub fn open(path: &Path) -> Result<Self> {
        let file = if path != STANDARD_INPUT {
            File::open(path).with_context(|| format!("cannot read {}", path.display()))?
        } else if io::stdin().is_terminal() {
            return usage(
                "--pcap - reads standard input; pipe a capture in, as from `tcpdump -w -`",
            );
        } else {
            io::stdin().as_fd().try_clone_to_owned()?.into()
        };
        let metadata = file.metadata()?;
        let interrupted = Arc::default();
        for signal in [SIGINT, SIGTERM] {
            signal_hook::flag::register(signal, Arc::clone(&interrupted))?;
        }
        let length = metadata.is_file().then_some(metadata.len());
        Ok(Self { file, length, interrupted, deadline: None })
    }

    /// Gives each packet to `take`, up to the end or the first record that cannot be read.
    pub fn read_packets(self, take: impl FnMut(Found) -> Result<()>) -> Result<Ending> {
        let interrupted = Arc::clone(&self.interrupted);
        let progress = self.length.map_or_else(progress::byte_count, progress::bar);
        let mut source = progress.wrap_read(self);
        let magic = magic(&mut source).context("cannot read it")?;
        let (program, source) = (unpacker(&magic), Cursor::new(magic).chain(source));
        let ending = match program {
            Some(program) => read_unpacked(program, source, take),
            None => records::read(source, take),
        };
        progress.finish_and_clear();
        match ending {
            Ok(_) if interrupted.load(Relaxed) => Ok(Ending::Interrupted),
            Err(_) if interrupted.load(Relaxed) && progress.position() == 0 => {
                Ok(Ending::Interrupted)
            }
            ending => ending,
        }
    }
}

impl Read for Input {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        loop {
            if self.interrupted.load(Relaxed) {
                let now = Instant::now();
                if self.length.is_some() || now >= *self.deadline.get_or_insert(now + TIME_TO_FLUSH)
                {
                    return Ok(0);
                }
            }
            match poll(&mut [PollFd::new(&self.file, PollFlags::IN)], Some(&LOOK_FOR_SIGNALS)) {
                Ok(0) | Err(Errno::INTR) => {}
                Ok(_) => return self.file.read(buffer),
                Err(error) => return Err(error.into()),
            }
        }
    }
}

/// Whether the file starts as a capture does, or as a compressed one.
pub fn is_capture(path: &Path) -> bool {
    let magic = File::open(path).and_then(magic).unwrap_or_default();
    records::is_magic(&magic) || unpacker(&magic).is_some()
}

fn magic(source: impl Read) -> io::Result<Vec<u8>> {
    let mut magic = Vec::new();
    source.take(MAGIC_BYTES).read_to_end(&mut magic).map(|_| magic)
}

fn unpacker(magic: &[u8]) -> Option<&'static str> {
    UNPACKERS.iter().find(|(start, _)| magic.starts_with(start)).map(|&(_, program)| program)
}

fn read_unpacked(
    program: &str,
    mut source: impl Read + Send + 'static,
    take: impl FnMut(Found) -> Result<()>,
) -> Result<Ending> {
    let ((packed, mut feed), (unpacked, output)) = (io::pipe()?, io::pipe()?);
    // In a process group of its own it outlives Ctrl-C, and so unpacks all that was read.
    let mut child = Command::new(program)
        .arg("-dc")
        .stdin(packed)
        .stdout(output)
        .stderr(Stdio::piped())
        .process_group(0)
        .spawn()
        .map_err(|error| {
            anyhow!("it is compressed, and `{program}` cannot be run ({error}); install it")
        })?;
    // If the copy fails, the program finds its input cut off, and says so.
    std::thread::spawn(move || io::copy(&mut source, &mut feed));
    let ending = records::read(unpacked, take);
    if !matches!(ending, Ok(Ending::Complete)) {
        child.kill()?;
    }
    let exit = child.wait_with_output()?;
    match (ending, String::from_utf8_lossy(&exit.stderr).trim()) {
        (Ok(Ending::Complete), _) if !exit.status.success() => Ok(Ending::Damaged),
        (Err(_), complaint) if !complaint.is_empty() => {
            Err(anyhow!("`{program}` cannot unpack it: {}", crate::human::printable(complaint)))
        }
        (ending, _) => ending,
    }
}
