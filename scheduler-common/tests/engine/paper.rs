//! The examples of Chang and Lee's paper, and the two cases where the default departs from it.

use crate::rig::Rig;
use scheduler_common::settings::Discipline;
use scheduler_common::{Class, Settings, bound};

fn strict(thresholds: &[u16]) -> Settings {
    let mut settings = Settings::new(thresholds, 1);
    settings.discipline = Discipline::FsbStrict;
    settings
}

/// Fills the buffers without earning credits, then makes one arrival under the paper's rules.
/// Returns Q_i, the credits, and the order of departure by order of arrival.
fn figure(fill: [usize; 3], arrival: usize) -> ([u32; 3], [u32; 3], Vec<u32>) {
    let settings = strict(&[6, 12, 18]);
    let mut without_credits = settings;
    without_credits.discipline = Discipline::Hol;
    let mut rig = Rig::new(&without_credits);
    (0..3).flat_map(|class| vec![class; fill[class]]).for_each(|class| _ = rig.arrive(class));
    rig.configure(&settings);
    rig.arrive(arrival);
    let buffers = [0, 1, 2].map(Class::new);
    (buffers.map(|it| rig.engine.level(it)), buffers.map(|it| rig.engine.credit(it)), rig.drain())
}

#[test]
fn figure_4_an_overflow_goes_to_the_tail_of_the_next_buffer_and_earns_it_nothing() {
    assert_eq!(figure([4, 8, 2], 1), ([4, 12, 15], [0, 0, 0], (0..15).collect()));
}

#[test]
fn figure_5_an_arrival_pushes_one_packet_down_and_promotes_another() {
    let (levels, credits, order) = figure([4, 8, 2], 0);
    assert_eq!((levels, credits), ([6, 12, 15], [0, 0, 1]));
    assert_eq!(order, [0, 1, 2, 3, 14, 4, 5, 6, 7, 8, 9, 10, 11, 12, 13]);
}

#[test]
fn the_papers_worst_case_of_100_is_exceeded_at_148() {
    let settings = Settings::new(&[50, 75], 1);
    let mut rig = Rig::new(&settings);
    let last = (0..74).map(|_| rig.arrive(1).unwrap()).last();
    let mut departures = 0;
    // Each arrival promotes one packet, so buffer 0 is empty again after two departures.
    let place = loop {
        if departures % 2 == 0 {
            rig.arrive(0);
        }
        departures += 1;
        if rig.dequeue() == last {
            break departures;
        }
    };
    assert_eq!((place, rig.total(|class| class.overflows)), (148, 0));
    assert_eq!(bound::departures(&settings, Class::new(1)), Some(150));
}

#[test]
fn the_letter_of_the_paper_starves_and_the_default_does_not() {
    let leaves_under_a_flood = |settings| {
        let mut rig = Rig::new(&settings);
        (0..3).for_each(|_| _ = rig.arrive(0));
        let waiting = rig.arrive(1);
        (0..1000).any(|_| rig.arrive(0).is_some() && rig.dequeue() == waiting)
    };
    assert!(!leaves_under_a_flood(strict(&[4, 8])));
    assert!(leaves_under_a_flood(Settings::new(&[4, 8], 1)));
}
