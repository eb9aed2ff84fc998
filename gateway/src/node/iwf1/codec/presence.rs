//! The bodies of PUBLISH, SUBSCRIBE and NOTIFY for affiliations, functional aliases and service
//! settings (TS 24.379 9.2, 9A.2, 7.3).

use mcptt_core::{
    McpttId,
    flow::{Message, Refusal},
    system::{Entity, OwnerStatus},
    wire::{Pidf, PidfEntry, PidfKind, Presence},
};

use super::{Bodies, malformed, missing};

pub(in crate::node::iwf1) const PRESENCE: &str = "presence";
pub(in crate::node::iwf1) const SETTINGS: &str = "poc-settings";
/// The `request-type` of a client's subscription to its functional aliases (9A.2.1.3).
const ALIAS_STATUS: &str = "functional-alias-status-determination";
/// An owner must say when an affiliation expires, although it lasts until it is withdrawn. This
/// date is the largest Expires, counted from 1970.
const LATEST_EXPIRY: &str = "2106-02-07T06:28:15Z";

/// Which of a user's states a publication or a subscription is about.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord)]
pub(in crate::node::iwf1) enum Topic {
    /// The service settings of their client.
    Settings,
    /// All their affiliations, or all their functional aliases.
    All(PidfKind),
    /// Between servers: their part in one group or functional alias.
    One(Entity),
}

/// A user, and one of their states.
pub(in crate::node::iwf1) type Resource = (McpttId, Topic);

impl Topic {
    /// The topic of a message that travels as PUBLISH, with its user unless that is the sender.
    pub(in crate::node::iwf1) fn of(message: &Message) -> Option<(Option<&McpttId>, Self)> {
        match message {
            Message::Affiliations(_) => Some((None, Self::All(PidfKind::Affiliation))),
            Message::Aliases(_) => Some((None, Self::All(PidfKind::FunctionalAlias))),
            _ => Entity::requested_by(message).map(|(user, of, _)| (Some(user), Self::One(of))),
        }
    }

    /// The message for the procedures when `user` removes their publication on this topic.
    pub(in crate::node::iwf1) fn withdrawal(&self, user: &McpttId) -> Option<Message> {
        Some(match self {
            Self::Settings => return None,
            Self::All(PidfKind::Affiliation) => Message::Affiliations(Vec::new()),
            Self::All(PidfKind::FunctionalAlias) => Message::Aliases(Vec::new()),
            Self::One(entity) => entity.request(user, false),
        })
    }
}

fn kind_of(entity: &Entity) -> PidfKind {
    match entity {
        Entity::Group(_) => PidfKind::Affiliation,
        Entity::Alias(_) => PidfKind::FunctionalAlias,
    }
}

fn read_entity(kind: PidfKind, uri: &str) -> Result<Entity, Refusal> {
    let entity = match kind {
        PidfKind::Affiliation => uri.parse().map(Entity::Group),
        PidfKind::FunctionalAlias => uri.parse().map(Entity::Alias),
    };
    entity.map_err(|error| malformed(format!("presence: {error}")))
}

fn naming(user: &McpttId, entity: &Entity) -> Bodies {
    let mut bodies = Bodies::naming(Some(&user.clone().into()), None);
    bodies.info.request_uri = Some(entity.to_string());
    bodies
}

/// The entry for `user` in a document about `entity`. A group lists clients, and an alias users.
fn holder(user: &McpttId, entity: &Entity, client: &str) -> PidfEntry {
    let mut entry = PidfEntry::default();
    entry.holder = Some(match entity {
        Entity::Group(_) => client.to_owned(),
        Entity::Alias(_) => user.to_string(),
    });
    entry
}

/// A server's PUBLISH to the owner of `entity` (9.2.2.2.6, 9A.2.2.2.6).
pub(in crate::node::iwf1) fn write_request(
    user: &McpttId,
    entity: &Entity,
    client: &str,
) -> Bodies {
    let entries = vec![holder(user, entity, client)];
    let presence = Some(Pidf::new(kind_of(entity), entity).with_tuple(user, entries));
    Bodies { presence, ..naming(user, entity) }
}

/// A server's SUBSCRIBE to the owner of `entity` (9.2.2.2.7, 9A.2.2.2.7).
pub(in crate::node::iwf1) fn write_subscription(user: &McpttId, entity: &Entity) -> Bodies {
    Bodies { filter: Some(kind_of(entity).filter(user)), ..naming(user, entity) }
}

/// The owner's NOTIFY (9.2.2.3.5, 9A.2.2.3.5). Without `clients`, it does not list the user.
pub(in crate::node::iwf1) fn write_listing(
    user: &McpttId,
    entity: &Entity,
    clients: &[String],
) -> Pidf {
    let entry = |client: &String| {
        let mut entry = holder(user, entity, client);
        entry.expires = Some(LATEST_EXPIRY.to_owned());
        entry
    };
    let pidf = Pidf::new(kind_of(entity), entity);
    if clients.is_empty() {
        pidf
    } else {
        pidf.with_tuple(user, clients.iter().map(entry).collect())
    }
}

/// Whether the owner's document lists `user`. The specification is inconsistent about the tuple ID
/// in the document of an alias, so the user may be named either there or in the entry.
pub(in crate::node::iwf1) fn lists(pidf: &Pidf, user: &McpttId) -> bool {
    let is_user = |text: &str| text.parse::<McpttId>().is_ok_and(|named| named == *user);
    pidf.tuples.iter().any(|tuple| {
        let names_user = |entry: &PidfEntry| entry.holder.as_deref().is_some_and(is_user);
        tuple.entries.iter().any(|entry| is_user(&tuple.id) || names_user(entry))
    })
}

/// The NOTIFY to a client (9.2.2.2.5, 9A.2.2.2.5). What an owner has refused is left out.
pub(in crate::node::iwf1) fn write_status(
    user: &McpttId,
    kind: PidfKind,
    client: &str,
    presence: Vec<(Entity, OwnerStatus)>,
) -> Pidf {
    let [pending, accepted] = match kind {
        PidfKind::Affiliation => ["affiliating", "affiliated"],
        PidfKind::FunctionalAlias => ["activating", "activated"],
    };
    let entry = |(entity, status): (Entity, OwnerStatus)| {
        let status = match status {
            OwnerStatus::Pending => pending,
            OwnerStatus::Accepted => accepted,
            _ => return None,
        };
        let mut entry = PidfEntry::default();
        (entry.target, entry.status) = (Some(entity.to_string()), Some(status.to_owned()));
        Some(entry)
    };
    let of_kind = presence.into_iter().filter(|(entity, _)| kind_of(entity) == kind);
    Pidf::new(kind, user).with_tuple(client, of_kind.filter_map(entry).collect())
}

/// A client publishes and subscribes for its own user alone. It may name them by either identity.
pub(in crate::node::iwf1) fn check_own(
    bodies: &Bodies,
    is_sender: impl Fn(&str) -> bool,
) -> Result<(), Refusal> {
    let named = bodies.info.request_uri.as_deref();
    let entity = bodies.presence.as_ref().map(|pidf| pidf.entity.as_str());
    let mut names = named.into_iter().chain(entity).peekable();
    match names.peek().is_none() || names.any(is_sender) {
        true => Ok(()),
        false => Err(Refusal::NotOwnPresence),
    }
}

/// What a client's SUBSCRIBE to the presence event package asks for.
pub(in crate::node::iwf1) fn read_kind(bodies: &Bodies) -> PidfKind {
    match bodies.info.request_type.as_deref() {
        Some(ALIAS_STATUS) => PidfKind::FunctionalAlias,
        _ => PidfKind::Affiliation,
    }
}

/// A PUBLISH to the presence event package. `lasting` says that its Expires is not zero, and
/// `sender` is the user, where it is a client's.
pub(in crate::node::iwf1) fn read_publish(
    bodies: &Bodies,
    lasting: bool,
    sender: Option<&McpttId>,
) -> Result<Message, Refusal> {
    let pidf = bodies.presence.as_ref();
    // A client's document lists groups or aliases. A server's is about one of them, and lists who
    // holds it.
    let names_holder =
        |pidf: &Pidf| pidf.entries().any(|it| it.holder.is_some() && it.target.is_none());
    match (pidf, sender) {
        (Some(pidf), Some(_)) if !names_holder(pidf) => Ok(match Presence::try_from(pidf)? {
            Presence::Aliases(_, aliases) if lasting => Message::Aliases(aliases),
            Presence::Aliases(..) => Message::Aliases(Vec::new()),
            Presence::Affiliations(_, groups) if lasting => Message::Affiliations(groups),
            _ => Message::Affiliations(Vec::new()),
        }),
        (Some(pidf), _) if names_holder(pidf) => {
            let entity = read_entity(pidf.kind, &pidf.entity)?;
            let tuple = pidf.tuples.iter().find(|tuple| !tuple.entries.is_empty());
            let named = match entity {
                Entity::Group(_) => tuple.map(|tuple| &tuple.id),
                Entity::Alias(_) => pidf.entries().find_map(|entry| entry.holder.as_ref()),
            };
            let user = named.and_then(|user| user.parse().ok());
            let user = user.map_or_else(|| bodies.acting_user(sender).map(|it| it.id), Ok)?;
            Ok(entity.request(&user, lasting))
        }
        // A client ends all its affiliations without a document (TS 24.379 9.2.1.2 NOTE 2).
        (None, Some(_)) if !lasting => Ok(Message::Affiliations(Vec::new())),
        (None, Some(_)) => Err(missing("the presence document")),
        // A server that de-affiliates a user may leave the document out, or empty.
        _ => {
            let kind = pidf.map_or(PidfKind::Affiliation, |pidf| pidf.kind);
            let uri =
                bodies.info.request_uri.as_ref().ok_or_else(|| missing("mcptt-request-uri"))?;
            let wanted = lasting && pidf.is_none_or(|pidf| pidf.entries().next().is_some());
            Ok(read_entity(kind, uri)?.request(&bodies.acting_user(sender)?.id, wanted))
        }
    }
}
