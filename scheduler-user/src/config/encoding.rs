//! Text files as people save them: their size, encodings and line ends.

use super::Remark;
use anyhow::{Context, Result, ensure};
use std::fs::File;
use std::io::Read;
use std::path::Path;

pub const MAX_BYTES: usize = 1 << 20;

/// Whether `path` stands for standard input. A file that really has that name is still a file.
pub fn is_standard_input(path: &Path) -> bool {
    path == Path::new("-") && !path.exists()
}

/// What messages call the file at `path`.
pub fn title(path: &Path) -> String {
    if is_standard_input(path) { "standard input".into() } else { path.display().to_string() }
}

/// Reads at most one byte more than [`MAX_BYTES`], so that an endless file ends.
pub fn read(path: &Path) -> Result<Vec<u8>> {
    let (mut bytes, limit) = (Vec::new(), MAX_BYTES as u64 + 1);
    let outcome = if is_standard_input(path) {
        std::io::stdin().take(limit).read_to_end(&mut bytes)
    } else {
        File::open(path).and_then(|file| file.take(limit).read_to_end(&mut bytes))
    };
    outcome.map(|_| bytes).with_context(|| format!("cannot read {}", title(path)))
}

pub fn check_size(title: &str, bytes: &[u8]) -> Result<()> {
    ensure!(
        bytes.len() <= MAX_BYTES,
        "{title} is larger than 1 MiB; check that it is the right file"
    );
    Ok(())
}

/// Decodes UTF-8 or UTF-16, with or without a byte-order mark, and evens out line ends and spaces.
pub fn decode(bytes: &[u8]) -> Result<String, Remark> {
    let utf16 = |unit: fn([u8; 2]) -> u16| {
        let (pairs, rest) = bytes.as_chunks();
        let text = String::from_utf16(&pairs.iter().copied().map(unit).collect::<Vec<_>>()).ok();
        text.filter(|text| rest.is_empty() && !text.contains('\0')).ok_or_else(|| Remark {
            line: None,
            message: "the file is not UTF-8 or UTF-16; save it as UTF-8".into(),
        })
    };
    let text = match bytes {
        [0xff, 0xfe, ..] | [1..=0xff, 0, ..] => utf16(u16::from_le_bytes)?,
        [0xfe, 0xff, ..] | [0, ..] => utf16(u16::from_be_bytes)?,
        _ => String::from_utf8(bytes.to_vec()).map_err(|error| {
            let before = &bytes[..error.utf8_error().valid_up_to()];
            let line = before.iter().filter(|&&byte| byte == b'\n').count() + 1;
            Remark::at(line, "this line is not UTF-8; save the file as UTF-8")
        })?,
    };
    // No-break spaces come with text pasted from web pages, and Ctrl-Z from old DOS editors.
    let text = text.trim_start_matches('\u{feff}').trim_end_matches('\u{1a}');
    Ok(text.replace("\r\n", "\n").replace('\r', "\n").replace('\u{a0}', " "))
}
