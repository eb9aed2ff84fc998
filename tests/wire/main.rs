//! Scenarios between real `iwf` processes and simulated users, on loopback.

mod calls {
    mod amr_wb_codecs;
    mod bad_input;
    mod both_sides_hear_each_other;
    mod codecs_and_transports;
    mod demo;
    mod floor_source;
    mod information_elements;
    mod late_grant;
    mod many_legs_one_call;
    mod no_echo;
}

mod emergencies {
    mod alarms;
    mod details;
    mod draining;
    mod fallback;
    mod group_alerts;
    mod speech;
}

mod limits {
    mod failed_adapter;
    mod floods;
    mod shedding;
    mod sizes;
    mod stalls;
}

mod mcptt;

mod operation {
    mod admin_api;
    mod life_cycle;
    mod reload;
    mod security;
    mod test_client;
}

mod own_codec;
mod p25;

mod procedures {
    mod around_the_call;
    mod call_types;
    mod criteria;
    mod elements;
    mod group_release;
    mod invitations;
    mod migration;
    mod modification;
    mod systems;
}

mod radios;

mod recovery {
    mod dead_legs;
    mod restarts;
    #[cfg(unix)]
    mod suspended_process;
    mod without_the_server;
}

mod between_radios;
mod clients;
mod rtp;
mod sessions;
mod sip;
