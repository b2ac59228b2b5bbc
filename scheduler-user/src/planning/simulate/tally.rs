//! What a run has seen so far, in memory that does not grow with it.

use hdrhistogram::Histogram;
use scheduler_common::counters::{Account, Counters};
use scheduler_common::settings::{BufferRule, Discipline, Excess};
use scheduler_common::{Class, Nanos, Scheduler};

/// Slotted delays below this are only counted as they come, which is the fastest way.
pub const SHORT_DELAYS: usize = 1024;

/// One class's sums over one batch. Times are in ticks.
#[derive(Clone, Default)]
pub struct Batch {
    pub arrived: f64,
    pub dropped: f64,
    /// The packets that tried the class's buffer, from this class or a higher one.
    pub offered: f64,
    pub overflows: f64,
    pub sent: f64,
    pub delay: f64,
    pub delay_squared: f64,
    pub sojourn: f64,
    pub past_deadline: f64,
    pub elapsed: f64,
    /// The packets that waited 1, 2, 3… slots.
    pub by_delay: Vec<f64>,
    /// The packets in the class's buffer, summed over time.
    pub content: f64,
}

pub struct ClassTally {
    pub batches: Vec<Batch>,
    pub delays: Histogram<u64>,
    pub max_delay: u64,
    deadline: Nanos,
    open: Batch,
    short: [u64; SHORT_DELAYS],
}

impl ClassTally {
    fn new(deadline: Nanos) -> Self {
        Self {
            batches: Vec::new(),
            delays: Histogram::new(3).expect("three digits are within its range"),
            max_delay: 0,
            deadline,
            open: Batch::default(),
            short: [0; SHORT_DELAYS],
        }
    }

    #[inline(always)]
    pub fn sent_after_slots(&mut self, slots: u64) {
        match self.short.get_mut(slots as usize) {
            Some(count) => *count += 1,
            None => self.sent(Nanos(slots), Nanos(slots), 1),
        }
    }

    pub fn sent(&mut self, delay: Nanos, sojourn: Nanos, packets: u64) {
        let (batch, count, ticks) = (&mut self.open, packets as f64, delay.0 as f64);
        batch.sent += count;
        batch.delay += count * ticks;
        batch.delay_squared += count * ticks * ticks;
        batch.sojourn += count * sojourn.0 as f64;
        if sojourn > self.deadline {
            batch.past_deadline += count;
        }
        self.max_delay = self.max_delay.max(delay.0);
        self.delays.record_n(delay.0, packets).expect("it grows to hold any time on the clock");
    }
}

pub struct Tally {
    pub classes: Vec<ClassTally>,
    /// The ticks since the batch began.
    pub elapsed: f64,
    distribution: usize,
    before: Box<Counters>,
}

impl Tally {
    pub fn new(classes: usize, deadline: Nanos, distribution: usize) -> Self {
        let classes = (0..classes).map(|_| ClassTally::new(deadline)).collect();
        Self { classes, elapsed: 0.0, distribution, before: bytemuck::zeroed_box() }
    }

    /// Forgets everything up to now.
    pub fn restart(&mut self, scheduler: &Scheduler) {
        *self = Self::new(self.classes.len(), self.classes[0].deadline, self.distribution);
        *self.before = scheduler.counters;
    }

    /// Takes what the buffers hold now to stand for `ticks` ticks.
    pub fn sample_contents(&mut self, scheduler: &Scheduler, ticks: u64) {
        let mut above = 0;
        for (index, class) in self.classes.iter_mut().enumerate() {
            let level = scheduler.level(Class::new(index));
            class.open.content += f64::from(level - above) * ticks as f64;
            above = level;
        }
    }

    pub fn close_batch(&mut self, scheduler: &Scheduler) {
        let settings = scheduler.settings();
        let passes_on = settings.buffer_rule == BufferRule::Nested
            && settings.discipline != Discipline::Fifo
            && settings.classes[Class::TOP].overflow == Excess::Demote;
        let mut demoted = 0.0;
        for (index, class) in self.classes.iter_mut().enumerate() {
            let short = std::mem::replace(&mut class.short, [0; SHORT_DELAYS]);
            for (slots, &count) in (0..).zip(&short).filter(|&(_, &count)| count > 0) {
                class.sent(Nanos(slots), Nanos(slots), count);
            }
            let account = Account::new(index);
            let (now, before) = (&scheduler.counters[account], &self.before[account]);
            let arrived = (now.arrived - before.arrived) as f64;
            let overflows = (now.overflows - before.overflows) as f64;
            class.batches.push(Batch {
                arrived,
                dropped: (now.dropped() - before.dropped()) as f64,
                offered: arrived + demoted,
                overflows,
                elapsed: self.elapsed,
                by_delay: short[1..=self.distribution].iter().map(|&count| count as f64).collect(),
                ..std::mem::take(&mut class.open)
            });
            demoted = if passes_on { overflows } else { 0.0 };
        }
        self.elapsed = 0.0;
        *self.before = scheduler.counters;
    }
}
