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
        SkbHash = "bpf_skb_get_hash",
        ConnectionLookup = "bpf_skb_ct_lookup",
        ConnectionRelease = "bpf_ct_release",
        ReadOnlyCast = "bpf_rdonly_cast",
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
        Hash = "sk_buff.hash",
        ArrivedOn = "sk_buff.skb_iif",
        Priority = "sk_buff.priority",
        VlanProto = "sk_buff.vlan_proto",
        VlanTci = "sk_buff.vlan_tci",
        // The control block starts with the length that qdiscs count.
        PacketLen = "sk_buff.cb",
        // Programs see the control block from its ninth byte, and this is their `cb[4]`.
        LastHookWord = "sk_buff.cb+24",
        // Programs see this as `tc_classid`.
        ClassId = "sk_buff.cb+6",
        // A kernel that is built without conntrack lacks it, and the program then never reads it.
        Connection = "sk_buff._nfct",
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

placeholders!(
    /// A field that the tc hooks read if the kernel says where it is. Some are build options.
    Member {
        Next = "sk_buff.next",
        Device = "sk_buff.dev",
        Head = "sk_buff.head",
        Data = "sk_buff.data",
        End = "sk_buff.end",
        NetworkHeader = "sk_buff.network_header",
        TransportHeader = "sk_buff.transport_header",
        InnerNetworkHeader = "sk_buff.inner_network_header",
        Encapsulation = "sk_buff.encapsulation",
        Route = "sk_buff._skb_refdst",
        Connection = "sk_buff._nfct",
        Extensions = "sk_buff.active_extensions",
        Decrypted = "sk_buff.decrypted",
        Unreadable = "sk_buff.unreadable",
        Switched = "sk_buff.offload_fwd_mark",
        TransmitFlags = "skb_shared_info.tx_flags",
        Segments = "skb_shared_info.gso_segs",
        GsoType = "skb_shared_info.gso_type",
        FragmentList = "skb_shared_info.frag_list",
        RouteFlags = "dst_entry.flags",
        RouteTransform = "dst_entry.xfrm",
        IngressChains = "net_device.nf_hooks_ingress",
        EgressChains = "net_device.nf_hooks_egress",
        IngressPrograms = "net_device.tcx_ingress",
        DeviceList = "net_device.dev_list",
        Namespace = "net_device.nd_net",
        Devices = "net.dev_base_head",
        Programs = "bpf_mprog_entry.fp_items",
        Bundle = "bpf_mprog_entry.parent",
        BundleInHook = "tcx_entry.bundle",
        Filters = "tcx_entry.miniq",
        Tuples = "nf_conn.tuplehash",
        ConnectionMark = "nf_conn.mark",
        TupleSource = "nf_conntrack_tuple_hash.tuple.src.u3",
        Depth = "softnet_data.xmit.recursion",
    }
);

/// What the tc hooks can see on this kernel. The loader writes it into their read-only data, so
/// the verifier skips the code that this kernel would refuse.
#[derive(Clone, Copy, bytemuck::Pod, bytemuck::Zeroable)]
#[repr(C)]
pub struct Sight {
    /// Nonzero if they may read the kernel's structs. That takes BTF.
    pub structs: u32,
    /// Nonzero if they may read those without a helper, at a sixth of its cost, as from Linux 6.17.
    pub direct_loads: u32,
    /// Nonzero if the kernel has IPsec, and so its helper.
    pub ipsec: u32,
    /// The size of a `struct nf_conntrack_tuple_hash`, or zero if connections cannot be read.
    pub connection_tuple_bytes: u32,
    /// Nonzero if a hook may look a connection up.
    pub connection_lookup: u32,
    /// Each [`Member`] has one more than its offset in bits here, or zero if there is no such
    /// field.
    pub members: [u32; Member::NAMES.len()],
}

impl Sight {
    pub const SYMBOL: &str = "SIGHT";
    /// The program loads this constant where it wants the address of [`Self::PER_CPU_VARIABLE`].
    pub const PER_CPU_PLACEHOLDER: i32 = 0x4f5b_0c90;
    pub const PER_CPU_VARIABLE: &str = "softnet_data";
}
