//! `iwf status`: fetches a node's status from its admin API, and prints it as tables.

use std::{error::Error, path::PathBuf, time::Duration};

use iwf_common::printable;

use super::{output::print, secret};
use crate::node::report::{self, Status};

#[derive(Debug, clap::Args)]
pub(super) struct Arguments {
    /// The node's `[ops] listen` address.
    #[arg(short, long, value_name = "HOST:PORT", default_value = "127.0.0.1:9464")]
    address: String,
    /// Take the address and the token from the node's configuration file.
    #[arg(short, long, value_name = "FILE", conflicts_with_all = ["address", "token_file"])]
    config: Option<PathBuf>,
    /// A file with the token. Without it, IWF_TOKEN is used if it is set.
    #[arg(long, value_name = "FILE")]
    token_file: Option<PathBuf>,
    /// Print the API's JSON instead of tables.
    #[arg(long)]
    json: bool,
}

pub(super) fn run(arguments: Arguments) -> Result<(), Box<dyn Error>> {
    let (address, token) = match &arguments.config {
        Some(path) => {
            let (listen, token) = crate::config::load_ops(path)?;
            (listen.ok_or("the configuration has no [ops] table")?.to_string(), token)
        }
        None => (arguments.address, secret::read(arguments.token_file.as_deref(), "IWF_TOKEN")?),
    };
    let mut request = ureq::get(format!("http://{address}/api/v1/status"));
    if let Some(token) = token {
        request = request.header("Authorization", format!("Bearer {}", token.expose()));
    }
    // The token must go only to the node: not to a proxy, and not to where a redirection points.
    let request =
        request.config().proxy(None).max_redirects(0).timeout_global(Some(Duration::from_secs(5)));
    let body = match request
        .build()
        .call()
        .and_then(|mut response| response.body_mut().read_to_string())
    {
        Err(ureq::Error::StatusCode(401)) => {
            return Err("the node wants its token; use --token-file or IWF_TOKEN".into());
        }
        body => body.map_err(|error| format!("no status from {address}: {error}"))?,
    };
    print(&if arguments.json {
        printable::json(&body)
    } else {
        tables(&serde_json::from_str(&body)?)
    });
    Ok(())
}

fn tables(status: &Status) -> String {
    let state = if status.draining { "draining" } else { "ready" };
    let who =
        |user: &Option<report::User>| user.as_ref().map_or("-".to_owned(), |user| user.id.clone());
    let links = status.links.iter().map(|link| {
        let leased = link
            .pool
            .iter()
            .filter_map(|lease| Some(format!(", {} to call {}", lease.talkgroup, lease.call?)));
        let free = link.pool.iter().filter(|lease| lease.call.is_none()).count();
        let pool = format!("{free} of {} free{}", link.pool.len(), leased.collect::<String>());
        [
            link.name.clone(),
            link.kind.clone(),
            up_or_down(Some(link.up)),
            if link.pool.is_empty() { "-".to_owned() } else { pool },
        ]
    });
    let peers = status.peers.iter().flat_map(|peer| {
        let row = |address, state| [peer.domain.clone(), peer.transport.clone(), address, state];
        let unresolved =
            peer.addresses.is_empty().then(|| row("-".to_owned(), "not resolved".to_owned()));
        peer.addresses
            .iter()
            .map(move |at| row(at.address.to_string(), up_or_down(at.up)))
            .chain(unresolved)
    });
    let affiliations = status.affiliations.iter().map(|it| {
        let state = match &it.refusal {
            Some(refusal) => format!("{}: {refusal}", it.state),
            None => it.state.clone(),
        };
        [it.user.clone(), it.id.clone(), state]
    });
    let calls = status.calls.iter().map(|report::Call { heading, talker, .. }| {
        [
            heading.id.to_string(),
            heading.urgency.clone(),
            heading.host.clone(),
            who(&heading.initiator),
            who(talker),
        ]
    });
    let participants = status.calls.iter().flat_map(|call| {
        call.participants.iter().map(|report::Participant { user, state }| {
            [
                call.heading.id.to_string(),
                user.id.clone(),
                state.clone(),
                user.name.clone().unwrap_or_default(),
            ]
        })
    });
    let recent = status.recent_calls.iter().take(10).map(|call| {
        let why =
            call.refusal.as_ref().map_or(call.reason.clone(), |cause| format!("refused: {cause}"));
        [call.heading.id.to_string(), call.ended.clone(), who(&call.heading.initiator), why]
    });
    [
        printable::line(&format!(
            "iwf {} at {}: {state}, {} calls",
            status.version,
            status.domain,
            status.calls.len()
        )),
        table(["LMR", "KIND", "LINK", "POOL"], links),
        table(["PEER", "TRANSPORT", "ADDRESS", "STATE"], peers),
        table(["USER", "GROUP OR ALIAS", "AT ITS OWNER"], affiliations),
        table(["CALL", "URGENCY", "HOST", "INITIATOR", "TALKER"], calls),
        table(["CALL", "PARTICIPANT", "STATE", "NAME"], participants),
        table(["CALL", "ENDED", "INITIATOR", "WHY"], recent),
    ]
    .concat()
}

fn up_or_down(up: Option<bool>) -> String {
    up.map_or("not probed", |up| if up { "up" } else { "down" }).to_owned()
}

/// Lays out a table, which starts with an empty line. A table without rows is left out.
fn table<const N: usize>(heading: [&str; N], rows: impl Iterator<Item = [String; N]>) -> String {
    // Names and IDs come from the network, and must not send commands to the terminal.
    let rows = rows.map(|row| row.map(|cell| printable::line(&cell)));
    let rows: Vec<_> = [heading.map(str::to_owned)].into_iter().chain(rows).collect();
    let width =
        |column: usize| rows.iter().map(|row| row[column].chars().count()).max().unwrap_or(0);
    let widths: [usize; N] = std::array::from_fn(width);
    let line = |row: &[String; N]| {
        let cells: String =
            row.iter().zip(widths).map(|(cell, width)| format!("{cell:width$}  ")).collect();
        format!("\n{}", cells.trim_end())
    };
    if rows.len() == 1 {
        String::new()
    } else {
        format!("\n{}", rows.iter().map(line).collect::<String>())
    }
}
