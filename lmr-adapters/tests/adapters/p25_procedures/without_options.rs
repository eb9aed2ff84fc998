//! An RFSS that ignores OPTIONS shows by REGISTER that it is there.

use sip_ua::Method;

use crate::p25_bench::*;

/// The RFSS `far` ignores these methods, and the other one is away.
fn alone(far: usize, ignores: &[Method]) -> Bench {
    let mut b = Bench::unstarted("");
    (b.far[far].ignores, b.far[1 - far].away) = (ignores.to_vec(), true);
    b.wait(1000);
    b
}

#[test]
fn in_either_role_it_comes_up_stays_up_and_is_invited() {
    for (far, group) in [(0, FAR_GROUP), (1, HOME_GROUP)] {
        let mut b = alone(far, &[Method::Options]);
        assert_eq!(b.events(), [Event::LinkUp]);
        // A home gets our registration, and a serving RFSS a REGISTER that changes nothing.
        let [register] = &b.far[far].requests[..] else { panic!("{:?}", b.far[far].requests) };
        let asked =
            (GroupId::of(register).unwrap().talkgroup.0, register.header("Expires").unwrap());
        assert_eq!(asked, [(FAR_GROUP.0, "3600"), (0, "0")][far]);

        b.wait(20_000);
        let options = b.far[far].ignored;
        b.wait(600_000);
        assert_eq!((b.events(), b.far[far].ignored), (vec![], options));
        b.open(group);
        assert!(b.in_call()[far]);
    }
}

#[test]
fn its_loss_and_its_return_are_noticed() {
    for (far, group) in [(0, FAR_GROUP), (1, HOME_GROUP)] {
        let mut b = alone(far, &[Method::Options]);
        b.open(group);
        b.far[far].away = true;
        b.wait(120_000);
        assert_eq!(b.events(), [Event::LinkUp, Event::LinkDown]);
        b.far[far].restart();
        b.far[far].ignores = vec![Method::Options];
        b.wait(10_000);
        assert_eq!((b.events(), b.in_call()[far]), (vec![Event::LinkUp], true));
    }
}

#[test]
fn one_that_answers_no_probe_is_up_for_as_long_as_it_is_registered() {
    let mut b = alone(1, &[Method::Options, Method::Register]);
    assert_eq!((b.register(1, HOME_GROUP, 600), b.events()), (Some(200), vec![Event::LinkUp]));
    b.wait(500_000);
    b.open(HOME_GROUP);
    assert!(b.in_call()[1]);
    b.command(Command::Close(CHANNEL));
    b.wait(101_000);
    assert_eq!(b.events(), [Event::LinkDown]);
}
