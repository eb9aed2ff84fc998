//! Radios in calls.

mod emergency;
mod faults;
mod membership;
mod migration;
mod other_roles;
mod outside_adapter;
mod presence;
mod reaching;
mod standing_groups;
mod triggers;
