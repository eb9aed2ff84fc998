//! Reduces a description to the lines that are used, each in its plainest spelling.
//!
//! Products get `o=`, `b=`, `t=` and white space wrong in many ways. A strict parser would refuse
//! the whole description for that, although nothing in the call depends on it.

/// The `v=`, `c=`, `m=` and `a=` lines of `body`, and the `b=` lines that turn RTCP off.
pub(super) fn tidy(body: &[u8]) -> String {
    let body = String::from_utf8_lossy(body);
    let mut lines = Vec::new();
    // The first `c=` line of the session, and of each stream, is the one that counts.
    let mut has_connection = false;
    for line in body.trim_start_matches('\u{feff}').split(['\r', '\n']) {
        let Some((kind, value)) = line.split_once('=') else { continue };
        let words: Vec<_> =
            value.split([' ', '\t', '\0']).filter(|word| !word.is_empty()).collect();
        let tidied = match (kind.trim(), &words[..]) {
            ("v", [version, ..]) if lines.is_empty() => format!("v={version}"),
            // The address shows its own type, and only multicast has a use for what follows a slash.
            ("c", [.., address]) if !has_connection => {
                has_connection = true;
                format!("c=IN IP4 {}", address.split('/').next().unwrap_or_default())
            }
            ("m", [kind, rest @ ..]) => {
                has_connection = false;
                media_line(kind, rest)
            }
            ("a", [_, ..]) => attribute_line(&words.join(" ")),
            ("b", _) => match words.concat().to_ascii_uppercase().as_str() {
                off @ ("RS:0" | "RR:0") => format!("b={off}"),
                _ => continue,
            },
            _ => continue,
        };
        lines.push(tidied);
    }
    lines.join("\r\n")
}

/// A stream that cannot be read is rejected like any other that is not used. Only a speech stream
/// keeps a wrong port, so that the refusal can name it.
fn media_line(kind: &str, rest: &[&str]) -> String {
    let kind = kind.to_ascii_lowercase();
    let port = rest.first().and_then(|port| port.split('/').next());
    let port = port.filter(|port| kind == "audio" || port.parse::<u16>().is_ok()).unwrap_or("0");
    let protocol = rest.get(1).unwrap_or(&"-");
    let formats = rest.get(2..).filter(|formats| !formats.is_empty()).unwrap_or(&["0"]);
    format!("m={kind} {port} {protocol} {}", formats.join(" "))
}

fn attribute_line(attribute: &str) -> String {
    match attribute.split_once(':') {
        Some((name, value)) => format!("a={}:{}", name.trim().to_ascii_lowercase(), value.trim()),
        None => format!("a={}", attribute.to_ascii_lowercase()),
    }
}
