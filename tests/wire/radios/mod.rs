//! Radios in calls.

mod analog;
mod emergency;
mod faults;
mod membership;
mod migration;
mod other_roles;
mod outside_adapter;
mod presence;
mod radio_to_radio;
mod reaching;
mod refusals;
mod standing_groups;
mod triggers;
