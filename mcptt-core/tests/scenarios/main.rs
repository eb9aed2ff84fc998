//! Each procedure in virtual time, with the exact sequence of its flows.

#![allow(clippy::unwrap_used, reason = "a failed step fails the scenario")]

mod crossing_messages;
mod first_leg;
mod former_members;
mod membership;
mod migrants;
mod net;
mod private_call_to_alias;
mod ts23280_10_16_7_migration;
mod ts23379_10_19_3_1_1_setup_by_list;
mod ts23379_10_19_3_1_2_release;
mod ts23379_10_19_3_1_4_modify_participants;
mod ts23379_10_19_3_1_6_modify_criteria;
mod ts23379_10_19_3_2_3_criteria;
mod ts23379_10_6_2_4_1_2_group_call_release;
mod ts24379_10_1_2_chat_sessions;
mod ts24379_12_1_group_emergency_alert;
mod ts24379_12_1a_emergency_alert;
mod ts24379_17_5_participant_notifications;
mod ts24379_17_call_types;
mod ts24380_6_2_floor_participant;
mod ts24380_6_3_floor_control_server;
mod without_floor_control;
