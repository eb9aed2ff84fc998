//! Reading XML within limits, and writing it so that text stays text.

use std::{fmt::Display, str::FromStr};

use quick_xml::{Reader, escape::escape, events::Event};
use roxmltree::{Document, Node};

use super::BodyError;

/// The deepest standard body has eight levels. The tree parser recurses, so depth must be bounded.
const MAX_DEPTH: usize = 32;
/// Of an element and those around it. The tree parser compares attributes and namespaces in pairs.
const MAX_ATTRIBUTES: usize = 64;

/// Parses a document whose root must be `root`, and hands that element to `read`.
pub(super) fn read<T>(
    bytes: &[u8],
    root: &'static str,
    read: impl FnOnce(Node<'_, '_>) -> Result<T, String>,
) -> Result<T, BodyError> {
    let parse = || {
        let text = str::from_utf8(bytes).map_err(|_| "not UTF-8")?;
        let text = text.trim_start_matches('\u{FEFF}').trim();
        check_shape(text)?;
        let document = Document::parse(text).map_err(|error| error.to_string())?;
        if document.root_element().tag_name().name() != root {
            return Err("wrong root element".to_owned());
        }
        read(document.root_element())
    };
    parse().map_err(|why| BodyError::new(root, why))
}

/// Refuses a document that would cost the tree parser too much stack or time.
fn check_shape(text: &str) -> Result<(), String> {
    let count = |wanted| text.bytes().filter(|&byte| byte == wanted).count();
    // Most bodies are too small to break either limit, and need no second pass.
    if count(b'<') <= MAX_DEPTH && count(b'=') <= MAX_ATTRIBUTES {
        return Ok(());
    }
    let mut reader = Reader::from_str(text);
    // For each open element: its attributes, with those of the elements around it.
    let mut open = Vec::new();
    loop {
        let event = reader.read_event().map_err(|error| error.to_string())?;
        match &event {
            Event::Start(_) if open.len() == MAX_DEPTH => {
                return Err("nested too deeply".to_owned());
            }
            Event::Start(tag) | Event::Empty(tag) => {
                let own = tag.attributes().with_checks(false).take(MAX_ATTRIBUTES + 1).count();
                let attributes = own + open.last().unwrap_or(&0);
                if attributes > MAX_ATTRIBUTES {
                    return Err("too many attributes".to_owned());
                }
                open.extend(matches!(event, Event::Start(_)).then_some(attributes));
            }
            Event::End(_) => drop(open.pop()),
            Event::Eof => return Ok(()),
            // No other event opens or closes an element.
            _ => {}
        }
    }
}

/// The elements called `name` at any depth below `node`, in whichever namespace.
pub(super) fn named<'a, 'i>(
    node: Node<'a, 'i>,
    name: &'a str,
) -> impl Iterator<Item = Node<'a, 'i>> {
    node.descendants().filter(move |node| node.is_element() && node.tag_name().name() == name)
}

/// The value of an element, whether it is bare or wrapped in one more element.
pub(super) fn value<T: FromStr<Err: Display>>(node: Node<'_, '_>) -> Result<T, String> {
    let name = node.tag_name().name();
    if node.attribute("type") == Some("Encrypted") {
        return Err(format!("{name} is encrypted"));
    }
    let holder = node.first_element_child().unwrap_or(node);
    let text: String =
        holder.children().filter(Node::is_text).filter_map(|text| text.text()).collect();
    text.trim().parse().map_err(|error| format!("{name}: {error}"))
}

pub(super) fn attribute<T: FromStr<Err: Display>>(
    node: Node<'_, '_>,
    name: &str,
) -> Result<T, String> {
    node.attribute(name).unwrap_or_default().parse().map_err(|error| format!("{name}: {error}"))
}

/// XML 1.0 has no way to write the characters that its clause 2.2 leaves out.
fn escaped(text: impl Display) -> String {
    let forbidden = |character| {
        matches!(character, '\0'..' ' | '\u{FFFE}' | '\u{FFFF}') && !"\t\n\r".contains(character)
    };
    escape(text.to_string().replace(forbidden, "\u{FFFD}")).into_owned()
}

/// An element under construction.
pub(super) struct Element {
    name: &'static str,
    attributes: String,
    content: String,
}

impl Element {
    pub(super) fn new(name: &'static str) -> Self {
        Self { name, attributes: String::new(), content: String::new() }
    }

    pub(super) fn attribute(mut self, name: &str, value: impl Display) -> Self {
        self.attributes += &[" ", name, "=\"", &escaped(value), "\""].concat();
        self
    }

    pub(super) fn text(mut self, text: impl Display) -> Self {
        self.content += &escaped(text);
        self
    }

    pub(super) fn child(self, child: Self) -> Self {
        self.children([child])
    }

    pub(super) fn children(mut self, children: impl IntoIterator<Item = Self>) -> Self {
        for child in children {
            child.write(&mut self.content);
        }
        self
    }

    pub(super) fn unless_empty(self) -> Option<Self> {
        (!self.content.is_empty()).then_some(self)
    }

    pub(super) fn document(self, namespace: &str) -> String {
        let mut document = String::from("<?xml version=\"1.0\" encoding=\"UTF-8\"?>\r\n");
        self.attribute("xmlns", namespace).write(&mut document);
        document
    }

    fn write(&self, markup: &mut String) {
        let Self { name, attributes, content } = self;
        let pieces = ["<", name, attributes, ">", content, "</", name, ">"];
        markup.reserve(pieces.iter().map(|piece| piece.len()).sum());
        markup.extend(pieces);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn hostile_documents_are_refused() {
        let deep = format!("<r>{}", "<a>".repeat(20_000));
        let entity = r#"<!DOCTYPE r [<!ENTITY e "x">]><r>&e;</r>"#;
        for text in [deep.as_str(), entity, "<r>", "<other/>", ""] {
            assert!(read(text.as_bytes(), "r", |_| Ok(())).is_err(), "{text:.40}");
        }
    }

    #[test]
    fn markup_in_a_value_comes_back_as_text() {
        let text = r#"</r><x a="1">&"#;
        let document = Element::new("r").attribute("a", text).text(text).document("urn:x");
        let both =
            |root: Node| Ok((value::<String>(root)?, root.attribute("a").unwrap().to_owned()));
        assert_eq!(read(document.as_bytes(), "r", both), Ok((text.into(), text.into())));
    }
}
