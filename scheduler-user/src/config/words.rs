//! Settings that take one of a few words, in any letter case.

use super::text::{serde_as_text, unknown};
use clap::ValueEnum;
use clap::builder::{PossibleValue, TypedValueParser};
use scheduler_common::settings::{AckFilter, BufferRule, Discipline, Excess, FlowMode, HostSide};
use std::{ffi::OsStr, fmt, marker::PhantomData, str::FromStr};

/// Has a flag list its words in the help as clap would, but refuse others as the file does.
#[derive(Clone)]
pub struct WordParser<T>(PhantomData<T>);

impl<T: ValueEnum + FromStr<Err = String> + Send + Sync + 'static> TypedValueParser
    for WordParser<T>
{
    type Value = T;

    fn parse_ref(
        &self,
        command: &clap::Command,
        flag: Option<&clap::Arg>,
        value: &OsStr,
    ) -> Result<T, clap::Error> {
        TypedValueParser::parse_ref(&<T as FromStr>::from_str, command, flag, value)
    }

    fn possible_values(&self) -> Option<Box<dyn Iterator<Item = PossibleValue> + '_>> {
        Some(Box::new(T::value_variants().iter().filter_map(T::to_possible_value)))
    }
}

/// clap prefers its own parser for any `ValueEnum`, so a flag must name this one.
pub trait Word: Sized {
    const PARSER: WordParser<Self> = WordParser(PhantomData);
}

macro_rules! words {
    ($(#[$doc:meta])* $name:ident, $kind:literal, { $($variant:ident = $word:literal $(| $alias:literal)*,)+ }) => {
        $(#[$doc])*
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        pub enum $name { $($variant),+ }

        impl $name {
            pub const fn word(self) -> &'static str {
                match self { $(Self::$variant => $word),+ }
            }
        }

        impl Word for $name {}

        impl FromStr for $name {
            type Err = String;

            fn from_str(text: &str) -> Result<Self, String> {
                <Self as ValueEnum>::from_str(text, true).map_err(|_| unknown($kind, text, &[$($word),+]))
            }
        }

        impl ValueEnum for $name {
            fn value_variants<'a>() -> &'a [Self] {
                &[$(Self::$variant),+]
            }

            fn to_possible_value(&self) -> Option<PossibleValue> {
                Some(match self { $(Self::$variant => PossibleValue::new($word)$(.alias($alias))*),+ })
            }
        }

        impl fmt::Display for $name {
            fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
                f.pad(self.word())
            }
        }

        serde_as_text!($name);
    };
}

words!(BackendChoice, "back end", {
    Auto = "auto",
    Qdisc = "qdisc",
    Relay = "relay",
});

words!(Preset, "preset", {
    Besteffort = "besteffort",
    Diffserv3 = "diffserv3",
    Diffserv4 = "diffserv4",
    Diffserv8 = "diffserv8",
    Precedence = "precedence",
    Ler = "ler",
});

words!(Switch, "setting", {
    On = "on" | "true" | "yes",
    Off = "off" | "false" | "no",
});

words!(
    /// CAKE's flow and host modes.
    Isolation, "isolation mode", {
    Flowblind = "flowblind",
    Srchost = "srchost",
    Dsthost = "dsthost",
    Hosts = "hosts",
    Flows = "flows",
    DualSrchost = "dual-srchost",
    DualDsthost = "dual-dsthost",
    TripleIsolate = "triple-isolate",
});

/// Words that name the variants of one of the engine's enums.
macro_rules! engine_words {
    ($name:ident for $engine:ident, $kind:literal, { $($variant:ident = $word:literal $(| $alias:literal)*,)+ }) => {
        words!($name, $kind, { $($variant = $word $(| $alias)*,)+ });

        impl From<$name> for $engine {
            fn from(name: $name) -> Self {
                match name { $($name::$variant => Self::$variant),+ }
            }
        }

        impl From<$engine> for $name {
            fn from(value: $engine) -> Self {
                match value { $($engine::$variant => Self::$variant),+ }
            }
        }
    };
}

engine_words!(DisciplineName for Discipline, "discipline", {
    Fsb = "fsb",
    FsbStrict = "fsb-strict",
    Fifo = "fifo",
    Hol = "hol",
    Pj = "pj",
    Mbp = "mbp",
    Jos = "jos" | "m-hol",
    Jia1 = "jia1",
    Jia2 = "jia2",
});

engine_words!(BufferRuleName for BufferRule, "buffer rule", {
    Nested = "nested",
    Shared = "shared",
    Partial = "partial",
    Separate = "separate",
});

engine_words!(ExcessName for Excess, "action", {
    Demote = "demote",
    Drop = "drop",
});

engine_words!(FlowModeName for FlowMode, "flow mode", {
    Fair = "fair",
    Wfq = "wfq",
    Las = "las",
    Off = "off" | "false" | "no",
});

engine_words!(AckFilterName for AckFilter, "ACK filter", {
    Off = "off" | "false" | "no",
    On = "on" | "true" | "yes",
    Aggressive = "aggressive",
});

engine_words!(HostSideName for HostSide, "side", {
    Source = "source" | "src",
    Destination = "destination" | "dst",
    Both = "both",
    Off = "off" | "false" | "no",
});
