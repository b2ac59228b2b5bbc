//! Declares a counter together with the name and the description that users see. The JSON, the
//! metrics and the manual's tables all come from these declarations.

/// One of the sums that a `Source` holds.
pub struct Counter<Source> {
    /// The key in JSON. The metric is this between `fsb_` and `_total`.
    pub name: &'static str,
    description: &'static str,
    pub read: fn(&Source) -> u64,
}

impl<Source> Counter<Source> {
    pub const fn new(
        name: &'static str,
        description: &'static str,
        read: fn(&Source) -> u64,
    ) -> Self {
        Self { name, description, read }
    }

    pub fn description(&self) -> &'static str {
        self.description.trim()
    }
}

/// Declares a struct of counters, and `shown()`, which lists those that have a name after `=>`. The doc
/// comment is the description. What is worked out from the fields follows the struct. Every field is made of
/// words, and is stored under its name after `=>`, or else under its own.
#[macro_export]
macro_rules! counters {
    (
        $(#[$attribute:meta])*
        pub struct $source:ident {
            $($(#[doc = $doc:literal])* $field:ident: $type:ty $(=> $name:literal)?,)+
        }
        $($(#[doc = $derived_doc:literal])+ $method:ident() => $derived_name:literal,)*
    ) => {
        $(#[$attribute])*
        pub struct $source {
            $($(#[doc = $doc])* pub $field: $type,)+
        }

        impl $source {
            /// The stored name, the offset and the size of each field.
            pub fn fields() -> impl Iterator<Item = (&'static str, usize, usize)> {
                [$((
                    [$($name,)? stringify!($field)][0],
                    core::mem::offset_of!(Self, $field),
                    size_of::<$type>(),
                )),+]
                .into_iter()
            }

            pub fn shown() -> impl Iterator<Item = $crate::counters::Counter<Self>> {
                use $crate::counters::Counter;
                [
                    $(Some(Counter::new($derived_name, concat!($($derived_doc),+), Self::$method)),)*
                    $({
                        let _description = concat!($($doc),*);
                        None$(.or(Some(Counter::new($name, _description, |it: &Self| it.$field))))?
                    },)+
                ]
                .into_iter()
                .flatten()
            }
        }
    };
}

/// Declares the values of a counter's `reason` label. Each doc comment is that reason's description.
macro_rules! reasons {
    (
        $(#[$attribute:meta])*
        pub enum $enum:ident { $($(#[doc = $doc:literal])+ $variant:ident $(= $number:tt)? => $name:literal,)+ }
    ) => {
        $(#[$attribute])*
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        #[repr(u8)]
        pub enum $enum { $($(#[doc = $doc])+ $variant $(= $number)?),+ }

        impl $enum {
            pub const ALL: [Self; [$($name),+].len()] = [$(Self::$variant),+];

            pub const fn name(self) -> &'static str {
                match self { $(Self::$variant => $name),+ }
            }

            pub fn description(self) -> &'static str {
                match self { $(Self::$variant => concat!($($doc),+).trim()),+ }
            }
        }
    };
}
pub(crate) use reasons;
