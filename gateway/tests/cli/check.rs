//! `iwf check`.

use std::{collections::BTreeSet, fs, path::Path};

use crate::{check, iwf};

const ROOT: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/..");

#[test]
fn every_sample_loads_and_its_passwords_draw_a_warning() {
    let folder = Path::new(ROOT).join("config");
    let samples = fs::read_dir(&folder)
        .unwrap()
        .map(|entry| entry.unwrap().file_name().into_string().unwrap());
    let samples: Vec<_> = samples.filter(|name| name.ends_with(".toml")).collect();
    assert!(samples.len() >= 2);
    for sample in samples {
        let (succeeded, output) = iwf(&folder, &["check", "--config", &sample]);
        assert!(succeeded && output.contains("password: is a sample"), "{output}");
    }
}

#[cfg(feature = "soft-vocoder")]
#[test]
#[ignore = "needs the shared data"]
fn the_reference_configuration_loads_as_it_is() {
    let shared = std::env::var("IWF_SHARED_DIR").unwrap_or(format!("{ROOT}/../shared"));
    let (succeeded, output) = iwf(Path::new(&shared), &["check", "--config", "gateway.toml"]);
    assert!(succeeded && output.contains("1 peers, 3 LMR systems, 1 users"), "{output}");
}

#[test]
fn every_mistake_is_reported_at_once_with_line_key_and_mend() {
    let (succeeded, output) = check(
        "[system]
         domain = 'lmr.example'
         [sip]
         listne = '127.0.0.1:5060'
         [media]
         ports = [40001, 40001]
         [[peer]]
         domain = 'mc.example'
         [[lmr]]
         name = 'city'
         kind = 'dmr-homebrew'
         listen = '127.0.0.1:62031'
         password = 'hunter2'
         vocoder = 'none'
         talkgroup_pool = [9, 9]
         radios = { first = 100, last = 199, mcptt_id = 'sip:{id}@lmr.example' }
         [[lmr]]
         name = 'port'
         kind = 'dmr-homebrew'
         listen = '127.0.0.1:62032'
         password = 'hunter2'
         vocoder = 'none'
         radios = { first = 10, last = 99, mcptt_id = 'sip:1{id}@lmr.example' }
         [[user]]
         id = 'sip:101@lmr.example'
         password = 'hunter2'
         [[trigger]]
         lmr = 'city'
         talkgroup = 9
         criteria = 'role=fire, within=near'
         [[group]]
         id = 'sip:g@lmr.example'
         talkgroups = [{ lmr = 'city', id = 9 }, { lmr = 'town', id = 1 }]",
    );
    let expected = "\
        error: g.toml:4: sip.listne: unknown key; did you mean `listen`?
        error: g.toml:6: media.ports: must be the first and the last port, with an even port and the next between them, as in [40000, 40999]
        error: g.toml:7: peer.address: is missing; add it, as in address = \"192.0.2.1:5060\"
        error: g.toml:15: lmr.talkgroup_pool: 9 is listed twice; remove one
        error: g.toml:23: lmr.radios: overlaps [[lmr]] \"city\": both have sip:110@lmr.example; change an ID range or an mcptt_id
        error: g.toml:26: user.password: has no effect for a radio, which does not register; remove it
        error: g.toml:30: trigger.criteria: criteria term 2: expected a distance such as 500m or 2km
        error: g.toml:33: group.talkgroups.id: has another use on \"city\" already; choose a free one
        error: g.toml:33: group.talkgroups.lmr: no valid [[lmr]] is called \"town\"; use the name of one";
    assert!(!succeeded);
    assert_eq!(
        output.lines().collect::<Vec<_>>(),
        expected.lines().map(str::trim).collect::<Vec<_>>()
    );
}

#[test]
fn it_says_how_many_legs_the_media_ports_hold() {
    let said = |tables: &str| {
        let (succeeded, output) = check(format!("[system]\ndomain = 'x.example'\n{tables}"));
        assert!(succeeded, "{output}");
        output
    };
    assert!(said("").ends_with("media ports for 333 legs\n"));
    assert!(said("[media]\nports = [40000, 40001]").ends_with("media ports for 1 legs\n"));
    assert!(said("[limits]\nlegs = 450").contains("limits.legs: is more than the 333"));
    assert!(!said("[limits]\nlegs = 333").contains("warning"));
}

#[test]
fn a_list_of_codecs_names_each_once() {
    for (codecs, mend) in
        [("[]", "at least one"), ("['PCMA', 'pcma']", "twice"), ("['G729']", "PCMU")]
    {
        let (succeeded, output) = check(format!(
            "[system]\ndomain = 'x.example'\n\
             [[peer]]\ndomain = 'y.example'\naddress = '127.0.0.1:5070'\ncodecs = {codecs}"
        ));
        assert!(!succeeded && output.contains("peer.codecs") && output.contains(mend), "{output}");
    }
}

#[test]
fn the_gateway_and_an_adapter_refuse_a_value_in_the_same_words() {
    for (own, adapters, value, message) in [
        ("dscp", "dscp", "300", "must be a whole number from 0 to 63"),
        ("dscp", "dscp", "'46'", "must be a whole number from 0 to 63, without quotes"),
        ("nat_learning", "detect_dtmf", "'yes'", "must be true or false, without quotes"),
        ("jitter_delay", "stream_timeout", "40", "must be a duration from"),
    ] {
        let (_, output) = check(format!(
            "system.domain = 'x.example'\nmedia.{own} = {value}\n\
             [[lmr]]\nkind = 'usrp'\n{adapters} = {value}"
        ));
        for start in [format!("g.toml:2: media.{own}"), format!("g.toml:5: lmr.{adapters}")] {
            assert!(output.contains(&format!("{start}: {message}")), "{output}");
        }
    }
}

#[test]
fn a_syntax_error_names_its_line_and_key_but_not_its_value() {
    let (succeeded, output) =
        check("[system]\ndomain = 'x.example'\n[[user]]\npassword = hunter2\n");
    assert!(
        !succeeded
            && output.starts_with("error: g.toml:4: password: not valid TOML")
            && !output.contains("hunter2"),
        "{output}"
    );
}

/// In Shift JIS the second byte of 表 is that of a backslash, which here escapes the quote.
#[test]
fn a_mistake_in_a_file_whose_encoding_was_assumed_says_so() {
    let (succeeded, output) = check(b"[[user]]\nname = \"\x95\x5C\"\n");
    assert!(!succeeded && output.contains("g.toml:2: is not UTF-8"), "{output}");
}

#[test]
fn a_file_that_is_missing_or_empty_says_what_it_lacks() {
    assert!(
        iwf(Path::new(ROOT), &["run", "--config", "none.toml"])
            .1
            .starts_with("error: none.toml: cannot be read")
    );
    assert_eq!(
        check("").1,
        "error: g.toml:1: system.domain: is missing; add it, as in domain = \"lmr.example\"\n"
    );
}

/// The reader lists the keys of a table when it meets one that is like none of them.
#[test]
fn the_manual_names_every_key() {
    let tables = [
        "[system]\ndomain = 'x.example'",
        "[sip]",
        "[sip.resource_priority]",
        "[media]",
        "[ops]",
        "[sip.tls]",
        "[roster]",
        "[records]",
        "[shutdown]",
        "[limits]",
        "[calls]",
        "[calls.release_on]",
        "[floor]",
        "[rights]",
        "[location]",
        "[[peer]]",
        "[[trigger]]",
        "[[group]]",
        "[[preconfigured_group]]",
        "[[user]]\nid = 'sip:a@x.example'",
        "[[lmr]]\nkind = 'usrp'",
        "[[lmr]]\nkind = 'dmr-homebrew'",
        "[[lmr]]\nkind = 'p25-issi'",
    ];
    let (_, output) = check(tables.map(|table| format!("{table}\nzzzzzzzzzzzz = 1\n")).concat());
    let lists: Vec<_> = output.lines().filter_map(|line| line.split_once("use one of: ")).collect();
    assert_eq!(lists.len(), tables.len(), "{output}");
    let keys: BTreeSet<_> = lists.iter().flat_map(|(_, keys)| keys.split(", ")).collect();
    let pages = ["configuration", "speech", "dmr", "analog", "p25-issi"];
    let manual =
        pages.map(|page| fs::read_to_string(format!("{ROOT}/docs/{page}.md")).unwrap()).concat();
    let is_named = |key: &&str| {
        [format!("`{key}`"), format!(".{key}]`")].iter().any(|form| manual.contains(form))
    };
    assert_eq!(
        keys.into_iter().filter(|key| !is_named(key)).collect::<Vec<_>>(),
        Vec::<&str>::new()
    );
}
