use super::*;
use crate::media::{AmrWbParameters, FloorParameters, SpeechCodec, SpeechFormat};

fn parse(streams: &str) -> SessionDescription {
    let text = format!("v=0\no=- 1 1 IN IP6 ::1\ns=-\nc=IN IP6 ::1\nt=0 0\n{streams}");
    SessionDescription::parse(text.as_bytes()).unwrap()
}

fn amr(payload_type: u8, octet_align: bool, mode_set: Option<u16>) -> SpeechFormat {
    SpeechFormat {
        payload_type,
        codec: SpeechCodec::AmrWb(AmrWbParameters { octet_align, mode_set }),
    }
}

#[test]
fn amr_wb_is_bandwidth_efficient_unless_it_says_otherwise() {
    let offer = parse(
        "m=audio 4000 RTP/AVP 96 97 98 99 8 101\n\
         a=rtpmap:96 amr-wb/16000\n\
         a=rtpmap:97 AMR-WB/16000/1\na=fmtp:97 mode-set=0,2; octet-align=1\n\
         a=rtpmap:98 AMR-WB/16000/1\na=fmtp:98 octet-align=1;crc=1\n\
         a=rtpmap:99 AMR-WB/16000/2\n\
         a=rtpmap:101 telephone-event/8000\na=ptime:100\na=maxptime:60",
    );
    let pcma = SpeechFormat { payload_type: 8, codec: SpeechCodec::Pcma };
    assert_eq!(offer.media.speech, [amr(96, false, None), amr(97, true, Some(0b101)), pcma]);
    assert_eq!(offer.ptime, Duration::from_millis(60));
    assert_eq!(offer.media.floor, None);
}

#[test]
fn floor_parameters_are_read_with_either_separator() {
    for fmtp in
        ["mc_queueing;mc_priority=5; mc_floor_ssrc=9", "mc_queueing:mc_priority=5:mc_floor_ssrc=9"]
    {
        let offer = parse(&format!("m=application 4002 UDP MCPTT\na=fmtp:MCPTT {fmtp}"));
        let expected = FloorParameters {
            queueing: true,
            priority: Some(5),
            floor_ssrc: Some(9),
            ..Default::default()
        };
        assert_eq!(offer.media.floor, Some(expected));
    }
}

#[test]
fn an_answer_keeps_the_order_of_the_offer_and_mirrors_its_direction() {
    let offer = parse(
        "m=application 4002 udp MCPTT\nm=video 4004 RTP/AVP 31\n\
         m=audio 4000 RTP/AVP 97\na=rtpmap:97 AMR-WB/16000\na=fmtp:97 mode-set=1,2\na=sendonly",
    );
    let at = |port| SocketAddr::from(([127, 0, 0, 1], port));
    let answer = offer.answer(offer.media.clone(), at(5000), at(5001));
    assert_eq!(
        answer.to_text(Origin { session: 7, version: 2 }).replace("\r\n", "\n"),
        "v=0\no=- 7 2 IN IP4 127.0.0.1\ns=-\nc=IN IP4 127.0.0.1\nt=0 0\n\
         m=application 5001 udp MCPTT\nm=video 0 RTP/AVP 31\n\
         m=audio 5000 RTP/AVP 97\ni=speech\na=rtpmap:97 AMR-WB/16000/1\n\
         a=fmtp:97 mode-set=1,2;mode-change-capability=2;max-red=0\n\
         a=ptime:20\na=maxptime:240\na=recvonly\n"
    );
}

#[test]
fn an_odd_stream_is_rejected_in_a_line_that_can_be_read() {
    for line in ["m=video 9 x ", "m=video 9 x \u{1b}", "m=\u{85} 9 \t \u{2028}"] {
        let offer = parse(&format!("m=audio 9 RTP/AVP 0\n{line}\na=x"));
        let text = offer.to_text(Origin { session: 1, version: 1 });
        assert!(text.replace("\r\n", "").chars().all(|c| matches!(c, ' '..='~')), "{text:?}");
        assert_eq!(SessionDescription::parse(text.as_bytes()), Ok(offer));
    }
}

#[test]
fn a_stream_needs_a_unicast_address() {
    for connection in ["", "c=IN IP4 224.0.0.9\n", "c=IN IP4 media.example\n"] {
        let text =
            format!("v=0\no=- 1 1 IN IP4 127.0.0.1\ns=-\n{connection}t=0 0\nm=audio 9 RTP/AVP 0\n");
        assert!(SessionDescription::parse(text.as_bytes()).is_err(), "{connection}");
    }
}

const PLAIN: &str = "v=0\r\no=- 1 1 IN IP4 127.0.0.1\r\ns=-\r\nc=IN IP4 127.0.0.1\r\nt=0 0\r\n\
    m=audio 4000 RTP/AVP 99\r\ni=speech\r\na=rtpmap:99 AMR-WB/16000/1\r\n\
    a=fmtp:99 octet-align=1;mode-set=0,2\r\na=ptime:40\r\n\
    m=application 4002 udp MCPTT\r\na=fmtp:MCPTT mc_queueing;mc_priority=5\r\n";

fn at(port: u16) -> SocketAddr {
    ([127, 0, 0, 1], port).into()
}

fn text_of(description: &SessionDescription) -> String {
    description.to_text(Origin { session: 1, version: 1 })
}

#[test]
fn an_oddity_that_changes_no_meaning_changes_nothing() {
    let plain = SessionDescription::parse(PLAIN.as_bytes()).unwrap();
    for (old, new) in [
        ("v=0", "\u{feff}\r\nv=0 "),
        ("o=- 1 1", "o=Desk One 1 -5"),
        ("o=- 1 1 IN IP4 127.0.0.1\r\ns=-", "s=\r\ns=twice"),
        ("t=0 0", "r=1 2 3\r\nt=now\r\nz=x\r\nk=\r\nk=\r\nno equals sign\r\n\r\nx=1"),
        ("c=IN IP4 127.0.0.1", "c=IN  IP6\t127.0.0.1/127 \r\nc=IN IP4 127.0.0.9"),
        ("i=speech", "b=AS:30 \r\nb=AS:30.5\r\nb=\r\nb=RR:0\r\ni=one\r\ni=two\r\na=\r\na=:"),
        ("m=audio 4000 RTP/AVP 99", "m=AUDIO  4000/1  rtp/avp  99 "),
        ("a=rtpmap:99 AMR-WB/16000/1", "a=RTPMAP: 99\tamr-wb"),
        ("octet-align=1;mode-set=0,2", "Octet-Align = 1;\r\na=fmtp:99 mode-set=0, 2,9,"),
        ("a=ptime:40", "a=ptime: 40.0\r\na=maxptime:0\r\na=rtcp:none\r\na=crypto:1 x"),
        ("\r\n", "\r"),
        ("mc_priority=5\r\n", "mc_priority=5\0"),
    ] {
        assert!(PLAIN.contains(old), "{old}");
        let odd = SessionDescription::parse(PLAIN.replace(old, new).as_bytes());
        assert_eq!(odd.as_ref(), Ok(&plain), "{new:?}");
    }
    let latin_1 = [PLAIN.as_bytes(), b"a=tool:Pupitre d'op\xE9rateur"].concat();
    assert_eq!(SessionDescription::parse(&latin_1), Ok(plain));
}

#[test]
fn an_unused_stream_that_cannot_be_read_keeps_its_place_in_the_answer() {
    for line in
        ["m=video 0 RTP/AVP", "m=video many RTP/AVP 31\r\nc=IN IP4 camera.example", "m=video"]
    {
        let offer = SessionDescription::parse(format!("{PLAIN}{line}").as_bytes()).unwrap();
        let answer = text_of(&offer.answer(offer.media.clone(), at(5000), at(5002)));
        assert!(answer.lines().last().unwrap().starts_with("m=video 0 "), "{answer}");
    }
}

#[test]
fn a_payload_type_keeps_the_meaning_that_the_session_gave_it() {
    let known = [amr(96, false, None), amr(97, true, None)];
    let read = |streams: &str| {
        let text = format!("v=0\nc=IN IP4 127.0.0.1\n{streams}");
        SessionDescription::parse_in_session(text.as_bytes(), &known).unwrap().media.speech
    };
    assert_eq!(read("m=audio 9 RTP/AVP 98 97"), [known[1]]);
    assert_eq!(read("m=audio 9 RTP/AVP 97\na=fmtp:97 mode-set=1"), [amr(97, true, Some(0b10))]);
    assert_eq!(read("m=audio 9 RTP/AVP 97\na=rtpmap:97 opus/48000/2"), []);
}

#[test]
fn srtp_that_is_keyed_for_one_hop_gives_way_to_a_clear_stream() {
    for key in ["a=crypto:1 AES_CM_128_HMAC_SHA1_80 inline:AAAA", "a=fingerprint:sha-256 00"] {
        let secure = format!("m=audio 4000 RTP/SAVP 0\n{key}\n");
        assert_eq!(parse(&secure).speech_address, None);
        let both = parse(&format!("{secure}m=audio 4002 RTP/AVP 0"));
        assert_eq!((both.speech_address.unwrap().port(), both.media.encrypted), (4002, false));
    }
    assert!(parse("m=audio 4000 RTP/SAVP 0").media.encrypted);
}

#[test]
fn rtcp_goes_above_speech_unless_the_description_says_otherwise() {
    let destination = |lines: &str| {
        let description = parse(&format!("m=audio {lines}"));
        let again = SessionDescription::parse(text_of(&description).as_bytes());
        assert_eq!(again.as_ref(), Ok(&description));
        description.rtcp_destination().map(|address| address.to_string())
    };
    assert_eq!(destination("4000 RTP/AVP 0").unwrap(), "[::1]:4001");
    assert_eq!(destination("4000 RTP/AVPF 0\na=rtcp:53\na=rtcp-mux").unwrap(), "[::1]:53");
    assert_eq!(destination("4000 RTP/AVP 0\na=rtcp:53 IN IP6 ::2").unwrap(), "[::2]:53");
    assert_eq!(destination("4000 RTP/AVP 0\na=rtcp:53 IN IP6 ff02::1").unwrap(), "[::1]:53");
    assert_eq!(destination("65535 RTP/AVP 0\nb=RS:0\nb=RR:0"), None);
    assert!(parse("b=RS:0\nm=audio 9 RTP/AVP 0\nb=RR:0").rtcp_off);
}

#[test]
fn a_new_offer_ends_a_hold_and_brings_the_floor_control_stream_back() {
    let media = SessionDescription::parse(PLAIN.as_bytes()).unwrap().media;
    let again = |streams| {
        let offer = parse(streams);
        let answer = offer.answer(offer.media.clone(), at(5000), at(5002));
        answer.offer_again(media.clone(), at(5000), at(5002))
    };
    let resumed = again("m=application 0 UDP MCPTT\nm=audio 9 RTP/AVP 0\na=inactive");
    assert_eq!(resumed.direction, Direction::BOTH);
    assert!(text_of(&resumed).contains("t=0 0\r\nm=application 5002 udp MCPTT\r\n"));
    assert!(!text_of(&again("m=audio 9 RTP/AVP 0")).contains("m=application"));
}
