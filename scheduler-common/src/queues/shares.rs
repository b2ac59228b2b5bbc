//! Holds each class to its share, by moving its places between its own buffer and the last.
//!
//! A class that moves a place gives it up and takes a new one by the rules of any arrival, so the
//! bounds of all other places hold.

use super::{Assignment, Queues};
use crate::counters::Counters;
use crate::packets::Stamp;
use crate::settings::WhenFull;
use crate::verifier::{checkpoint, nearby};
use crate::{Class, MAX_CLASSES, Nanos, PacketInfo, Settings};

impl<const N: usize, const FLOWS: usize, const HOSTS: usize> Queues<N, FLOWS, HOSTS> {
    /// An arrival that is over its class's share has no room in that class's own buffer.
    #[inline(always)]
    pub(super) fn apply_share(
        &mut self,
        settings: &Settings,
        counters: &mut Counters,
        info: &PacketInfo,
        assignment: &mut Assignment,
        now: Nanos,
    ) {
        let share = &settings.classes[info.class].share;
        if share.is_whole_link() {
            return;
        }
        let (light, total) = (self.fair.arrival_is_light(), self.len());
        let class = self.fair.class_mut(assignment.account);
        if class.share.allows(share, info.charge, light, now) {
            return;
        }
        // A class that has the link to itself is not overloaded, and need lose nothing.
        let (alone, drops) = (class.queued == total, assignment.when_full == WhenFull::Drop);
        if alone && drops {
            return;
        }
        counters[assignment.account].overflows += u64::from(!alone);
        self.fair.make_arrival_heavy();
        (self.current.takes_place, assignment.buffer) = (!drops, settings.last);
    }

    /// Whether the first place, which is open, is beyond its class's share and has been promoted
    /// ahead of another class. Promotions count packets, so without this a few small flows, or the
    /// ACKs of a download, could earn a flood half of the link. It is not asked while a light packet
    /// counts on the place.
    #[inline(always)]
    pub(super) fn must_yield(&self, settings: &Settings, now: Nanos) -> bool {
        let place = self.buffers.queue.place(self.current.place);
        if !place.has_risen_from(settings.last) {
            return false;
        }
        let class = self.fair.class(self.current.account);
        let own = &settings.classes[class.class];
        own.account == self.current.account
            && class.queued != self.len()
            && class.share.lacks(&own.promoted_share, settings.max_charge, now)
    }

    /// Charges the last class for the packet that is leaving, if that left ahead of the last buffer.
    #[inline(never)]
    pub(super) fn charge_promotion(&mut self, settings: &Settings, now: Nanos) {
        if self.buffers.queue.place(self.current.place).buffer != settings.last {
            let charge = self.packets.get(self.current.slot).charge;
            let share = &settings.classes[settings.last].promoted_share;
            self.fair.class_mut(self.current.account).share.settle(share, charge, true, now);
        }
    }

    /// Trades the first place for one at the end of the last buffer.
    #[inline(never)]
    pub(super) fn yield_place(&mut self, settings: &Settings, now: Nanos) {
        let (account, old) = (self.current.account, self.current.place);
        let places = nearby(&mut self.fair.class_mut(account).places);
        places.remove(&mut self.buffers.queue, settings.last, old);
        self.buffers.queue.release(old);
        let new = self.buffers.take_place(settings.last, account, now);
        places.add(&mut self.buffers.queue, settings.last, new);
    }

    /// Lets one class that is within its share again trade a place in the last buffer for one in
    /// its own. Without that, the end of a burst would wait behind the lowest class however little
    /// its own class sent afterwards.
    #[inline(never)]
    pub(super) fn reclaim_place(
        &mut self,
        settings: &Settings,
        counters: &mut Counters,
        now: Nanos,
    ) {
        self.may_have_excess = false;
        let mut classes =
            (0..MAX_CLASSES).map(Class::new).take_while(|&class| class < settings.last);
        let Some(class) = classes.find(|&class| checkpoint(self).may_reclaim(settings, class, now))
        else {
            return;
        };
        self.current.buffer = class;

        let this = checkpoint(self);
        let class = this.current.buffer;
        let account = settings.classes[class].account;
        let places = nearby(&mut this.fair.class_mut(account).places);
        places.give_up(&mut this.buffers.queue, settings.last);
        let id = this.buffers.take_place(class, account, now);
        places.add(&mut this.buffers.queue, class, id);
        let this = checkpoint(this);
        this.buffers.after_arrival(settings, counters, this.current.buffer);
    }

    #[inline(always)]
    fn may_reclaim(&mut self, settings: &Settings, class: Class, now: Nanos) -> bool {
        let (own, queue) = (&settings.classes[class], &self.buffers.queue);
        let queues = self.fair.class_mut(own.account);
        if !own.trades_places || queues.places.admitted_to(settings.last) == 0 {
            return false;
        }
        self.may_have_excess = true;
        let old = queue.place(queues.places.newest(settings.last));
        old.buffer > class
            && queue.level(class) < settings.threshold(class)
            && settings.due(old.stamp) >= settings.due(Stamp::new(now, class))
            && (own.share.is_whole_link()
                || queues.share.allows(&own.share, settings.max_charge, false, now))
    }
}
