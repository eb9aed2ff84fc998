//! Mistakes in an `[[lmr]]` table.

use crate::bench::*;

pub(crate) fn configure(kind: &str, keys: &str) -> Result<Box<dyn Adapter>, Vec<SetupError>> {
    let (kind, setup) =
        (kinds().into_iter().find(|known| known.name == kind).unwrap(), setup(keys));
    assert!(setup.keys.keys().all(|key| kind.keys.contains(&key.as_str())));
    (kind.configure)(&setup)
}

fn wrong_keys(kind: &str, keys: &str) -> String {
    let errors = configure(kind, keys).unwrap_err();
    let mut keys: Vec<_> = errors.iter().map(|error| error.key.as_str()).collect();
    keys.sort_unstable();
    keys.join(" ")
}

#[test]
fn each_role_names_all_that_it_lacks_or_cannot_use() {
    for (keys, wrong) in [
        ("", "listen password"),
        ("role = 'peer'\nrepeaters = [1]", "password remote repeater_id repeaters"),
        ("role = 'openbridge'\nslot = 1", "listen password remote repeater_id slot"),
        ("listen = '[::1]:1'\npassword = 'x'\nrx_frequency = 431400000", "rx_frequency"),
        ("role = 'peer'\ntx_frequency = 439", "password remote repeater_id tx_frequency"),
        ("role = 'slave'\npassword = 'x'", "role"),
        ("listen = '[::1]:1'\npassword = 'x'\nremote = '[::1]:2'", "remote"),
    ] {
        assert_eq!(wrong_keys("dmr-homebrew", keys), wrong);
    }
    assert_eq!(wrong_keys("usrp", ""), "listen remote");
}

#[test]
fn every_key_refuses_a_value_of_the_wrong_type() {
    for kind in
        kinds().iter().filter(|kind| ["dmr-homebrew", "p25-issi", "usrp"].contains(&kind.name))
    {
        for key in kind.keys {
            assert!(
                wrong_keys(kind.name, &format!("{key} = 1.5"))
                    .split(' ')
                    .any(|wrong| wrong == *key)
            );
        }
    }
}

#[test]
fn a_mistake_comes_with_its_mend() {
    let keys = "listen = 'here'\npassword = 'x'\ncolour_code = 16\nstream_timeout = '1ms'";
    let errors = configure("dmr-homebrew", keys).unwrap_err();
    assert_eq!(
        errors.iter().map(SetupError::to_string).collect::<Vec<_>>(),
        [
            "listen: must be an IP address and port, as in \"192.0.2.1:62031\" or \"[2001:db8::1]:62031\"",
            "colour_code: must be a whole number from 0 to 15",
            "stream_timeout: must be a duration from \"200ms\" to \"10s\"",
        ]
    );
}

#[test]
fn remote_must_be_somewhere_that_listen_can_reach() {
    let keys = |remote| format!("listen = '127.0.0.1:1'\nremote = '{remote}'");
    for remote in
        ["127.0.0.1", "127.0.0.1:0", "0.0.0.0:2", "127.0.0.1:1", "[::1]:2", "1.2.3.400:2", "a b:2"]
    {
        assert_eq!(wrong_keys("usrp", &keys(remote)), "remote", "{remote}");
    }
    assert!(configure("usrp", &keys("node-1.example:2")).is_ok());
}

#[test]
fn the_password_is_never_shown() {
    let keys = "listen = '127.0.0.1:1'\npassword = 'a-secret-of-more-than-20-bytes'";
    let adapter = configure("dmr-homebrew", keys).unwrap();
    let errors = configure("dmr-homebrew", &format!("{keys}\nrole = 'openbridge'")).unwrap_err();
    assert!(errors.iter().any(|error| error.key == "password"));
    assert!(!format!("{adapter:?} {errors:?}").contains("a-secret"));
}
