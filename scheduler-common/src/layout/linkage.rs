//! How the compiled qdisc is bound to the running kernel.
//!
//! aya can neither call kernel functions nor relocate field offsets from Rust yet. So the program
//! holds placeholders, and the loader replaces each with what the kernel's BTF says.

macro_rules! placeholders {
    ($(#[$doc:meta])* $name:ident { $($variant:ident = $kernel:literal,)+ }) => {
        $(#[$doc])*
        #[derive(Clone, Copy)]
        pub enum $name { $($variant),+ }

        impl $name {
            /// The kernel's names, in the variants' order.
            pub const NAMES: &[&str] = &[$($kernel),+];
        }
    };
}

placeholders!(
    /// A kernel function. The program calls helper number [`Kfunc::FIRST`] plus the variant's.
    Kfunc {
        SkbDrop = "bpf_qdisc_skb_drop",
        WatchdogSchedule = "bpf_qdisc_watchdog_schedule",
        BstatsUpdate = "bpf_qdisc_bstats_update",
        FreeSkb = "bpf_kfree_skb",
        DynptrFromSkb = "bpf_dynptr_from_skb",
        CountNew = "bpf_iter_num_new",
        CountNext = "bpf_iter_num_next",
        CountDestroy = "bpf_iter_num_destroy",
    }
);

impl Kfunc {
    pub const FIRST: i32 = 0x4000_0000;
}

placeholders!(
    /// A field of a kernel struct. The program loads or stores at offset [`Field::FIRST`] plus
    /// the variant's, which no real access uses.
    Field {
        Len = "sk_buff.len",
        DataLen = "sk_buff.data_len",
        Data = "sk_buff.data",
        Head = "sk_buff.head",
        Tail = "sk_buff.tail",
        End = "sk_buff.end",
        NetworkHeader = "sk_buff.network_header",
        Mark = "sk_buff.mark",
        Priority = "sk_buff.priority",
        VlanProto = "sk_buff.vlan_proto",
        VlanTci = "sk_buff.vlan_tci",
        // The control block starts with the length that qdiscs count.
        PacketLen = "sk_buff.cb",
        Segments = "skb_shared_info.gso_segs",
        QueueLength = "Qdisc.q.qlen",
        Backlog = "Qdisc.qstats.backlog",
        Drops = "Qdisc.qstats.drops",
        Overlimits = "Qdisc.qstats.overlimits",
    }
);

impl Field {
    pub const FIRST: i16 = -0x7000;
}

/// The section that stands for the attachment's [`super::Shared`] in the compiled programs.
pub const SHARED_SECTION: &str = ".bss.shared";
