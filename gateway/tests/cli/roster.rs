//! The roster, as spreadsheets save it, and secrets from outside the file.

use super::iwf;

const CONFIG: &str = "[system]\ndomain = 'lmr.example'\n[roster]\nfile = 'r.csv'\n\
    [[lmr]]\nname = 'city'\nkind = 'dmr-homebrew'\nlisten = '127.0.0.1:62031'\npassword = 'x'\nvocoder = 'none'\n\
    talkgroup_pool = [9]\nradios = { first = 100, last = 199, mcptt_id = 'sip:{id}@lmr.example' }\n";

fn check(config: &str, roster: impl AsRef<[u8]>) -> (bool, String) {
    let folder = tempfile::tempdir().unwrap();
    std::fs::create_dir(folder.path().join("etc")).unwrap();
    std::fs::write(folder.path().join("etc/g.toml"), config).unwrap();
    std::fs::write(folder.path().join("etc/r.csv"), roster).unwrap();
    iwf(folder.path(), &["check", "--users", "--config", "etc/g.toml"])
}

#[test]
fn every_way_of_saving_gives_the_same_users() {
    let plain = "radio_id,mcptt_id,name,role\n101,,Löschzug 1,fire\n500,sip:eva@lmr.example,Eva,ems\n900,sip:ana@mc.example,Ana,\n";
    let expected = "sip:101@lmr.example\tLöschzug 1\tcity:101\trole=fire\nsip:ana@mc.example\tAna\tcity:900\t\nsip:eva@lmr.example\tEva\tcity:500\trole=ems\n";
    let excel = format!(
        "Roster, 2026;;;\r\n;;;\r\n{};;;\r\n",
        plain.replace(',', ";").replace('\n', "\r\n\r\n")
    );
    let headers = plain.replace("radio_id,mcptt_id,name,role", "Radio ID, MCPTT-ID ,NAME,Role");
    let files: [Vec<u8>; 6] = [
        plain.into(),
        format!("\u{FEFF}{plain}").into(),
        format!("\u{FEFF}{}", plain.replace(',', "\t"))
            .encode_utf16()
            .flat_map(u16::to_le_bytes)
            .collect(),
        plain.chars().map(|letter| letter as u8).collect(),
        excel.into(),
        headers.into(),
    ];
    for file in files {
        let (ok, output) = check(CONFIG, &file);
        assert!(ok && output.contains(expected), "{}: {output}", String::from_utf8_lossy(&file));
        let guessed = file.contains(&0xF6) && !file.contains(&0);
        assert_eq!(output.contains("r.csv:2: is not UTF-8"), guessed, "{output}");
    }
}

fn with_encoding(name: &str) -> String {
    CONFIG.replace("[roster]\n", &format!("[roster]\nencoding = '{name}'\n"))
}

/// The bytes are those that iconv gives for these names.
#[test]
fn a_roster_is_read_in_the_encoding_that_is_named() {
    let cases: [(&[&str], &[u8], &str); 4] = [
        (&["windows-1251", "CP1251"], b"\xCF\xEE\xE6\xE0\xF0 1", "Пожар 1"),
        // The second byte of ソ is that of a backslash, and that of ポ is the separator `|`.
        (&["Shift_JIS", "cp932"], b"\x83\x5C\x83\x7C\x8F\xC1\x96\x68", "ソポ消防"),
        (&["gbk", "windows-936"], b"\xCF\xFB\xB7\xC0", "消防"),
        (&["windows-1252"], b"L\xF6schzug", "Löschzug"),
    ];
    for (labels, bytes, name) in cases {
        for label in labels {
            let (ok, output) =
                check(&with_encoding(label), [b"radio_id|name\r\n101|", bytes].concat());
            assert!(ok && output.contains(&format!("\t{name}\tcity:101")), "{label}: {output}");
            assert!(!output.contains("warning"), "{label}: {output}");
        }
    }
}

#[test]
fn bytes_that_do_not_fit_the_encoding_are_reported() {
    let (cyrillic, utf8) =
        (b"radio_id,name\n101,A\n102,\xCF\xEE\xE6\xE0\xF0", "radio_id,name\n101,Пожар");
    let cases: [(String, &[u8], bool, &str); 5] = [
        (CONFIG.to_owned(), cyrillic, true, "as in encoding = \"windows-1251\""),
        (with_encoding("russian"), cyrillic, false, "g.toml:4: roster.encoding: must be"),
        (with_encoding("utf-8"), cyrillic, false, "r.csv is not UTF-8 in line 3"),
        (
            with_encoding("shift_jis"),
            b"radio_id,name\n101,Caf\xE9 1",
            false,
            "not Shift_JIS in line 2",
        ),
        (with_encoding("windows-1251"), utf8.as_bytes(), true, "r.csv:2: looks like UTF-8"),
    ];
    for (config, roster, loads, message) in cases {
        let (ok, output) = check(&config, roster);
        assert!(ok == loads && output.contains(message), "{message}: {output}");
    }
    // Excel's "CSV UTF-8" starts with a byte-order mark, which outranks the key.
    let (ok, output) = check(&with_encoding("windows-1251"), format!("\u{FEFF}{utf8}"));
    assert!(ok && output.contains("\tПожар\t") && !output.contains("warning"), "{output}");
}

#[test]
fn a_radio_id_may_have_decimals_that_are_zero() {
    let roster = |id| format!("radio_id;mcptt_id\n{id};sip:eva@lmr.example\n");
    for id in ["1001", "1001.0", "1001.00", "1001,0", "1001.000"] {
        let (ok, output) = check(CONFIG, roster(id));
        assert!(ok && output.contains("\tcity:1001\t"), "{id}: {output}");
    }
    for id in ["1001.5", "1001.01", "1.000", "101,000", "1.001", "1.0E+03", "1.000.000", ".0"] {
        let (ok, output) = check(CONFIG, roster(id));
        assert!(!ok && output.contains("r.csv:2: radio_id"), "{id}: {output}");
    }
}

#[test]
fn what_is_ambiguous_is_reported_with_its_row() {
    let roster = "radio_id,mcptt_id,name\n101,,A\n\n101,,B\n1.02E+02,,C\n103,,Doe, Jo\n500,,E\n101,sip:f@lmr.example,F\n,,Total\n";
    let (ok, output) = check(CONFIG, roster);
    let expected = [
        "r.csv:4: sip:101@lmr.example is also on line 2",
        "r.csv:5: radio_id: \"1.02E+02\" must be",
        "r.csv:6: \"Jo\" is in column 4",
        "r.csv:7: mcptt_id: is needed",
        "r.csv:8: radio_id: 101 belongs to sip:101@lmr.example",
        "r.csv:9: has neither",
    ];
    assert!(!ok && output.lines().count() == expected.len(), "{output}");
    assert!(
        output.lines().zip(expected).all(|(line, expected)| line.contains(expected)),
        "{output}"
    );
}

#[test]
fn a_secret_comes_from_a_file_or_the_environment() {
    let with = |source| CONFIG.replace("'x'", source).replace("[roster]\nfile = 'r.csv'\n", "");
    assert!(check(&with("{ file = 'r.csv' }"), "change-me\n").1.contains("password: is a sample"));
    assert!(check(&with("{ env = 'PATH' }"), "").0);
    let (ok, output) = check(&with("{ env = 'IWF_NOT_SET' }"), "");
    assert!(
        !ok && output.lines().count() == 1 && output.contains("has no IWF_NOT_SET"),
        "{output}"
    );
}
