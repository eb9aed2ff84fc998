//! One LMR system: its settings, and what has happened on it since its adapter started.

use std::time::Instant;

use iwf_speech::plan::{LmrId, Vocoder};
use lmr_adapters::{Talkgroup, notice::NoticeLog};
use mcptt_core::{flow::SessionType, media::SpeechCodec};

use super::{
    Interworking,
    metrics::LmrMetrics,
    pool::Pool,
    settings::{LmrSettings, Reach},
};
use crate::node::report;

#[derive(Debug)]
pub(super) struct Lmr {
    /// Replaced by a reload, as are the metrics.
    pub settings: LmrSettings,
    pub metrics: LmrMetrics,
    /// Kept over a reload.
    pub state: LmrState,
}

#[derive(Debug, Default)]
pub(super) struct LmrState {
    pub link_up: bool,
    /// The adapter has reported that its far end has private calls.
    pub private_calls_confirmed: bool,
    pub pool: Pool,
    /// Limits the rate of log lines about what is dropped.
    pub log: NoticeLog,
    /// The DTMF keys that have matched nothing yet, and when the last came.
    pub dtmf: Option<(String, Instant)>,
}

impl Lmr {
    /// Whether a call of this type is addressed to each of its radios, and not to a talkgroup.
    pub(super) fn calls_radio_privately(&self, session_type: SessionType) -> bool {
        let capabilities = &self.settings.capabilities;
        let is_supported =
            self.state.private_calls_confirmed || !capabilities.private_calls_unconfirmed;
        capabilities.private_calls
            && (self.settings.reach == Reach::Private
                || session_type == SessionType::Private && is_supported)
    }

    /// Whether a private call is a session that is set up before anyone talks, as on P25. A radio
    /// then has one at a time, and cannot address its transmissions to anyone else.
    pub(super) fn sets_up_private_calls(&self) -> bool {
        let capabilities = &self.settings.capabilities;
        capabilities.private_calls
            && capabilities.floor_control
            && capabilities.signals_between_radios
    }

    pub(super) fn set_link(&mut self, up: bool) {
        if std::mem::replace(&mut self.state.link_up, up) != up {
            self.metrics.link_up.set(u8::from(up));
            match up {
                true => tracing::info!(lmr = %self.settings.name, "link up"),
                false => tracing::warn!(lmr = %self.settings.name, "link down"),
            }
        }
    }
}

impl Interworking {
    /// The state of each LMR system and its pool, for the admin API.
    pub(crate) fn links(&self) -> Vec<report::Link> {
        let link = |lmr: &Lmr| {
            let lease = |&talkgroup: &Talkgroup| report::Lease {
                talkgroup: talkgroup.0,
                call: lmr.state.pool.holder_of(talkgroup).map(|call| call.0),
            };
            report::Link {
                name: lmr.settings.name.to_string(),
                kind: lmr.settings.kind.to_owned(),
                up: lmr.state.link_up,
                pool: lmr.settings.pool.iter().map(lease).collect(),
            }
        };
        self.lmrs.values().map(link).collect()
    }

    pub(super) fn is_link_up(&self, lmr: LmrId) -> bool {
        self.lmrs.get(&lmr).is_some_and(|lmr| lmr.state.link_up)
    }

    /// The one codec of a system that only passes frames through.
    pub(super) fn own_codec(&self, lmr: LmrId) -> Option<SpeechCodec> {
        self.lmrs
            .get(&lmr)
            .filter(|lmr| lmr.settings.speech.vocoder == Vocoder::None)?
            .settings
            .speech
            .lmr_codec()
    }
}
