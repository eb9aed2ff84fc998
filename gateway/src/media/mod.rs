//! The speech path. Signalling tells the [`MediaPlane`] who talks and who listens, in a [`plan`].

pub(crate) mod ambeserver;
mod bridge;
pub(crate) mod codec;
mod driver;
pub(crate) mod latch;
mod meters;
pub(crate) mod plan;
mod settings;

pub(crate) use self::{
    bridge::fuzz::check_datagrams, driver::MediaPlane, meters::announce_codec, settings::Settings,
};
