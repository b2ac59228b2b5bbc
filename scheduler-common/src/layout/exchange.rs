//! How settings reach the datapath whole, without it ever waiting.
//!
//! Of three banks one is in use, one may hold newer settings, and so one is always free to write.
//! A single atomic word says which is which. A writer killed at any point has changed nothing.

use crate::verifier::opaque;

pub const BANKS: usize = 3;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct BankId(u8);

impl BankId {
    #[inline(always)]
    pub fn index(self) -> usize {
        // This maps 3 to 2 with no comparison, whose result an old verifier may forget.
        const { assert!(BANKS == 3) };
        (opaque(self.0.into()) % 4 * 3 + 2) / 4
    }

    #[inline(always)]
    pub fn of<T>(self, banks: &[T; BANKS]) -> &T {
        &banks[self.index()]
    }
}

/// The word holds, from the low byte up, the newest bank, the bank in use and a count of changes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Exchange(pub u64);

impl Exchange {
    #[inline(always)]
    pub fn newest(self) -> BankId {
        BankId(self.0 as u8)
    }

    #[inline(always)]
    pub fn in_use(self) -> BankId {
        BankId((self.0 >> 8) as u8)
    }

    pub fn changes(self) -> u64 {
        self.0 >> 16
    }

    #[inline(always)]
    pub fn is_pending(self) -> bool {
        (self.0 ^ self.0 >> 8) as u8 != 0
    }

    /// The bank that a writer may fill. It stays free whatever the datapath does meanwhile.
    pub fn free(self) -> BankId {
        let mut banks = (0..BANKS as u8).map(BankId);
        banks.find(|&bank| bank != self.newest() && bank != self.in_use()).unwrap_or(BankId(0))
    }

    /// The word once a writer has filled `bank`.
    pub fn published(self, bank: BankId) -> Self {
        Self((self.changes() + 1) << 16 | self.0 & 0xff00 | u64::from(bank.0))
    }

    /// The word once the datapath has moved to the newest bank.
    #[inline(always)]
    pub fn claimed(self) -> Self {
        Self(self.0 & !0xff00 | (self.0 & 0xff) << 8)
    }
}
