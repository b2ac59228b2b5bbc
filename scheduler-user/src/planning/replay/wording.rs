//! Words for the replay's summary and warnings.

/// Such as `1 packet` or `2 packets`.
pub fn packets(count: u64) -> String {
    format!("{count} packet{}", if count == 1 { "" } else { "s" })
}

/// The texts whose conditions hold.
pub fn applying(
    candidates: impl IntoIterator<Item = (bool, String)>,
) -> impl Iterator<Item = String> {
    candidates.into_iter().filter_map(|(applies, text)| applies.then_some(text))
}
