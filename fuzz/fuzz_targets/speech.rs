//! RTP and RTCP, speech payloads and their decoders, AMBEserver answers, and USRP with its adapter.

#![no_main]

use std::{sync::LazyLock, time::Instant};

use iwf_fuzz::{
    adapter::{Bench, setup},
    script::steps,
};
use iwf_gateway::sim::fuzz::{check_ambeserver_answer, check_speech_payloads};
use lmr_adapters::{
    Codec, Setup,
    usrp::{
        self,
        packet::{Body, Packet},
    },
};
use mcptt_core::media::{AmrWbParameters, SpeechCodec};

static SETUP: LazyLock<Setup> =
    LazyLock::new(|| setup("listen = '127.0.0.1:34001'\nremote = '127.0.0.2:34001'"));

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    let Some(first) = steps(input).next() else { return };
    match first.action {
        b'P' => check_speech_payloads(codec(first.number), steps(input).map(|step| step.data)),
        b'A' => check_ambeserver_answer(first.data),
        _ => analog(input),
    }
});

fn codec(number: u8) -> SpeechCodec {
    use SpeechCodec::{AmbePlus2, AmrWb, Imbe, Pcma, Pcmu};
    let [efficient, mut aligned] = [AmrWbParameters::default(); 2];
    aligned.octet_align = true;
    [AmrWb(efficient), AmrWb(aligned), Pcmu, Pcma, Imbe, AmbePlus2][usize::from(number % 6)]
}

fn analog(input: &[u8]) {
    let now = Instant::now();
    let machine = usrp::machine(now, &SETUP, 0).expect("its keys are valid");
    let mut bench = Bench::new(now, machine, Codec::Pcm, |sent| Packet::parse(sent).is_some());
    let far = ([127, 0, 0, 2], 34001).into();
    for step in steps(input) {
        let (sequence, samples) = (u32::from_le_bytes(step.array()), step.array::<320>());
        match step.action {
            b'x' => {
                if let Some(packet) = Packet::parse(step.data) {
                    assert_eq!(Packet::parse(&packet.encode()), Some(packet));
                }
                bench.feed(far, step.data);
            }
            b'V' => bench.feed(far, &Packet { sequence, body: Body::Voice(&samples) }.encode()),
            b'U' => bench.feed(far, &Packet { sequence, body: Body::Unkey }.encode()),
            _ => bench.act(step),
        }
    }
    bench.finish();
}
