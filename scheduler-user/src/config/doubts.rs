//! Values that are accepted, but probably do not mean what their writer thought.
//!
//! clap and serde call a value's parser themselves, and take nothing from it but a value or an
//! error. So a parser leaves its doubt here, and whoever started the parsing collects it.

use std::cell::RefCell;

thread_local! {
    /// `None` while nobody collects, as when stored settings are read.
    static RAISED: RefCell<Option<Vec<String>>> = const { RefCell::new(None) };
}

pub(super) fn raise(doubt: String) {
    RAISED.with_borrow_mut(|raised| raised.iter_mut().for_each(|all| all.push(doubt.clone())));
}

/// Runs `parse`, and returns the doubts that it raised too.
pub fn collect<T>(parse: impl FnOnce() -> T) -> (T, Vec<String>) {
    let outer = RAISED.replace(Some(Vec::new()));
    let parsed = parse();
    (parsed, RAISED.replace(outer).unwrap_or_default())
}
