//! The flows that need no leg. Each is accepted or refused at once.

use super::{Participants, User};
use crate::{FunctionalAlias, GroupId, McpttId, Urgency, location::Position};

/// An information flow outside any leg.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub enum Message {
    /// Ad hoc group call get userlist: from the host to a partner, again if the criteria change.
    GetUserlist(GetUserlist),
    /// Its response, with the criteria that were asked: everyone who matches now.
    UserlistResponse(Userlist, String),
    /// Ad hoc group call add user notification, from a partner.
    AddUsers(Userlist),
    /// Ad hoc group call remove user notification, from a partner.
    RemoveUsers(Userlist),
    /// Ad hoc group call release notification: the partner is to stop evaluating.
    ReleaseNotification(GroupId),
    /// An emergency alert, or its cancellation.
    Alert(Alert),
    /// From the host to the user who raised or cancelled an alert.
    AlertReceipt(AlertReceipt),
    /// From a partner system to a user's primary system (TS 23.280 10.6.3). In the other direction
    /// it says that the user has gone, and is now at home or in a third system.
    Migration {
        /// The user's ID in their primary system.
        primary_id: McpttId,
        /// The user's ID in the partner system.
        partner_id: McpttId,
        /// The user has arrived there; otherwise they have gone again.
        arrived: bool,
    },
    /// From a user, or from their system to the owner of the group.
    Affiliation {
        /// Who.
        user: McpttId,
        /// The pre-arranged group.
        group: GroupId,
        /// Joins it; otherwise leaves it.
        affiliated: bool,
    },
    /// From a user: these are all the groups that they are affiliated to.
    Affiliations(Vec<GroupId>),
    /// From a user: these are all their active functional aliases.
    Aliases(Vec<FunctionalAlias>),
    /// From a user: where they are.
    Location(Position),
    /// From a partner system, repeated for as long as it has a visitor, since the primary system
    /// forgets where its users are when it restarts.
    Visit {
        /// The user's ID in their primary system.
        primary_id: McpttId,
        /// The user's ID in the partner system.
        partner_id: McpttId,
    },
    /// The emergency or imminent peril state of a pre-arranged group, outside its call.
    InProgress(InProgress),
    /// From a user's system to the owner of a functional alias (TS 24.379 9A.2.2.2.6).
    Alias {
        /// Who.
        user: McpttId,
        /// The functional alias.
        alias: FunctionalAlias,
        /// Activates it; otherwise deactivates it.
        active: bool,
    },
}

impl Message {
    /// The name of the flow in the specification, less "ad hoc group call".
    pub fn name(&self) -> &'static str {
        match self {
            Self::GetUserlist(_) => "get userlist",
            Self::UserlistResponse(..) => "get userlist response",
            Self::AddUsers(_) => "add user notification",
            Self::RemoveUsers(_) => "remove user notification",
            Self::ReleaseNotification(_) => "release notification",
            Self::Alert(Alert { raised: true, .. }) => "emergency alert",
            Self::Alert(_) => "emergency alert cancel",
            Self::AlertReceipt(_) => "emergency alert receipt",
            Self::Migration { .. } => "migration notification",
            Self::Affiliation { .. } | Self::Affiliations(_) => "affiliation",
            Self::Aliases(_) | Self::Alias { .. } => "functional alias activation",
            Self::Location(_) => "location report",
            Self::Visit { .. } => "visit notification",
            Self::InProgress(_) => "in-progress emergency notification",
        }
    }

    /// The group that the flow is about. Flows about one group must arrive in their order.
    pub fn group(&self) -> Option<&GroupId> {
        match self {
            Self::GetUserlist(GetUserlist { group, .. })
            | Self::UserlistResponse(Userlist { group, .. }, _)
            | Self::AddUsers(Userlist { group, .. })
            | Self::RemoveUsers(Userlist { group, .. })
            | Self::ReleaseNotification(group)
            | Self::AlertReceipt(AlertReceipt { group, .. })
            | Self::InProgress(InProgress { group, .. })
            | Self::Affiliation { group, .. } => Some(group),
            Self::Alert(alert) => alert.group.as_ref(),
            Self::Migration { .. }
            | Self::Visit { .. }
            | Self::Affiliations(_)
            | Self::Aliases(_)
            | Self::Alias { .. }
            | Self::Location(_) => None,
        }
    }
}

/// The elements of a get userlist request (TS 23.379 10.19.3.2.3 step 5).
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct GetUserlist {
    /// The MCPTT ad hoc group ID.
    pub group: GroupId,
    /// The criteria for determining the participants.
    pub criteria: String,
}

impl GetUserlist {
    /// A request for those who meet `criteria`.
    pub fn new(group: GroupId, criteria: String) -> Self {
        Self { group, criteria }
    }
}

/// Some users of a partner system.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct Userlist {
    /// The MCPTT ad hoc group ID.
    pub group: GroupId,
    /// The users.
    pub users: Vec<McpttId>,
}

impl Userlist {
    /// The most users that go in one message. With the longest IDs, they still fit the size that
    /// a node accepts. The rest of a longer response follows as additions.
    pub const PART: usize = 800;

    /// These users, for the call or alert of `group`.
    pub fn new(group: GroupId, users: Vec<McpttId>) -> Self {
        Self { group, users }
    }
}

/// Ad hoc emergency alert (TS 24.379 12.1A), or the alert of a pre-arranged group (12.1).
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct Alert {
    /// The user in the emergency, or the one who cancels it.
    pub originator: User,
    /// The alert is raised; otherwise it is cancelled, or no longer concerns the target.
    pub raised: bool,
    /// The pre-arranged group, or the ad hoc group that the host assigns when the alert is raised.
    /// A cancellation without one is for all the alerts of its sender.
    pub group: Option<GroupId>,
    /// From the host: the user who is alerted.
    pub target: Option<McpttId>,
    /// Whom to alert: a list or criteria.
    pub participants: Option<Participants>,
    /// Where the originator is.
    pub location: Option<Position>,
    /// The group is a pre-arranged one, and those affiliated to it are alerted.
    pub prearranged: bool,
    /// In a cancellation by someone else: the user who raised the alert.
    pub originated_by: Option<McpttId>,
    /// The MCPTT client ID of the originator, which their receipt repeats.
    pub client_id: Option<String>,
    /// Not an element: the constituent group as whose member a local user is alerted.
    pub constituent: Option<GroupId>,
}

impl Alert {
    /// An alert with no optional element.
    pub fn new(originator: User, raised: bool) -> Self {
        let (group, target, participants, location, prearranged, originated_by, client_id) =
            Default::default();
        Self {
            originator,
            raised,
            group,
            target,
            participants,
            location,
            prearranged,
            originated_by,
            client_id,
            constituent: None,
        }
    }

    /// The user whose emergency it is.
    pub fn user(&self) -> &McpttId {
        self.originated_by.as_ref().unwrap_or(&self.originator.id)
    }
}

/// The host's confirmation of an alert or of its cancellation.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct AlertReceipt {
    /// The user who is told.
    pub target: McpttId,
    /// The group of the alert.
    pub group: GroupId,
    /// What is confirmed.
    pub raised: bool,
    /// The group is a pre-arranged one.
    pub prearranged: bool,
    /// The MCPTT client ID that came with the alert.
    pub client_id: Option<String>,
}

impl AlertReceipt {
    /// The receipt for `target`.
    pub fn new(target: McpttId, group: GroupId, raised: bool) -> Self {
        Self { target, group, raised, prearranged: false, client_id: None }
    }
}

/// A group enters or leaves its in-progress emergency or imminent peril state. The owner tells the
/// affiliated members who are not in its call (TS 24.379 6.3.3.1.11), and a member may ask the
/// owner to end that state (12.1.3.3).
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct InProgress {
    /// Who did it.
    pub user: User,
    /// The pre-arranged group.
    pub group: GroupId,
    /// From the owner: the member who is told.
    pub target: Option<McpttId>,
    /// Which of the two states it is about.
    pub urgency: Urgency,
    /// The state begins; otherwise it ends.
    pub begins: bool,
}

impl InProgress {
    /// A flow without a target.
    pub fn new(user: User, group: GroupId, urgency: Urgency, begins: bool) -> Self {
        Self { user, group, target: None, urgency, begins }
    }
}
