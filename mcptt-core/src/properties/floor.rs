use proptest::{collection::vec, option::of, prelude::*};

use super::{identity, seeded};
use crate::floor::*;

fn body() -> impl Strategy<Value = Body> {
    prop_oneof![
        (any::<Option<u8>>(), of(identity()), of(identity())).prop_map(
            |(priority, user, functional_alias)| Body::Request(Request {
                priority,
                user,
                functional_alias
            })
        ),
        any::<(Option<u16>, Option<u8>, Option<u32>)>().prop_map(|(duration, priority, ssrc)| {
            Body::Granted(Granted { duration, priority, ssrc })
        }),
        (of(identity()), of(identity()), any::<(Option<bool>, Option<u16>, Option<u32>)>())
            .prop_map(|(user, functional_alias, (may_request, sequence, ssrc))| {
                Body::Taken(Taken { user, functional_alias, may_request, sequence, ssrc })
            }),
        any::<u16>().prop_map(|cause| Body::Deny(DenyCause(cause))),
        of(identity()).prop_map(Body::Release),
        any::<Option<u16>>().prop_map(Body::Idle),
        any::<u16>().prop_map(|cause| Body::Revoke(RevokeCause(cause))),
        of(identity()).prop_map(Body::QueuePositionRequest),
        any::<(u8, u8)>()
            .prop_map(|(position, priority)| Body::QueuePositionInfo { position, priority }),
        any::<(u16, u8)>().prop_map(|(source, message_type)| Body::Ack { source, message_type }),
    ]
}

prop_compose! {
    fn packet()(
        (ssrc, ack_required) in any::<(u32, bool)>(),
        body in body(),
        indicator in of(any::<u16>().prop_map(Indicator)),
        track_info in of(vec(any::<u8>(), 0..=255).prop_map(Into::into)),
    ) -> Packet {
        Packet { ssrc, message: Message { body, ack_required, indicator, track_info } }
    }
}

proptest! {
    #![proptest_config(seeded())]

    #[test]
    fn packets_that_share_a_datagram_come_back(packets in vec(packet(), 1..4)) {
        let datagram: Vec<u8> = packets.iter().flat_map(Packet::encode).collect();
        prop_assert_eq!(Packet::parse(&datagram), Ok(packets));
    }
}
