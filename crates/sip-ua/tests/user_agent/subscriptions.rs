use sip_ua::*;

use crate::bench::*;

fn text(state: &'static str) -> Content {
    Content::new().with_parts([Part::new("text/plain", state)])
}

fn subscribe(b: &mut Bench) -> (SubscriptionId, Sent) {
    let request = Request::new(Method::Subscribe, uri("sip:call@b.example"))
        .with_header("Event", "conference");
    (b.ua.subscribe(b.now, request, peer()), b.next("SUBSCRIBE"))
}

fn notify(subscribe: &Sent, cseq: u32, state: &str) -> String {
    Far::of(subscribe).request(
        "NOTIFY",
        cseq,
        &["Event: conference", &format!("Subscription-State: {state}")],
        "",
    )
}

fn accept(b: &mut Bench, expires: &str) -> (SubscriptionId, Sent, Sent) {
    b.feed(&Far::new("s").request("SUBSCRIBE", 1, &["Event: conference;id=7", expires], ""));
    let Event::Request(incoming) = b.event() else { panic!() };
    let id =
        b.ua.accept_subscription(b.now, incoming.id, Response::new(200), text("first")).unwrap();
    let [ok, notify] = b.expect(["200", "NOTIFY"]);
    (id, ok, notify)
}

#[test]
fn a_notify_may_overtake_the_200() {
    let mut b = Bench::new();
    let (id, first) = subscribe(&mut b);
    b.feed(&notify(&first, 1, "active;expires=600"));
    b.expect(["200"]);
    b.feed(&first.reply(200, &["Expires: 600"], ""));
    assert!(matches!(b.event(), Event::Notify { subscription, .. } if subscription == id));

    let refresh = b.next("SUBSCRIBE");
    assert_eq!((refresh.at.as_secs(), refresh.field("Event")), (568, "conference"));
    assert!(refresh.field("To").ends_with("tag=peer"));
    b.feed(&refresh.reply(200, &["Expires: 600"], ""));
    b.feed(&notify(&first, 2, "terminated;reason=noresource"));
    let [Event::Notify { .. }, Event::SubscriptionEnded { cause, .. }] = &b.events()[..] else {
        panic!()
    };
    assert!(matches!(cause, SubscriptionEnd::Terminated(Some(reason)) if reason == "noresource"));
    b.assert_nothing_remains();
}

#[test]
fn a_subscription_without_a_notify_ends_after_timer_n() {
    let mut b = Bench::new();
    let (_, first) = subscribe(&mut b);
    b.feed(&first.reply(200, &["Expires: 600"], ""));
    b.wait(32.0);
    assert!(matches!(b.event(), Event::SubscriptionEnded { cause: SubscriptionEnd::Expired, .. }));
    b.assert_nothing_remains();
}

#[test]
fn unsubscribing_waits_for_the_dialog() {
    let mut b = Bench::new();
    let (id, first) = subscribe(&mut b);
    b.ua.unsubscribe(b.now, id);
    b.expect([]);
    b.feed(&first.reply(200, &["Expires: 600"], ""));
    assert_eq!(b.expect(["SUBSCRIBE"])[0].field("Expires"), "0");
    b.feed(&notify(&first, 1, "terminated"));
    b.expect(["200"]);
    b.assert_nothing_remains();
    assert!(b.events().is_empty());
}

#[test]
fn notifications_go_in_order_and_the_last_ends_the_subscription() {
    let mut b = Bench::new();
    let (id, ok, first) = accept(&mut b, "Expires: 4294967295");
    assert_eq!(
        (ok.field("Expires"), first.field("Subscription-State")),
        ("3600", "active;expires=3600")
    );
    assert_eq!((first.field("Event"), first.field("From")), ("conference;id=7", ok.field("To")));
    b.ua.notify(b.now, id, text("second"));
    b.ua.end_subscription(b.now, id, text("last"));
    b.expect([]);
    b.feed(&first.reply(200, &[], ""));
    let [second] = b.expect(["NOTIFY"]);
    b.feed(&second.reply(200, &[], ""));
    let [last] = b.expect(["NOTIFY"]);
    assert_eq!([first.body(), second.body(), last.body()], ["first", "second", "last"]);
    assert_eq!(last.field("Subscription-State"), "terminated;reason=noresource");
    b.assert_nothing_remains();
}

#[test]
fn a_subscription_lasts_as_long_as_it_is_refreshed() {
    let mut b = Bench::new();
    let (_, ok, first) = accept(&mut b, "Expires: 60");
    b.feed(&first.reply(200, &[], ""));
    b.wait(50.0);
    b.feed(&Far::of(&ok).request("SUBSCRIBE", 2, &["Event: conference;id=7", "Expires: 60"], ""));
    b.expect(["200"]);
    assert!(matches!(b.event(), Event::Resubscribed { .. }));
    let last = b.next("NOTIFY");
    assert_eq!(
        (last.at.as_secs(), last.field("Subscription-State")),
        (110, "terminated;reason=timeout")
    );
    assert!(matches!(b.event(), Event::SubscriptionEnded { cause: SubscriptionEnd::Expired, .. }));
    b.assert_nothing_remains();
}

#[test]
fn expires_0_fetches_the_state_once() {
    let mut b = Bench::new();
    let (_, _, only) = accept(&mut b, "Expires: 0");
    assert_eq!(
        (only.body(), only.field("Subscription-State")),
        ("first", "terminated;reason=timeout")
    );
    assert!(matches!(
        b.event(),
        Event::SubscriptionEnded { cause: SubscriptionEnd::Unsubscribed, .. }
    ));
    b.assert_nothing_remains();
}

#[test]
fn a_subscriber_that_does_not_answer_is_dropped() {
    let mut b = Bench::new();
    let (id, ..) = accept(&mut b, "Expires: 600");
    for _ in 0..1000 {
        b.ua.notify(b.now, id, text("more"));
    }
    assert!(matches!(b.event(), Event::SubscriptionEnded { cause: SubscriptionEnd::Overrun, .. }));
    b.assert_nothing_remains();
}
