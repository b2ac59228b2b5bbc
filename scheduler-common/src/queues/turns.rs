//! One class's books under `flows: fair`, where all is counted in link time.
//!
//! An open place is a *turn* of one full packet's time, in which its class sends as many packets as fit.
//! What a turn leaves unused goes back to the class's share, and is its *change*. A full packet's worth of
//! that buys a place which earns no credits. So a class pays for the bytes that it sends, whatever their packets.

use crate::buffers::PlaceId;
use crate::meter::Meter;
use crate::{Bytes, Class, Settings};
use bytemuck::Zeroable;

/// Change stays below this many turns. The bounds allow for as much from each class above.
pub(crate) const MOST_CHANGE: u32 = 2;

#[derive(Clone, Copy, Zeroable)]
#[repr(C, align(64))]
pub(super) struct Turns {
    pub share: Meter,
    /// What the link will be charged for its queued packets.
    pub bytes: u64,
    /// Its places that have not begun.
    pub places: u32,
    /// Those of them that its own buffer admitted, and that so have its bound.
    prompt: u32,
    /// How many of those its light packets need.
    promised: u32,
    /// The bytes that another light packet may have, and still leave in the same turn as the last.
    spare: u32,
    /// The bytes left in the turn that has begun, or zero.
    room: u32,
    change: u32,
    /// The place whose turn has begun, if any.
    pub begun: PlaceId,
    begun_is_prompt: bool,
    /// The class's position under the settings that its latest packet met.
    pub class: Class,
    /// The buffer to which the policers last demoted one of its packets.
    pub demoted_to: Class,
}

impl Turns {
    /// Whether its places cannot carry all of its packets.
    #[inline(always)]
    pub fn lacks_place(&self, turn: Bytes) -> bool {
        u64::from(self.places) * u64::from(turn.0) + u64::from(self.room) < self.bytes
    }

    /// Its light packets have all left, and the next may have what is left of the present turn.
    #[inline(always)]
    pub fn forget_promises(&mut self) {
        (self.promised, self.spare) = (0, if self.begun_is_prompt { self.room } else { 0 });
    }

    /// Whether a light packet would leave in a prompt turn that the class has already.
    #[inline(always)]
    pub fn can_promise(&self, charge: Bytes) -> bool {
        charge.0 <= self.spare || self.promised < self.prompt
    }

    #[inline(always)]
    pub fn promise(&mut self, charge: Bytes, turn: Bytes) {
        if charge.0 > self.spare {
            (self.promised, self.spare) = (self.promised + 1, turn.0.max(charge.0));
        }
        self.spare -= charge.0;
    }

    /// Pays for a place with change, if there is enough.
    #[inline(always)]
    pub fn spend_change(&mut self, turn: Bytes) -> bool {
        let enough = self.change >= turn.0;
        if enough {
            self.change -= turn.0;
        }
        enough
    }

    #[inline(always)]
    pub fn add_place(&mut self, is_prompt: bool) {
        self.places += 1;
        self.prompt += u32::from(is_prompt);
    }

    #[inline(always)]
    pub fn begin(&mut self, place: PlaceId, is_prompt: bool, turn: Bytes) {
        (self.begun, self.begun_is_prompt, self.room) = (place, is_prompt, turn.0);
        self.places -= 1;
        if is_prompt {
            self.prompt -= 1;
            self.promised -= u32::from(self.promised != 0);
        }
    }

    /// Whether the turn that has begun can carry a packet. Its first may be of any size.
    #[inline(always)]
    pub fn fits(&self, charge: Bytes, turn: Bytes) -> bool {
        charge.0 <= self.room || self.room >= turn.0
    }

    /// Spends the turn on a packet. Returns whether any of it is left.
    #[inline(always)]
    pub fn spend(&mut self, charge: Bytes) -> bool {
        self.room -= charge.0.min(self.room);
        self.room != 0
    }

    #[inline(always)]
    pub fn end(&mut self, settings: &Settings) {
        if self.room != 0 {
            self.change = (self.change + self.room).min(settings.most_change);
            if self.begun_is_prompt {
                self.share.refund(settings.classes[self.class].ration.pace.time(Bytes(self.room)));
            }
        }
        (self.begun, self.room) = (PlaceId::NONE, 0);
    }

    #[cfg(test)]
    pub fn outline(&self, has_light: bool) -> impl core::hash::Hash {
        (has_light.then_some((self.promised, self.spare)), self.room, self.change)
    }
}
