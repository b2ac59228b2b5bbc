use crate::program::{anywhere, assert_near, column, json, warns};
use serde_json::Value;

const SLOTTED: [&str; 7] = ["fifo", "hol", "pj", "mbp", "jos", "jia1", "jia2"];

fn delays(words: &str) -> Vec<f64> {
    column(&json(&format!("analyze {words}")), "mean_delay")
}

#[test]
fn an_unstable_load_gets_a_message() {
    for model in SLOTTED.into_iter().chain(["geg1"]) {
        for load in ["0.7,0.3", "0.9,0.6"] {
            anywhere().refuses(&format!("analyze {model} --load {load}"), 1, "unstable");
        }
    }
    anywhere().refuses("analyze hol --load 0.7,0.2,0.1", 1, "unstable");
}

#[test]
fn a_finite_queue_under_overload_loses_the_excess() {
    let answer = json("analyze fsb --load 4 --thresholds 2000");
    for field in ["overflow_probability", "exact_overflow_probability"] {
        assert_near(&column(&answer, field), &[0.75], 1e-9);
    }
    assert_near(&column(&answer, "throughput"), &[1.0], 1e-9);
    assert!(warns(&answer, "unstable"));

    let answer = json("analyze mm1k --load 2,2 --thresholds 50,100");
    assert_near(&column(&answer["schemes"][1], "loss_probability"), &[0.5, 1.0], 1e-9);
    assert!(warns(&answer, "unstable"));
}

/// JSON has no NaN: one would be printed as null.
fn is_sound(value: &Value) -> bool {
    match value {
        Value::Null => false,
        Value::Array(items) => items.iter().all(is_sound),
        Value::Object(fields) => fields.iter().all(|(name, it)| name == "power" || is_sound(it)),
        other => other.as_f64().is_none_or(|number| number >= 0.0),
    }
}

#[test]
fn extreme_loads_give_numbers() {
    let laws = ["--inputs 2", "--inputs 10000", "--arrivals geometric", "--arrivals poisson"];
    for load in ["1e-6,1e-6", "1e-6,0.9999", "0.9999,1e-6", "0.49999,0.5"] {
        let slotted = SLOTTED.iter().flat_map(|model| laws.map(|law| format!("{model} {law}")));
        for model in slotted.chain(["fsb", "mm1k", "geg1"].map(String::from)) {
            let answer = json(&format!("analyze {model} --load {load}"));
            assert!(is_sound(&answer), "{model} at {load}: {answer}");
        }
    }
}

#[test]
fn rare_jumps_tend_to_strict_priority() {
    let strict = delays("hol --load 0.4,0.3");
    for model in ["pj --jump-after 2000", "mbp --jump-probability 0", "mbp --jump-probability 1e-8"]
    {
        assert_near(&delays(&format!("{model} --load 0.4,0.3")), &strict, 1e-5);
    }
    let at_once = delays("pj --jump-after 0 --load 0.4,0.3");
    assert_near(&delays("mbp --jump-probability 1 --load 0.4,0.3"), &at_once, 1e-9);
}

#[test]
fn the_distribution_of_jos_has_its_stated_moments() {
    for law in ["binomial", "geometric", "poisson"] {
        for load in ["0.05,0.6", "0.6,0.05", "0.001,0.001"] {
            let answer =
                json(&format!("analyze jos --load {load} --arrivals {law} --distribution 400"));
            for class in answer["classes"].as_array().unwrap() {
                let chances = (1..).zip(class["delay_distribution"].as_array().unwrap());
                let moment = |power| -> f64 {
                    chances
                        .clone()
                        .map(|(n, p)| f64::from(n).powi(power) * p.as_f64().unwrap())
                        .sum()
                };
                let stated = ["mean_delay", "delay_variance"].map(|it| class[it].as_f64().unwrap());
                let summed = [moment(0), moment(1), moment(2) - moment(1).powi(2)];
                assert_near(&summed, &[1.0, stated[0], stated[1]], 1e-6);
            }
        }
    }
}

#[test]
fn the_tail_regime_changes_at_the_transition_load() {
    for (load, regime) in [(0.1, "non-geometric"), (0.20806075, "transition"), (0.5, "geometric")] {
        assert_eq!(json(&format!("analyze jos --load {load},0.4"))["tail"]["regime"], regime);
    }
}

#[test]
fn the_largest_burstiness_just_meets_the_target() {
    let traffic = "analyze geg1 --load 0.2,0.3 --sizes exponential";
    let most = json(&format!("{traffic} --burstiness 2,3 --delays 1ms,20ms"));
    assert!(most["classes"][0]["max_burstiness"].is_null() && warns(&most, "class 0 misses"));
    let at_most =
        json(&format!("{traffic} --burstiness 2,{}", most["classes"][1]["max_burstiness"]));
    assert_near(&column(&at_most, "mean_sojourn_seconds")[1..], &[0.02], 1e-9);
}

#[test]
fn bad_requests_get_their_cause() {
    for (words, status, message) in [
        ("jos --load 0.2,0.2,0.2", 2, "two classes"),
        ("hol --load -0.1,0.2", 2, "a load"),
        ("fsb --load 0.2,0.2 --thresholds 9,9", 2, "must rise"),
        ("geg1 --load 0.2,0.2 --sizes 1,1,1", 2, "3 values for 2 classes"),
        ("hol --load 0.2 --arrivals geometric --inputs 4", 2, "binomial"),
        ("mm1k --load 0.4,0.4 --thresholds 5000,9000", 1, "too large"),
    ] {
        anywhere().refuses(&format!("analyze {words}"), status, message);
    }
}
