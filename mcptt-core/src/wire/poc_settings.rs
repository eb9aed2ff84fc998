//! A client's service settings (TS 24.379 7.4.1, RFC 4354).

use super::{
    BodyError,
    xml::{self, Element},
};
use crate::flow::AnswerMode;

const ANSWER_MODES: [(&str, AnswerMode); 2] =
    [("automatic", AnswerMode::Auto), ("manual", AnswerMode::Manual)];

/// An `application/poc-settings+xml` body.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct PocSettings {
    /// The `id` of its `entity`. A document without one has no settings.
    pub client_id: Option<String>,
    /// How the client answers calls.
    pub answer_mode: Option<AnswerMode>,
}

impl PocSettings {
    /// The MIME type.
    pub const CONTENT_TYPE: &str = "application/poc-settings+xml";

    /// Reads a body. A setting that cannot be understood is left out.
    pub fn parse(bytes: &[u8]) -> Result<Self, BodyError> {
        xml::read(bytes, "poc-settings", |root| {
            let entity = xml::named(root, "entity").next();
            let mode = xml::named(root, "answer-mode").find_map(|it| xml::value::<String>(it).ok());
            let is_mode =
                |name: &str| mode.as_ref().is_some_and(|it| it.eq_ignore_ascii_case(name));
            Ok(Self {
                client_id: entity.and_then(|entity| entity.attribute("id")).map(str::to_owned),
                answer_mode: ANSWER_MODES.iter().find(|(name, _)| is_mode(name)).map(|it| it.1),
            })
        })
    }

    /// Writes the body.
    pub fn to_xml(&self) -> String {
        let mode = ANSWER_MODES.iter().find(|(_, mode)| Some(*mode) == self.answer_mode);
        let mode = mode.map(|(name, _)| {
            Element::new("am-settings").child(Element::new("answer-mode").text(name))
        });
        let entity = self
            .client_id
            .as_ref()
            .map(|id| Element::new("entity").attribute("id", id).children(mode));
        Element::new("poc-settings")
            .children(entity)
            .document("urn:oma:params:xml:ns:poc:poc-settings")
    }
}
