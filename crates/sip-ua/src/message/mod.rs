//! Requests and responses.
//!
//! `sipx-sip` parses a received message, which is then kept as text and read field by field on
//! demand. Every setter escapes or replaces control characters, so a value from outside cannot end
//! its header field and inject another.

mod address;
mod content;
mod grammar;
mod method;
mod multipart;
mod request;
mod response;
mod uri;
mod via;
mod wire;

pub use address::NameAddr;
pub use content::Content;
pub use grammar::{Quoted, parameter};
pub(crate) use grammar::{before_parameters, seconds, split_outside_quotes, unquote};
pub use method::Method;
pub use multipart::Part;
pub use request::Request;
pub use response::Response;
pub use uri::Uri;
pub(crate) use via::Via;
pub use wire::Message;
pub(crate) use wire::{content_length, salvage_request};

/// Why some text is not what it should be.
#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
#[error("{0}")]
pub struct ParseError(pub(crate) &'static str);

/// Gives a type that holds a `content` field the accessors and builders of [`Content`].
macro_rules! carries_content {
    ($type:ty) => {
        impl $type {
            /// See [`Content::with_header`].
            pub fn with_header(mut self, name: &str, value: impl std::fmt::Display) -> Self {
                self.content.add_header(name, value);
                self
            }

            /// See [`Content::with_parts`].
            pub fn with_parts(mut self, parts: impl IntoIterator<Item = super::Part>) -> Self {
                self.content = self.content.with_parts(parts);
                self
            }

            /// Adds the header fields of `content`, and takes its body.
            pub fn with_content(mut self, content: Content) -> Self {
                self.content.append(content);
                self
            }
        }

        impl std::ops::Deref for $type {
            type Target = Content;

            fn deref(&self) -> &Content {
                &self.content
            }
        }

        impl std::ops::DerefMut for $type {
            fn deref_mut(&mut self) -> &mut Content {
                &mut self.content
            }
        }
    };
}
use carries_content;
