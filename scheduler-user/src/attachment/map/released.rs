//! The manifests of the two layouts that were released before maps carried their own.

/// That of commit 7134080, and then that of commit 8a37fe8.
pub fn manifest(version: u32) -> Option<&'static [u8]> {
    match version {
        1 => Some(include_bytes!("released/layout1.json")),
        2 => Some(include_bytes!("released/layout2.json")),
        _ => None,
    }
}
