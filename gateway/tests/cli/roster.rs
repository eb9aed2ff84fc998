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
